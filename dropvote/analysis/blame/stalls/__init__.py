"""Total loss. TCP sends next to nothing into it, so flows are counted here, and not segments."""

from dropvote.analysis.blame.stalls.symptoms import Stalls
from dropvote.analysis.blame.stalls.weighing import CONTRADICTS, Exposure, Weighed, weigh

__all__ = ["CONTRADICTS", "Exposure", "Stalls", "Weighed", "weigh"]
