"""When a flow's retransmissions fell: its runs of them, and the longest. No I/O."""

from typing import NamedTuple, Self

_CLOSE = 0.5  # seconds, within which one retransmission follows another in any run
_DOUBLING = (1.5, 2.5)  # times the gap before, between which a gap is TCP's back-off


class Run(NamedTuple):
    """Retransmissions that follow each other closely, or as TCP backs off."""

    began: float
    last: float
    gap: float = 0.0  # before the last
    stuck: bool = False  # its flow was stalled as an epoch ended, so the next one belongs to it

    @property
    def seconds(self) -> float:
        return self.last - self.began

    @property
    def open_until(self) -> float:
        """The time after which no retransmission of data can belong to it."""
        return self.last + max(_CLOSE, _DOUBLING[1] * self.gap)

    def then(self, now: float, stuck: bool) -> Self:
        """Give the run that a retransmission belongs to. One of a `stuck` flow always does."""
        gap = now - self.last
        backs_off = _DOUBLING[0] * self.gap <= gap <= _DOUBLING[1] * self.gap
        goes_on = gap >= 0 and (stuck or self.stuck or gap <= _CLOSE or backs_off)
        return type(self)(self.began, now, gap) if goes_on else type(self)(now, now)
