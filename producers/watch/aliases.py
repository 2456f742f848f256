"""Which addresses are one switch, as far as one host's traces can show it. No I/O."""

from collections import Counter

from dropvote.events import Event, Path, Sample
from producers.agent.recent import Recent

_SIZE = 16_384


def _destination(event: Path | Sample) -> str:
    return (event.wire or event.flow).dst


class Aliases:
    """A switch may answer from any of its ports. Those that end traces to one host are its leaf's.

    The two leaves of a pair count as one. A leaf goes by the first of its addresses that was seen.
    """

    def __init__(self) -> None:
        self._same_as: Recent[str, str] = Recent(_SIZE)
        self._leaves: Recent[tuple[str, int], str] = Recent(_SIZE)  # by host, and hops to it

    def resolve(self, events: list[Event]) -> list[Event]:
        """Learn from some events, and give them with one address for each leaf."""
        traces = [event for event in events if isinstance(event, Path | Sample)]
        longest: Counter[str] = Counter()
        for each in traces:
            longest[_destination(each)] = max(longest[_destination(each)], len(each.hops))
        for each in traces:
            hops, destination = each.hops, _destination(each)
            # A path goes up and comes down, so one with an even number of hops was cut short.
            whole = len(hops) == longest[destination] and len(hops) % 2 and not each.rationed
            if whole and (last := hops[-1]) and last not in hops[:-1]:
                leaf = self._name(self._leaves.setdefault((destination, len(hops)), last))
                if self._name(last) != leaf:
                    self._same_as[self._name(last)] = leaf
        return [
            event._replace(hops=tuple(hop and self._name(hop) for hop in event.hops))
            if isinstance(event, Path | Sample)
            else event
            for event in events
        ]

    def _name(self, address: str) -> str:
        while address in self._same_as:
            address = self._same_as[address]
        return address
