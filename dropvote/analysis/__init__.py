"""From one epoch's evidence to its ranking and verdicts. docs/method.md explains the method."""

from dropvote.analysis.analyzer import Analyzer, Result
from dropvote.analysis.settings import ADJUSTMENTS, METHODS, Settings

__all__ = ["ADJUSTMENTS", "METHODS", "Analyzer", "Result", "Settings"]
