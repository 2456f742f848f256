"""Whether the sink's memory levels off: python -m benchmarks.sink_growth [EPOCHS]

A sink reads the same simulated epoch of 320 hosts again and again, each time dated later. Every
fourth epoch a new link fails and the last is repaired, so incidents open and end throughout.
"""

import sys
import tempfile
from pathlib import Path

import orjson

from dropvote.analysis import Analyzer, Settings
from dropvote.lab.processes import Child, dropvote_command
from dropvote.simulator import SCENARIOS, Simulation
from tests.support import wait_for
from tests.support.servers import EmbeddedKafka, RedisServer
from tests.support.sink import Publisher, Sink, fault, fetch, repaired, start_so_that_now_is_in

VERDICTS = 50  # of each epoch
HOSTS = 32  # that send a heartbeat and a sample in each epoch, by turns
STEP = 10
REPORTS = 12


def records(result, hosts, number, start):
    times = {"epoch_start": start + 30 * number, "epoch_end": start + 30 * number + 30}
    faults = [fault("loss", f"agg{number // 4}>tor1")]
    recoveries = [repaired(f"agg{number // 4 - 1}>tor1")]
    ranking, verdicts = result
    yield ranking | times | {"faults": faults, "recoveries": recoveries}
    yield from (verdict | times for verdict in verdicts)
    for n in range(number * HOSTS, (number + 1) * HOSTS):
        event = {"v": 1, "ts": times["epoch_start"], "host": hosts[n % len(hosts)]}
        flow = verdicts[number % len(verdicts)]["flow"]
        yield event | {"type": "heartbeat", "segments": 100_000}
        yield event | {"type": "sample", "flow": flow, "hops": [], "segments": 900, "weight": 1}


def measure(kafka, redis, directory, epochs):
    simulation = Simulation(SCENARIOS["production"], seed=1)
    analysis = Analyzer(simulation.topology, Settings()).analyze(simulation.epoch(0).evidence())
    result = orjson.loads(orjson.dumps(analysis.ranking)), list(analysis.verdicts())[:VERDICTS]
    hosts = list(filter(simulation.topology.is_host, simulation.topology.devices))

    def spawn(*arguments):
        return Child("sink", dropvote_command(*arguments), directory / "sink.log")

    publisher, start = Publisher(kafka), start_so_that_now_is_in(epochs)
    sink = Sink(spawn, kafka, redis.url)
    with sink.child:
        for first in range(0, epochs, STEP):
            batch = range(first, first + STEP)
            publisher.send(*(r for n in batch for r in records(result, hosts, n, start)))
            last = start + 30 * batch[-1]
            wait_for(lambda last=last: sink.get("/api/status")["epoch_start"] == last)
            for path in ("/metrics", "/api/incidents", "/page/heatmap"):
                fetch(sink.url + path)
            if (first + STEP) % (epochs // REPORTS // STEP * STEP) == 0:
                memory = sink.value("process_resident_memory_bytes") / 1e6
                kept = len(sink.incidents())
                print(f"{first + STEP:6,} epochs: {memory:4.0f} MB, {kept} incidents", flush=True)


def main():
    epochs = int(sys.argv[1]) if sys.argv[1:] else 6_000
    with tempfile.TemporaryDirectory() as name:
        kafka, redis = EmbeddedKafka(Path(name)), RedisServer(name).start()
        try:
            measure(kafka, redis, Path(name), epochs)
        finally:
            kafka.stop()
            redis.stop()


if __name__ == "__main__":
    main()
