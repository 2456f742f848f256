"""The links of each trace, as far as the topology gives them without a look at other traces."""

from dataclasses import replace

import numpy as np

from dropvote.analysis.paths.fabric import FabricArrays
from dropvote.arrays import NONE, Ints, Mask, distinct, spans
from dropvote.evidence import Table

LOOP = -2  # in place of a link that the trace has already crossed


def with_links(flows: Table, fabric: FabricArrays) -> Table:
    """Fill in `links`: the fabric's number for each step, or NONE where no cable fits."""
    if not fabric.size:
        return replace(flows, links=flows.links[:0])
    nodes, starts, lengths = devices(flows, fabric)
    steps = spans(starts, lengths - 1)
    links = fabric.links(nodes[steps], nodes[steps + 1])
    keys = np.where(links == NONE, -steps - 1, np.repeat(starts, lengths - 1) << 32 | links)
    for distance in range(2, int(lengths.max(initial=0)) - 1):
        links[distance:][keys[distance:] == keys[:-distance]] = LOOP
    return replace(flows, links=links.astype(np.int32))


def devices(flows: Table, fabric: FabricArrays) -> tuple[Ints, Ints, Ints]:
    """Give the device, or NONE, at each place from sender to destination, and each trace's run."""
    traced = np.flatnonzero(flows.hop_count != NONE)
    lengths = flows.hop_lengths[traced] + 2
    starts = np.cumsum(lengths) - lengths
    device = np.append(fabric.devices_at(flows.addresses), NONE)
    switch = np.where(np.append(fabric.is_host, True)[device], NONE, device)

    # A container's address is in no topology, but the name of its agent's host is.
    senders = device[flows.src[traced]]
    agents = flows.host[traced[senders == NONE]]
    named, hosts = distinct(agents), np.full(len(flows.names), NONE)
    hosts[named] = list(map(fabric.host_number, flows.named(named)))
    senders[senders == NONE] = hosts[agents]

    nodes, is_hop = np.empty(lengths.sum(), np.int64), np.ones(lengths.sum(), bool)
    is_hop[starts] = is_hop[starts + lengths - 1] = False
    nodes[is_hop] = switch.take(flows.hops)
    nodes[starts], nodes[starts + lengths - 1] = senders, device[flows.destination[traced]]
    return nodes, starts, lengths


def is_plain(flows: Table) -> Mask:
    """Mark the flows whose `links` are their path: it is whole, certain and has no loop."""
    plain: Mask = (flows.hop_count != NONE) & ~flows.uncertain & (len(flows.links) > 0)
    plain[owners(flows, np.flatnonzero(flows.links < 0))] = False
    return plain


def owners(flows: Table, steps: Ints) -> Ints:
    """Give the flow of some places in `links`."""
    if not len(steps):
        return steps
    return np.searchsorted(np.cumsum(flows.hop_count + 1, dtype=np.int64), steps, "right")
