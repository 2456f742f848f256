"""Which addresses are one switch, as far as one host's traces can show it. No I/O."""

from collections import defaultdict

from dropvote.events import Event, Path, Sample


def with_one_address_a_leaf(events: list[Event]) -> list[Event]:
    """A switch may answer from any of its ports. Those that end traces to one host are its leaf's.

    The two leaves of a pair count as one. A leaf goes by the first of its addresses that was seen.
    """
    traces = [event for event in events if isinstance(event, Path | Sample)]
    longest: dict[str, int] = defaultdict(int)
    for each in traces:
        longest[_destination(each)] = max(longest[_destination(each)], len(each.hops))
    same_as: dict[str, str] = {}
    leaves: dict[str, str] = {}

    def name(address: str) -> str:
        while address in same_as:
            address = same_as[address]
        return address

    for each in traces:
        hops, destination = each.hops, _destination(each)
        # A path goes up and comes down, so one with an even number of hops has been cut short.
        whole = len(hops) == longest[destination] and len(hops) % 2 and not each.rationed
        if whole and (last := hops[-1]) and last not in hops[:-1]:
            leaf = name(leaves.setdefault(destination, last))
            if name(last) != leaf:
                same_as[name(last)] = leaf
    return [
        event._replace(hops=tuple(hop and name(hop) for hop in event.hops))
        if isinstance(event, Path | Sample)
        else event
        for event in events
    ]


def _destination(event: Path | Sample) -> str:
    return (event.wire or event.flow).dst
