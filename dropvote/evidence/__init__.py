"""One epoch's events, joined by flow and with duplicates removed: all that the analysis reads."""

from dropvote.evidence.epoch import Evidence
from dropvote.evidence.table import FlowEvidence, Table
from dropvote.evidence.tally import Tally

__all__ = ["Evidence", "FlowEvidence", "Table", "Tally"]
