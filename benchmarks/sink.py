"""What an epoch of 50,000 flows costs the sink: python -m benchmarks.sink

It runs Apache Kafka, Redis and the sink on loopback, and publishes the simulated fleet's verdicts.
"""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from dropvote.analysis import Analyzer, Settings
from dropvote.lab.processes import Child, dropvote_command
from dropvote.simulator import SCENARIOS, Simulation
from tests.support import wait_for
from tests.support.servers import ApacheKafka, RedisServer
from tests.support.sink import START, Publisher, Sink, fetch

CROWD = 200


def seconds_until(condition):
    started = time.monotonic()
    wait_for(condition, interval=0.005)
    return time.monotonic() - started


def scrapes_during_searches(sink, link):
    """Give the slowest scrape, and how many of a crowd of the largest searches were answered."""
    query = {"from": link["from"], "to": link["to"], "limit": 10_000}
    with ThreadPoolExecutor(CROWD) as clients:
        searches = [clients.submit(fetch, sink.url + "/api/flows", **query) for _ in range(CROWD)]
        scrapes = []
        while not scrapes or not all(search.done() for search in searches):
            scrapes.append(seconds_until(lambda: fetch(sink.url + "/metrics")))
            time.sleep(0.05)
    return max(scrapes), sum(search.result()[0] == 200 for search in searches)


def measure(kafka, redis, directory):
    simulation = Simulation(SCENARIOS["fleet"], seed=1)
    evidence = simulation.epoch(0, start=START).evidence()
    result = Analyzer(simulation.topology, Settings()).analyze(evidence)
    verdicts = list(result.verdicts())

    def spawn(*arguments):
        return Child("sink", dropvote_command(*arguments), directory / "sink.log")

    publisher, client = Publisher(kafka), redis.client
    sink = Sink(spawn, kafka, redis.url)
    with sink.child:
        empty = client.info("memory")["used_memory"]
        cpu = sink.value("process_cpu_seconds_total")
        started = time.monotonic()
        publisher.send(*verdicts)
        publisher.send(result.ranking)
        ranking_delay = seconds_until(lambda: client.exists("dropvote:ranking:latest"))
        seconds_until(lambda: client.hlen(f"dropvote:flows:{START}") == len(verdicts))
        elapsed = time.monotonic() - started
        cpu = sink.value("process_cpu_seconds_total") - cpu
        stored = client.info("memory")["used_memory"] - empty
        # Only a name that is known to be a host's is looked up in the index.
        host, switch = verdicts[0]["host"], verdicts[0]["path"][1]
        publisher.send({"v": 1, "type": "heartbeat", "ts": START, "host": host})
        seconds_until(lambda: client.exists("dropvote:sink:agents"))
        search = seconds_until(lambda: sink.get("/api/flows", q=host)["flows"])
        scan = seconds_until(lambda: sink.get("/api/flows", q=switch)["flows"])
        memory = sink.value("process_resident_memory_bytes")
        idle = seconds_until(lambda: fetch(sink.url + "/metrics"))
        slowest, answered = scrapes_during_searches(sink, result.ranking["blamed"][0])
    print(f"{len(verdicts):,} verdicts published and stored in {elapsed:.1f} s")
    print(f"the sink's CPU for them: {cpu:.1f} s; its memory: {memory / 1e6:.0f} MB")
    print(f"a ranking sent behind them reached Redis in {1000 * ranking_delay:.0f} ms")
    print(f"Redis holds {stored / len(verdicts):.0f} bytes a verdict")
    print(f"and {client.memory_usage(f'dropvote:ranking:{START}') / 1e3:.0f} KB for the ranking")
    print(f"a search by host took {1000 * search:.0f} ms, and one by switch {1000 * scan:.0f} ms")
    print(f"a scrape took {1000 * idle:.0f} ms, and at most {1000 * slowest:.0f} ms during")
    print(f"{CROWD} searches at once, of which {answered} were answered and the rest turned away")


def main():
    with tempfile.TemporaryDirectory() as name:
        kafka, redis = ApacheKafka(name), RedisServer(name)
        try:
            measure(kafka.start(), redis.start(), Path(name))
        finally:
            kafka.stop()
            redis.stop()


if __name__ == "__main__":
    main()
