"""The default blame: one likelihood model of losses a segment. docs/model.md has its formula."""

from dropvote.analysis.blame.conclude import by_likelihood
from dropvote.analysis.blame.memory import Memory

__all__ = ["Memory", "by_likelihood"]
