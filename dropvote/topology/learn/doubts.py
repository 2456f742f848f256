"""What the traces left open, and what would settle it."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from dropvote.arrays import NONE
from dropvote.topology.checks import NOTE, Finding, about
from dropvote.topology.learn.drawing import Drawing
from dropvote.topology.learn.survey import Survey
from dropvote.topology.learn.switches import Switches
from dropvote.topology.names import some_of

_SILENT_EXCESS = 0.04  # over the share of first hops that are silent
_FEWEST_SILENT = 8
_THIN = 0.02  # of the cables


def doubts(survey: Survey, switches: Switches, drawing: Drawing) -> Iterator[Finding]:
    traces, text, names = survey.traces, survey.addresses, drawing.names
    if reasons := [f"{n:,} that {reason}" for reason, n in traces.left_out.items() if n]:
        yield Finding(NOTE, "unused_traces", [], f"Left out traces: {', '.join(reasons)}.")
    if (count := drawing.cables.barely_seen) > _THIN * len(drawing.cables.seen):
        message = f"Only a flow or two crossed {count:,} of the cables, so some may be missing."
        yield Finding(NOTE, "few_traces", [], f"{message} Learn for longer.")
    yield from _unplaced_addresses(survey, switches, drawing)
    yield from about(
        NOTE,
        "maybe_a_pair",
        [names[tor] for tor in switches.pairs],
        "Each of these is one ToR, or a pair of ToRs behind one gateway",
        "Traces cannot tell which. Give the uplinks' addresses in --topology.",
    )
    for kind, pairs, title, advice in (
        (
            "assumed_cable",
            drawing.cables.assumed,
            "Assumed these cables, since it is not known which of some switches a hop was",
            "Take out those that do not exist.",
        ),
        (
            "rare_cable",
            drawing.cables.doubtful,
            "Left out cables that very few traces showed",
            "A flow that is rerouted while it is traced makes one up.",
        ),
    ):
        if cables := [f"{names[a]} to {names[b]}" for a, b in sorted(pairs)]:
            devices = sorted({names[switch] for pair in pairs for switch in pair})
            yield Finding(NOTE, kind, devices, f"{title}: {some_of(cables)}. {advice}")
    yield from _silence(survey, switches, drawing)
    yield from _thin_cabling(drawing)
    topology, agents = drawing.topology, set(traces.agents)
    yield from about(
        NOTE,
        "no_agent",
        [
            n
            for n, its in topology.neighbours.items()
            if topology.tiers[n] == 1 and agents.isdisjoint(its)
        ],
        "No agent is under these ToRs, so they are known from one side only",
        "If one is not of this fabric, leave it out with --within.",
    )
    yield from about(
        NOTE,
        "roaming",
        [survey.agents.get(host) or text[host] for host in sorted(survey.racks.roaming)],
        "These were reached in several racks, as an anycast address or one that moved is",
        "Those with no agent are left out.",
    )
    yield from about(
        NOTE,
        "unplaced_host",
        [name for name in traces.agents if name not in drawing.topology.devices],
        "Left out agents whose traces show no ToR",
        "Learn for longer, or run `dropvote doctor` there.",
    )


def _unplaced_addresses(survey: Survey, switches: Switches, drawing: Drawing) -> Iterator[Finding]:
    listed = {member for members in switches.listed.values() for member in members}
    by_tier: dict[int, list[int]] = defaultdict(list)
    for address in sorted(switches.stands_for.keys() - listed):
        if survey.addresses[address]:
            by_tier[survey.tiers[address]].append(address)
    for tier, addresses in sorted(by_tier.items()):
        choices = {switch for each in addresses for switch in switches.stands_for[each]}
        devices = sorted(drawing.names[switch] for switch in choices)
        message = (
            f"Left out {len(addresses):,} addresses of tier {tier}, since the traces do not show "
            f"whose they are: {some_of([survey.addresses[each] for each in addresses])}. "
            f"They belong to {some_of(devices)}, among which the blame may be unable to choose. "
            "Learn for longer, give the addresses in --topology, try --reverse-dns, or have the "
            "switches answer from the inbound port "
            "(on Linux, net.ipv4.icmp_errors_use_inbound_ifaddr=1)."
        )
        yield Finding(NOTE, "unplaced_address", devices, message)


def _silence(survey: Survey, switches: Switches, drawing: Drawing) -> Iterator[Finding]:
    mute = [d.name for d in drawing.topology.devices.values() if d.tier and not d.addresses]
    advice = "Add their addresses, if they answer at all."
    yield from about(NOTE, "no_address", mute, "Switches with no known address", advice)
    traces = survey.traces
    hops, silent = Counter[int](), Counter[int]()
    for place in range(1, int(traces.lengths.max(initial=0)) - 1):
        rows = (traces.lengths > place + 1) & (traces.lengths % 2 == 1)
        tiers = np.minimum(place + 1, traces.lengths[rows] - place)
        hops.update(dict(enumerate(np.bincount(tiers).tolist())))
        silent.update(
            dict(enumerate(np.bincount(tiers[traces.hops[rows, place] == NONE]).tolist()))
        )
    for tier, count in sorted(silent.items()):
        if count >= max(_FEWEST_SILENT, (survey.silent_first_hops + _SILENT_EXCESS) * hops[tier]):
            message = (
                f"At tier {tier}, {count / hops[tier]:.0%} of probes got no answer. "
                "If a switch there never answers, it may be missing."
            )
            yield Finding(NOTE, "silent_hops", [], message)


def _thin_cabling(drawing: Drawing) -> Iterator[Finding]:
    """Find the switches that have fewer uplinks than most of their tier."""
    topology = drawing.topology
    tiers = {name: device.tier or 0 for name, device in topology.devices.items()}
    uplinks = {
        name: sum(tiers[other] > tier for other in topology.neighbours[name])
        for name, tier in tiers.items()
        if tier
    }
    usual: dict[int, Counter[int]] = defaultdict(Counter)
    for name, count in uplinks.items():
        usual[tiers[name]][count] += 1
    yield from about(
        NOTE,
        "few_uplinks",
        [name for name, n in uplinks.items() if n < usual[tiers[name]].most_common(1)[0][0]],
        "These have fewer uplinks than most of their tier",
        "A cable that no trace crossed is missing: it is down, or it takes longer to learn.",
    )
