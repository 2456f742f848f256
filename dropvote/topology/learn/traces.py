"""The traces in some events, as arrays of numbered addresses with a row for each flow."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from ipaddress import IPv4Network, IPv6Network, ip_address
from itertools import count
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dropvote.arrays import NONE, Ints, Mask, ranks
from dropvote.events import Event, Heartbeat, Hops, Retransmission

MOST_HOPS = 9  # up and down four tiers, with a hop inside the host at each end

Numbers = NDArray[np.signedinteger[Any]]
Network = IPv4Network | IPv6Network


@dataclass
class Traces:
    """A flow is here once for each path that it showed, however often it was traced."""

    addresses: list[str]  # in numerical order, and then "" for each stand-in
    agents: list[str]  # all that sent any event
    left_out: Counter[str]  # of traces, by the reason
    agent: Numbers
    src: Numbers
    dst: Numbers
    is_v6: Mask
    lengths: Numbers
    hops: Numbers  # (traces, MOST_HOPS), with NONE for a silent hop and past the end

    def __len__(self) -> int:
        return len(self.src)

    @property
    def last_hops(self) -> Numbers:
        return self.hops[np.arange(len(self)), np.maximum(self.lengths - 1, 0)]

    def rows(self, rows: Mask) -> Self:
        columns = ("agent", "src", "dst", "is_v6", "lengths", "hops")
        return replace(self, **{name: getattr(self, name)[rows] for name in columns})

    def stand_in(self) -> int:
        """Give a new number, for something that has no address of its own."""
        self.addresses.append("")
        return len(self.addresses) - 1

    def table(self, values: dict[int, int]) -> Ints:
        """Make an array to look addresses up in. It gives NONE for the others, and for NONE."""
        table = np.full(len(self.addresses) + 1, NONE)
        table[list(values)] = list(values.values())
        return table


def tally(*columns: NDArray[Any]) -> dict[tuple[int, ...], int]:
    """Count the distinct rows of some columns, in order. Rows that hold NONE are left out."""
    whole = np.logical_and.reduce([column >= 0 for column in columns])
    kept = [column[whole].astype(np.int64) for column in columns]
    _, firsts, counts = np.unique(ranks(*kept), return_index=True, return_counts=True)
    rows = zip(*(column[firsts].tolist() for column in kept), strict=True)
    return dict(zip(rows, counts.tolist(), strict=True))


def tally_by(keys: NDArray[Any], values: NDArray[Any]) -> dict[int, Counter[int]]:
    """Count the values that go with each key."""
    counts: dict[int, Counter[int]] = {}
    for (key, value), times in tally(keys, values).items():
        counts.setdefault(key, Counter())[value] = times
    return counts


def in_address_order(address: str) -> tuple[int, int]:
    parsed = ip_address(address)
    return parsed.version, int(parsed)


def gather(events: Iterable[Event], within: Sequence[Network] = ()) -> Traces:
    """Collect the traces to destinations `within` some networks, or to any if none is given."""
    numbers: dict[str | None, int] = defaultdict(count().__next__, {None: NONE})
    agents: dict[str, int] = defaultdict(count().__next__)
    left_out: Counter[str] = Counter()
    cells, identities = array("i"), array("q")
    is_wanted = cache(lambda address: any(ip_address(address) in each for each in within))
    for event in events:
        agent = agents[event.host]
        if isinstance(event, Heartbeat | Retransmission):
            continue
        flow = event.wire or event.flow
        hops = _routers(event.hops, flow.dst)
        if event.uncertain:
            left_out["are marked uncertain"] += 1
        elif within and not is_wanted(flow.dst):
            left_out["lead outside --within"] += 1
        elif hops is None:
            left_out["go round in a loop"] += 1
        elif len(hops) > MOST_HOPS:
            left_out["lead out of the fabric"] += 1
        else:
            identities.append(hash((flow, hops)))
            cells.extend((agent, ":" in flow.src, len(hops)))
            padding = (None,) * (MOST_HOPS - len(hops))
            cells.extend(map(numbers.__getitem__, (flow.src, flow.dst, *hops, *padding)))

    firsts = np.sort(np.unique(np.array(identities, np.int64), return_index=True)[1])
    rows = np.frombuffer(cells, np.int32).reshape(-1, 5 + MOST_HOPS)[firsts]
    # Numbers go by the addresses and names, so that the order of the events changes nothing.
    addresses, names = sorted(filter(None, numbers), key=in_address_order), sorted(agents)
    renumbered = np.append(np.argsort([numbers[each] for each in addresses]), NONE)
    named = renumbered.astype(np.int32)[rows[:, 3:]]
    senders = np.argsort([agents[name] for name in names])[rows[:, 0]]
    is_v6, lengths = rows[:, 1] > 0, rows[:, 2].copy()
    src, dst, hop_numbers = named[:, 0], named[:, 1], named[:, 2:]
    return Traces(addresses, names, left_out, senders, src, dst, is_v6, lengths, hop_numbers)


def _routers(hops: Hops, destination: str) -> Hops | None:
    """Give a hop for each router, or None if the trace loops.

    The destination's address is its own answer at the end. Elsewhere a router has borrowed it.
    """
    if destination in hops:
        routers = hops[:-1] if hops[1:] and hops[-1] == destination else hops
        hops = tuple(None if hop == destination else hop for hop in routers)
    if len(set(hops)) < len(hops):
        before = (None, *hops)
        hops = tuple(hop for n, hop in enumerate(hops) if hop is None or hop != before[n])
        if len(answers := list(filter(None, hops))) > len(set(answers)):
            return None
    return hops
