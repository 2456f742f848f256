"""A share of the scenarios on real TCP, each in a lab of its own, all at once.

`python -m benchmarks.scenarios` plays them all.
"""

from concurrent.futures import ThreadPoolExecutor
from urllib.request import urlopen

import orjson
import pytest

from dropvote.demo.embedded import free_port
from dropvote.lab.scenarios.recording import Truth, record
from dropvote.lab.scenarios.replay import replay
from dropvote.lab.scenarios.scoring import score

pytestmark = pytest.mark.lab

QUICK = ["loss-and-dead-host", "mtu-and-deleted-pod"]


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    def recorded(name, directory):
        record(directory, [name], seed=QUICK.index(name), quiet=10)
        return directory

    with ThreadPoolExecutor(len(QUICK)) as pool:
        yield {name: pool.submit(recorded, name, tmp_path_factory.mktemp(name)) for name in QUICK}


@pytest.mark.soak
def test_a_dead_tor_pages_once_through_the_whole_pipeline(spawn):
    listen = f"127.0.0.1:{free_port()}"
    demo = spawn("demo", "--play", "tor-dies", "--format", "json", "--listen", listen)

    def printed():
        return [orjson.loads(line) for line in demo.log.splitlines() if line.endswith("}")]

    demo.wait_until(lambda: len(printed()) > 5, timeout=200)
    with urlopen(f"http://{listen}/api/incidents?kind=all") as response:
        incidents = orjson.loads(response.read())["incidents"]
    truth, *rankings = printed()
    [[tor]] = (trouble["subjects"] for trouble in truth["troubles"])
    said = [(i["status"], i["severity"], i["cause"], i["subject"]) for i in incidents]
    assert said == [("open", "critical", "down", tor)]
    assert rankings[-1]["completeness"]["hosts"] == 6


@pytest.mark.parametrize("name", QUICK)
def test_each_of_two_events_at_once_gets_its_own_cause(recordings, name):
    directory = recordings[name].result()
    truth = Truth.read(directory)
    [result] = score(truth.events, list(replay(directory, truth)))
    assert result.mistakes == []
