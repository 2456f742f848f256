"""When a worker tells the close stage how far it has read. An idle worker says little."""

from streams.epochs.progress import OUTAGE, Mark, Reading
from streams.epochs.window import Timing
from streams.records.partials import encode_mark

IDLE_INTERVAL = 2.0  # seconds between the marks of a worker that reads nothing


class Marks:
    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._contacts: dict[str, float] = {}  # of the batch before, marked or not
        self._marked = 0.0  # when
        self._graces_passed = 0.0

    def next(
        self,
        partitions: dict[str, int | None],
        readings: dict[str, Reading],
        now: float,
        busy: bool,
    ) -> bytes | None:
        """Give the mark for a batch's readings, or None if they can wait."""
        before, self._contacts = self._contacts, {k: v.contact for k, v in readings.items()}
        readings = {
            source: reading._replace(silence=round(reading.contact - before[source], 1))
            if source in before
            else reading
            for source, reading in readings.items()
        }
        steady = all(r.silence is not None and r.silence <= OUTAGE for r in readings.values())
        through = min((reading.through or 0.0 for reading in readings.values()), default=0.0)
        graces = (through - self._timing.grace) // self._timing.epoch
        idle = 0 <= now - self._marked < IDLE_INTERVAL
        if idle and steady and not busy and graces <= self._graces_passed:
            return None
        self._marked, self._graces_passed = now, graces
        return encode_mark(Mark(partitions, readings))
