"""LLDP: each device's report of its neighbours, and the cables that they add up to."""

from dropvote.topology.importers.lldp.neighbours import add_reports
from dropvote.topology.importers.lldp.reports import Report, read_report, recognises

__all__ = ["Report", "add_reports", "read_report", "recognises"]
