"""Whether the hosts of a search were watched: only a flow's sender sees it retransmit."""

from collections.abc import Iterator
from typing import NamedTuple

from dropvote.redis.store import Client
from dropvote.times import format_time
from sinks.records import Json
from sinks.search.names import Names
from sinks.search.query import Query
from sinks.search.terms import Arrow, Place
from sinks.search.workloads import placements
from sinks.status.condition import counted
from sinks.store import flows, hosts

MAX_CLEAN_PATHS = 20
MAX_AGENTS = 10  # of a short name that hosts in several domains share


class AgentCoverage(NamedTuple):
    """An agent, and its part in the epochs that were searched."""

    host: str
    epochs: int
    silent: list[Json]  # the newest first
    last_report: int
    was_sending: bool  # in any of them
    sees_syns: bool

    @classmethod
    def of(cls, agent: hosts.Agent, epochs: list[Json]) -> "AgentCoverage":
        silent = [
            epoch
            for epoch in epochs
            if not agent.reported(epoch) or agent.name in epoch.get("skewed_hosts", ())
        ]
        sent = any(map(agent.sent, epochs))
        return cls(agent.name, len(epochs), silent, agent.spans[-1][1], sent, agent.sees_syns)

    def sentence(self) -> str:
        agent, heard = f"The agent on {self.host}", self.epochs - len(self.silent)
        if not self.silent:
            old = " It may not report connections that were never answered: upgrade it."
            return f"{agent} was reporting throughout.{'' if self.sees_syns else old}"
        if not heard:
            return (
                f"{agent} is not known to have reported in that time: its last heartbeat is of "
                f"{format_time(self.last_report)}."
            )
        return (
            f"{agent} is known to have reported in only {heard:,} of "
            f"{counted(self.epochs, 'epoch')}, and not in that which ended at "
            f"{format_time(self.silent[0]['epoch_end'])}."
        )

    def to_json(self) -> Json:
        return {
            "host": self.host,
            "reporting_epochs": self.epochs - len(self.silent),
            "last_report": self.last_report,
        }


def agents_of(
    client: Client, query: Query, names: Names, epochs: list[Json], is_crossed: bool = False
) -> tuple[list[AgentCoverage], list[str]]:
    """Give the agents of the hosts named, and a sentence for each that was not watched.

    A link or a switch that `is_crossed` by watched traffic needs no host to be named.
    """
    receivers = {term.target for term in query.terms if isinstance(term, Arrow)}
    ends = [
        p
        for p in query.places
        if (p.is_host or p.is_workload or p.name is None) and p not in receivers
    ]
    if not (ends or is_crossed):
        return [], ["Only a search for a host whose agent was reporting can clear the network."]
    agents, unwatched = [], []
    for place in ends:
        if place.is_workload:
            nodes, doubts = placements(client, place.name or "", epochs)
            for node, own in nodes.items():
                on_it = [AgentCoverage.of(agent, own) for agent in names.agents(Place(node, node))]
                agents += on_it
                doubts += [] if on_it else [f"No agent is known to report for its node {node}."]
            unwatched += doubts[:MAX_AGENTS]
            continue
        known = names.agents(place)
        if len(known) > MAX_AGENTS:
            unwatched.append(f"{len(known):,} hosts are called {place.text}: give the domain.")
        elif not known:
            unwatched.append(
                f"No agent is known to report for {place.text}, and only a sender sees a loss."
            )
        agents += [AgentCoverage.of(agent, epochs) for agent in known[:MAX_AGENTS]]
    return agents, unwatched + [agent.sentence() for agent in agents if agent.silent][:MAX_AGENTS]


def clean_paths(
    client: Client, query: Query, agents: list[AgentCoverage], whole: list[Json]
) -> list[Json]:
    """Give the sampled flows that match and retransmitted nothing, each once, the newest first."""
    starts = {epoch["epoch_start"] for epoch in whole}
    samples = hosts.read_samples(client, [agent.host.casefold() for agent in agents])
    wanted = [s for own in samples.values() for s in own if query.matches(s)]
    wanted.sort(key=lambda sample: (-sample["epoch_start"], -sample["segments"]))

    def each_once() -> Iterator[Json]:
        seen = set()
        for sample in wanted:
            start, flow = sample["epoch_start"], sample["flow"]
            if start in starts and (identity := tuple(flow.values())) not in seen:
                seen.add(identity)
                if not flows.has_verdict(client, start, sample["host"], flow):
                    yield sample

    return list(each_once())[:MAX_CLEAN_PATHS]
