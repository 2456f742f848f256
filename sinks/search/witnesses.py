"""What the hosts of a search can vouch for: only a flow's sender sees it retransmit."""

from collections.abc import Iterator
from typing import NamedTuple

from dropvote.redis.store import Client
from sinks.records import Json
from sinks.search.names import Names
from sinks.search.query import Query
from sinks.search.terms import Arrow
from sinks.status.condition import counted
from sinks.store import flows, hosts
from sinks.times import format_time

MAX_CLEAN_PATHS = 20
MAX_WITNESSES = 10  # of a short name that hosts in several domains share


class Witness(NamedTuple):
    """An agent, and its part in the epochs that were searched."""

    host: str
    epochs: int
    silent: list[Json]  # the newest first
    last_report: int

    @classmethod
    def of(cls, agent: hosts.Agent, epochs: list[Json]) -> "Witness":
        silent = [
            epoch
            for epoch in epochs
            if not agent.reported(epoch) or agent.name in epoch.get("skewed_hosts", ())
        ]
        return cls(agent.name, len(epochs), silent, agent.spans[-1][1])

    def sentence(self) -> str:
        agent, heard = f"The agent on {self.host}", self.epochs - len(self.silent)
        if not self.silent:
            return f"{agent} was reporting throughout."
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


def call_witnesses(
    query: Query, names: Names, epochs: list[Json]
) -> tuple[list[Witness], list[str]]:
    """Give the agents of the hosts named, and a sentence for each that cannot vouch for itself."""
    receivers = {term.target for term in query.terms if isinstance(term, Arrow)}
    ends = [p for p in query.places if (p.is_host or p.name is None) and p not in receivers]
    if not ends:
        return [], ["Only a search for a host whose agent was reporting can clear the network."]
    witnesses, unvouched = [], []
    for place in ends:
        agents = names.agents(place)
        if len(agents) > MAX_WITNESSES:
            unvouched.append(f"{len(agents):,} hosts are called {place.text}: give the domain.")
        elif not agents:
            unvouched.append(
                f"No agent is known to report for {place.text}, and only a sender sees a loss."
            )
        witnesses += [Witness.of(agent, epochs) for agent in agents[:MAX_WITNESSES]]
    return witnesses, unvouched + [witness.sentence() for witness in witnesses if witness.silent]


def clean_paths(
    client: Client, query: Query, witnesses: list[Witness], whole: list[Json]
) -> list[Json]:
    """Give the sampled flows that match and retransmitted nothing, each once, the newest first."""
    starts = {epoch["epoch_start"] for epoch in whole}
    samples = hosts.read_samples(client, [witness.host.casefold() for witness in witnesses])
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
