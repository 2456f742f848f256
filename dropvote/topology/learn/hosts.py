"""Which addresses are the hosts'. A host that routes for its pods shows in traces as a hop."""

from collections import Counter
from ipaddress import ip_address

import numpy as np

from dropvote.arrays import NONE, Mask
from dropvote.topology.learn.steps import find_tiers
from dropvote.topology.learn.traces import Traces, tally, tally_by

_FEWEST_FLOWS, _MANY_FLOWS = 3, 12
_THREE_TIERS = 5  # hops
_SOME = 0.1  # of the traces to a destination. Silent hops hide a sign in the others.


def find_hosts(traces: Traces) -> dict[int, str]:
    """Change the traces so that they run from host to host, and give each agent's addresses.

    A pod's address gives way to its node's, which lasts. So does one that several agents use.
    """
    users = tally_by(traces.src, traces.agent)
    owners = {address: min(agents) for address, agents in users.items() if len(agents) == 1}
    nodes = _take_out(traces, traces.table(dict.fromkeys(users, 0)) != NONE)
    nodes |= _take_out(traces, _unlisted_nodes(traces, owners))
    for pod, node in nodes.items():
        if pod in owners:
            owners.setdefault(node, owners[pod])

    # Such a host's other addresses are likely pods too, unless traces get to them without it.
    routers = {owners[node]: node for node in nodes.values() if node in owners}
    arrivals = tally(traces.dst[(traces.lengths % 2 == 1) & (traces.last_hops != NONE)])
    lasting = {
        *(address for (address,), n in arrivals.items() if n > _FEWEST_FLOWS),
        *nodes.values(),
    }
    for address, agent in owners.items():
        if agent in routers and address not in lasting:
            nodes.setdefault(address, routers[agent])
    is_shared = traces.table(owners)[traces.src] == NONE
    moved = traces.table(nodes)
    for ends in (traces.src, traces.dst):
        ends[:] = np.where(moved[ends] == NONE, ends, moved[ends])
    stand_ins = np.full(len(traces.agents), NONE)
    for agent in np.unique(traces.agent[is_shared]).tolist():
        stand_ins[agent] = traces.stand_in()
        owners[int(stand_ins[agent])] = agent
    traces.src[is_shared] = stand_ins[traces.agent[is_shared]]
    traces.dst[np.isin(traces.dst, list(users.keys() - owners.keys()))] = NONE
    if nodes:  # then a rare stranger may be a pod whose node's answer was lost
        traces.dst[~np.isin(traces.dst, [*lasting, *owners])] = NONE
    return {address: traces.agents[n] for address, n in owners.items() if address not in nodes}


def _take_out(traces: Traces, is_host: Mask) -> dict[int, int]:
    """Take the hosts' answers out of the traces, and give the node that each pod is behind."""
    last = traces.last_hops
    leaving = is_host[traces.hops[:, 0]] & (traces.lengths > 1)
    arriving = is_host[last] & (traces.lengths > 1)
    pods = np.append(traces.src[leaving], traces.dst[arriving])
    behind = tally_by(pods, np.append(traces.hops[leaving, 0], last[arriving]))
    traces.hops[is_host[traces.hops]] = NONE
    traces.hops[leaving] = np.roll(traces.hops[leaving], -1, axis=1)
    traces.lengths -= leaving.astype(np.int32) + arriving
    nodes = {pod: counts.most_common(1)[0][0] for pod, counts in behind.items()}
    routers = set(nodes.values())
    return {pod: node for pod, node in nodes.items() if pod not in routers}


def _unlisted_nodes(traces: Traces, owners: dict[int, int]) -> Mask:
    """Mark the addresses of nodes that sent no flow of their own.

    The way up and down has an odd number of switches, so a hop more is the node, if it ends many
    traces to its pods and leads nowhere else. Where the probes start in pods, the node is at both
    ends: it is the first hop of one agent's several addresses, and the last hop to those alone.
    """
    last, lengths = traces.last_hops, traces.lengths
    places = np.arange(traces.hops.shape[1])
    is_node = np.zeros(len(traces.addresses) + 1, bool)
    is_node[last[lengths > 1]] = True
    is_node[traces.hops[(places > 0) & (places < lengths[:, None] - 1)]] = is_node[NONE] = False
    ending = is_node[last] & (lengths > 1)
    at_a_tor = (lengths >= 3) & (lengths % 2 == 1)
    arrivals = np.bincount(traces.dst[at_a_tor], minlength=len(is_node))
    even = np.bincount(last[ending & (lengths % 2 == 0)], minlength=len(is_node))
    senders = tally_by(np.where(is_node[traces.hops[:, 0]], traces.hops[:, 0], NONE), traces.src)
    is_node[:] = False
    for address, pods in tally_by(last[ending], traces.dst[ending]).items():
        if address in senders:
            agents = {owners.get(pod) for pod in pods | senders[address]} - {None}
            has_strangers = 2 * sum(n for p, n in pods.items() if p not in owners) > pods.total()
            is_node[address] = len(agents) == 1 < len(senders[address]) and not has_strangers
        else:
            is_usual = 2 * pods.total() >= arrivals[list(pods)].sum()
            is_node[address] = is_usual and 2 * even[address] > max(pods.total(), 2)
    return is_node


def inside(traces: Traces, agents: dict[int, str]) -> Traces:
    """Leave out the traces that lead out of the fabric.

    Their destination has no agent, and it lies beyond a ToR, or further than any agent and than
    three tiers reach, or behind one router where the agents have several ways out, or its
    address is public and no agent's is.
    """
    has_agent = traces.table(dict.fromkeys(agents, 0))[traces.dst] != NONE
    usual = Counter({n: times for (n,), times in tally(traces.lengths[has_agent]).items()})
    longest = max([_THREE_TIERS, *(n for n in usual if 20 * usual[n] > usual.total())])

    def is_public(number: int) -> bool:
        return bool(traces.addresses[number]) and ip_address(traces.addresses[number]).is_global

    far = traces.lengths > longest
    if not has_agent.all():
        is_tor = find_tiers(traces.rows(has_agent)) == 1
        for place in range(2, longest - 1):
            far |= is_tor[traces.hops[:, place]] & (traces.lengths > place + 2)
    strangers = tally_by(traces.dst[~has_agent], far[~has_agent])
    is_private = not any(map(is_public, agents))
    outside = [
        address
        for address, is_far in strangers.items()
        if is_far[True] > _SOME * is_far.total() or (is_private and is_public(address))
    ]
    outside += _behind_one_router(traces, has_agent)
    leaving = np.isin(traces.dst, outside) | (traces.lengths > longest)
    traces.left_out["lead out of the fabric"] += int(leaving.sum())
    return traces.rows(~leaving)


def _behind_one_router(traces: Traces, has_agent: Mask) -> list[int]:
    """Find the destinations past the cores with one way in, if most agents have several out."""
    rows = ~has_agent & (traces.lengths >= _THREE_TIERS)
    ways_in = tally_by(traces.dst[rows], traces.hops[rows, _THREE_TIERS - 2])
    single = [
        dst for dst, seen in ways_in.items() if len(seen) == 1 and seen.total() >= _MANY_FLOWS
    ]
    ways_out = tally_by(traces.src, traces.hops[:, 1]).values() if single else ()
    return single if 2 * sum(len(seen) > 1 for seen in ways_out) > len(ways_out) else []
