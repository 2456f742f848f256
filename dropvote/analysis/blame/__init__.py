"""The default blame, which names each fault and its cause. docs/model.md explains it."""

from dropvote.analysis.blame.conclude import blame_latency, blame_losses
from dropvote.analysis.blame.memory import Memory

__all__ = ["Memory", "blame_latency", "blame_losses"]
