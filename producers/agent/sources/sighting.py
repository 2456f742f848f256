"""What a source of retransmissions gives the agent."""

from typing import NamedTuple, Protocol

from dropvote.events import Flow


class Sighting(NamedTuple):
    flow: Flow
    retransmitted: int = 1
    established: bool = True  # False for a SYN that was sent again
    sent: bool = True  # False when the host itself failed to send it


class Watcher(Protocol):
    def on_sighting(self, sighting: Sighting) -> None: ...

    def patience(self) -> float: ...
