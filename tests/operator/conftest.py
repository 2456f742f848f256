from types import SimpleNamespace

import pytest

from dropvote.analysis import Analyzer, Settings
from dropvote.demo.embedded import free_port, start_redis
from dropvote.lab.processes import Child, dropvote_command
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.topology import save_topology
from tests.support import wait_for
from tests.support.servers import EmbeddedKafka
from tests.support.sink import Publisher, Sink, start_so_that_now_is_in


@pytest.fixture(scope="session")
def paper(tmp_path_factory):
    """A sink that has read two healthy epochs of the paper's fabric, then three with a bad link."""
    directory, port = tmp_path_factory.mktemp("paper"), free_port()
    simulation = Simulation(SCENARIOS["one-failure"], seed=2)
    save_topology(simulation.topology, directory / "topology.json")
    analyzer, start = Analyzer(simulation.topology, Settings()), start_so_that_now_is_in(5)
    epochs = [simulation.epoch(n, start=start, repaired=n < 2) for n in range(5)]
    results = [analyzer.analyze(epoch.evidence()) for epoch in epochs]
    verdicts = [verdict for result in results for verdict in result.verdicts()]
    (link,) = simulation.truth.links
    hit = next(v for v in reversed(verdicts) if v["link"] == {"from": link[0], "to": link[1]})

    def spawn(*arguments):
        return Child("sink", dropvote_command(*arguments), directory / "sink.log")

    kafka, redis_url = EmbeddedKafka(directory), f"redis://127.0.0.1:{port}"
    with kafka.server, start_redis(port, directory):
        Publisher(kafka).send(*(result.ranking for result in results), *verdicts)
        options = ("--topology", directory / "topology.json", "--stale-after", "1h")
        sink = Sink(spawn, kafka, redis_url, *options)
        with sink.child:
            wait_for(lambda: len(sink.get("/api/epochs")["epochs"]) == 5)
            wait_for(lambda: sink.get("/api/flows", q=hit["host"], since=start + 120)["flows"])
            wait_for(lambda: not any(sink.get("/api/status")["lag"].values()))
            rankings = [result.ranking for result in results]
            yield SimpleNamespace(
                sink=sink, redis_url=redis_url, rankings=rankings, link=link, hit=hit
            )
