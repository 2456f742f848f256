"""What an operator may set about incidents."""

from typing import NamedTuple

CLOSE_AFTER_REPAIR = 2  # epochs, where the analysis has seen the repair
CLOSE_AFTER_SILENCE = 4  # where it cannot tell


class Policy(NamedTuple):
    open_after: int = 2  # epochs that blame it
    close_after: int | None = None  # epochs in a row that do not, in place of the two above
    unconfirmed_after: int = 3_600  # seconds of rankings; the analysis follows a link that long
    critical_drop_rate: float = 0.001

    def patience(self, epoch_length: float) -> float:
        """Give the seconds within which two sightings of a fault are taken for one event."""
        return (self.close_after or CLOSE_AFTER_SILENCE) * epoch_length
