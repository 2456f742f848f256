"""What the model keeps from one epoch for the next: faint evidence, and recent faults."""

from dropvote.analysis.blame.memory.memory import Memory, NoMemory

__all__ = ["Memory", "NoMemory"]
