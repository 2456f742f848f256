"""What a source of retransmissions gives the agent."""

from collections.abc import Callable
from typing import NamedTuple

from dropvote.events import Flow


class Sighting(NamedTuple):
    flow: Flow
    retransmitted: int = 1
    established: bool = True  # False for a SYN that was sent again
    sent: bool = True  # False when the host itself failed to send it


OnSighting = Callable[[Sighting], None]
