"""The default blame: links and switches with more retransmitting flows than chance gives them."""

from dropvote.analysis.blame.conclude import by_likelihood

__all__ = ["by_likelihood"]
