from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from dropvote.analysis import Analyzer, Settings
from dropvote.demo.embedded import free_port, start_redis
from dropvote.lab.processes import Child, dropvote_command
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.topology import save_topology
from tests.operator import site as small
from tests.support import wait_for
from tests.support.servers import EmbeddedKafka
from tests.support.sink import Publisher, Sink, start_so_that_now_is_in


@contextmanager
def sink_that_has_read(directory, topology, records):
    save_topology(topology, directory / "topology.json")
    port, kafka = free_port(), EmbeddedKafka(directory)
    redis_url = f"redis://127.0.0.1:{port}"

    def spawn(*arguments):
        return Child("sink", dropvote_command(*arguments), directory / "sink.log")

    with kafka.server, start_redis(port, directory):
        Publisher(kafka).send(*records)
        options = ("--topology", directory / "topology.json", "--stale-after", "1h")
        sink = Sink(spawn, kafka, redis_url, *options)
        with sink.child:
            yield sink, redis_url


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """A sink that has read four epochs of the fabric in site.py.

    No more come, so only a search that ends at `end` can give an all-clear.
    """
    start, epochs = start_so_that_now_is_in(small.EPOCHS), range(small.EPOCHS)
    records = [small.site_ranking(n, start) for n in epochs]
    records += [r for n in epochs for r in (*small.verdicts(n, start), *small.events(n, start))]
    end = start + 30 * small.EPOCHS - 1
    with sink_that_has_read(tmp_path_factory.mktemp("site"), small.topology(), records) as running:
        sink, redis_url = running

        def has_read_it_all():
            answer = sink.get("/api/flows", q="web-2", until=end)
            newest = [path["epoch_start"] for path in answer["clean_paths"]]
            return (answer["outcome"], newest) == ("clear", [end - 29])

        wait_for(has_read_it_all)
        wait_for(lambda: sink.get("/api/flows", q="agg6")["incidents"])
        yield SimpleNamespace(sink=sink, redis_url=redis_url, start=start, end=end)


@pytest.fixture(scope="session")
def paper(tmp_path_factory):
    """A sink that has read two healthy epochs of the paper's fabric, then three with a bad link."""
    simulation = Simulation(SCENARIOS["one-failure"], seed=2)
    analyzer, start = Analyzer(simulation.topology, Settings()), start_so_that_now_is_in(5)
    epochs = [simulation.epoch(n, start=start, repaired=n < 2) for n in range(5)]
    results = [analyzer.analyze(epoch.evidence()) for epoch in epochs]
    verdicts = [verdict for result in results for verdict in result.verdicts()]
    (link,) = simulation.truth.links
    hit = next(v for v in reversed(verdicts) if v["link"] == {"from": link[0], "to": link[1]})

    rankings, directory = [result.ranking for result in results], tmp_path_factory.mktemp("paper")
    with sink_that_has_read(directory, simulation.topology, [*rankings, *verdicts]) as running:
        sink, redis_url = running
        wait_for(lambda: len(sink.get("/api/epochs")["epochs"]) == 5)
        wait_for(lambda: sink.get("/api/flows", q=hit["host"], since=start + 120)["flows"])
        wait_for(lambda: not any(sink.get("/api/status")["lag"].values()))
        yield SimpleNamespace(sink=sink, redis_url=redis_url, rankings=rankings, link=link, hit=hit)
