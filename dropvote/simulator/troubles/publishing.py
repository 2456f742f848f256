"""Which agents a trouble cuts off from Kafka."""

from collections.abc import Sequence

import numpy as np

from dropvote.simulator.connections import Packets
from dropvote.simulator.fabric import NO_LINK, Fabric, Rates
from dropvote.simulator.flows import EPOCH
from dropvote.simulator.traits import Traits
from dropvote.simulator.troubles.rules import Rule

_KAFKA = 9092
_RECONNECTS = 3  # a producer's connection takes another path after so many epochs


def heard_until(fabric: Fabric, rules: Sequence[Rule], number: int, in_band: bool) -> Rates:
    """Give the time at which each host's events stop arriving, or inf if they outlast an epoch.

    An epoch is reported as it ends, and what comes later than that is of no use. The way to Kafka
    leaves the fabric at the host's ToR or, `in_band`, at an aggregation switch near a broker.
    """
    hosts, end = np.arange(fabric.clos.hosts), (number + 1) * EPOCH
    until = np.full(len(hosts), np.inf)
    breaks = [r for r in rules if r.total and not r.forged and r.acts(np.array([end]))[0]]
    if not breaks:
        return until
    traits = Traits(1, hosts, (number + hosts) // _RECONNECTS)
    brokers, crossed = traits.below(len(hosts)), 4 if in_band else 1
    there = fabric.route(hosts, brokers, traits.below)
    back = fabric.route(brokers, hosts, traits.below)
    there[:, crossed:] = back[:, :-crossed] = NO_LINK
    none, sport = np.zeros_like(hosts), 2**15 + traits.below(2**15)
    records = Packets(hosts, brokers, none, none, sport, none + _KAFKA, there, none == 0, none - 1)
    for rule in breaks:
        cut_off = rule.hits(records) | rule.hits(records.answered(back))
        since = max(start for start, _ in rule.spans(end - EPOCH, end + 1e-6))
        until[cut_off] = np.minimum(until[cut_off], since)
    return until
