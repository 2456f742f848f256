"""What the stream's benchmarks share: a broker, simulated records, and a worker to watch."""

import re
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import OffsetSpec

from dropvote.codec import encode_event
from dropvote.kafka import topics
from dropvote.kafka.broker import CLIENT_LOG, connect, ensure_topics
from dropvote.lab.processes import Child, dropvote_command
from dropvote.simulator import SCENARIOS, Fault, Simulation
from dropvote.topology import save_topology
from producers.agent.publishing.batching import MAX_DELAY
from streams.layout import SHARDS, create_topics
from tests.support.servers import ApacheKafka
from tests.support.streaming import metric

PAST = 1_790_000_010
PARTITIONS = 8
LOADS = {
    "paper": SCENARIOS["thirty-failures"],
    "storm": replace(SCENARIOS["thirty-failures"], faults=(Fault(30, 0.02, 0.05),), noise=2e-3),
    "fleet": SCENARIOS["fleet"],
    "sampled-fleet": replace(SCENARIOS["fleet"], samples_per_host=10),
    "production": SCENARIOS["production-faint"],
    "quiet-fleet": replace(SCENARIOS["fleet"], faults=(), noise=1e-6),
}


class Traffic:
    """One simulated epoch, which is cheap to stamp with any other epoch's time."""

    def __init__(self, load: str, length: int = 30) -> None:
        self.length = length
        self.simulation = Simulation(LOADS[load], seed=1)
        epoch = self.simulation.epoch(length=length)
        evidence = epoch.evidence()
        self.events, self.hosts = len(epoch.events), len(evidence.hosts)
        self.flows = len(evidence.flows)
        self.lines = []
        for event in epoch.events:
            template = encode_event(event._replace(ts=0)).replace(b'"ts":0', b'"ts":%.3f')
            topic = topics.TOPIC_OF[type(event)]
            self.lines.append((event.ts - epoch.start, topic, event.host, template))

    @cached_property
    def agents_batches(self) -> list[tuple[float, str, str, list[tuple[float, bytes]]]]:
        """Divide the lines as agents do, and give each batch's time, topic, host and lines.

        An agent sends paths as it traces them, with those that follow within MAX_DELAY. It sends
        the rest at the epoch's end, in one record for each topic.
        """
        batches, latest = [], {}
        for offset, topic, host, template in sorted(self.lines):
            if (topic, host) not in latest or latest[topic, host][0] < offset:
                due = min(offset + MAX_DELAY, self.length) if topic == topics.PATHS else self.length
                batches.append((due, topic, host, []))
                latest[topic, host] = batches[-1]
            latest[topic, host][3].append((offset, template))
        return sorted(batches)

    def records(
        self, start: int, per_record: int | None
    ) -> Iterator[tuple[float, str, str, bytes]]:
        """Yield the time, topic, key and value of each record of the epoch at `start`.

        With no `per_record`, the events are batched as agents batch them.
        """
        if per_record is None:
            for due, topic, host, lines in self.agents_batches:
                value = b"\n".join(template % (start + offset) for offset, template in lines)
                yield start + due, topic, host, value
            return
        waiting = defaultdict(list)
        for offset, topic, host, template in self.lines:
            waiting[topic].append(template % (start + offset))
            if len(waiting[topic]) == per_record:
                yield start + offset, topic, host, b"\n".join(waiting.pop(topic))
        for topic, lines in waiting.items():
            yield start + self.length, topic, "rest", b"\n".join(lines)


class Rig:
    def __init__(self, kafka: ApacheKafka, directory: Path) -> None:
        self.kafka, self.directory, self._children = kafka, directory, count()

    def reset(self, traffic: Traffic) -> None:
        """Empty the broker, and get ready for `traffic`."""
        self.kafka.empty()
        create_topics(connect(self.kafka.settings), self.kafka.settings, PARTITIONS)
        save_topology(traffic.simulation.topology, self.directory / "topology.json")
        config = {**self.kafka.settings.client_config(), "logger": CLIENT_LOG}
        self._producer = Producer({**config, "queue.buffering.max.messages": 1_000_000})

    def send(self, traffic: Traffic, start: int, per_record: int | None) -> None:
        self.send_records(traffic.records(start, per_record))

    def send_records(self, records: Iterable[tuple], live: bool = False) -> None:
        for due, topic, key, value in records:
            if live and (wait := due - time.time()) > 0:
                self._producer.poll(0)  # frees what Kafka has taken
                time.sleep(wait + 0.02)
            self._producer.produce(topic, value, key)
        self._producer.flush()

    def send_to_one_partition(self, traffic: Traffic, topic: str) -> None:
        ensure_topics(connect(self.kafka.settings), {topic: 1})
        for _, _, key, value in traffic.records(PAST, per_record=1):
            self._producer.produce(topic, value, key)
        self._producer.flush()

    def wait_for_verdicts(self, number: int, timeout: float = 120) -> None:
        admin, deadline = connect(self.kafka.settings), time.monotonic() + timeout
        ends = {TopicPartition(topics.VERDICTS, n): OffsetSpec.latest() for n in range(PARTITIONS)}
        while sum(end.result().offset for end in admin.list_offsets(ends).values()) < number:
            if time.monotonic() > deadline:
                raise SystemExit(f"Kafka has fewer than {number} verdicts after {timeout} s.")
            time.sleep(0.05)

    def dropvote(self, command: str, *options: object) -> Child:
        common = ("--broker", self.kafka.address, "--topology", self.directory / "topology.json")
        argv = dropvote_command(command, *common, *options)
        return Child(command, argv, self.directory / f"{command}-{next(self._children)}.log")

    @contextmanager
    def workers(self, number: int, *options: object) -> Iterator[list[Child]]:
        """Give a group of workers, once each has its share of the shards."""
        share = f"{SHARDS // number} shards"
        with ExitStack() as stack:
            group = [stack.enter_context(self.dropvote("stream", *options)) for _ in range(number)]
            for worker in group:
                worker.wait_until(lambda w=worker: share in w.log.rpartition("Assigned")[2], 120)
            yield group


@contextmanager
def rig() -> Iterator[Rig]:
    with TemporaryDirectory() as directory:
        kafka = ApacheKafka(directory).start()
        try:
            yield Rig(kafka, Path(directory))
        finally:
            kafka.stop()


def ranked(*workers: Child) -> list[tuple[int, int]]:
    """Give the hosts and flows of each epoch that has been ranked."""
    log = "".join(worker.log for worker in workers)
    found = re.findall(r"Ranked epoch \d+: (\d+) hosts, (\d+) flows", log)
    return [(int(hosts), int(flows)) for hosts, flows in found]


def check_whole(traffic: Traffic, *workers: Child) -> None:
    if set(ranked(*workers)) != {(traffic.hosts, traffic.flows)}:
        log = "".join(worker.log for worker in workers)
        raise SystemExit(f"An epoch was ranked without some of its events:\n{log}")


def shares(workers: list[Child], cpu: list[float]) -> str:
    """Say how the workers' `cpu` seconds divide between the ranking and the rest."""
    ranking = [metric(worker, 'cpu_seconds_total{stage="rank"}') for worker in workers]
    rest = (f"{(total - rank) / sum(cpu):.0%}" for total, rank in zip(cpu, ranking, strict=True))
    return f"ranking {sum(ranking) / sum(cpu):.0%} of the CPU, and the rest {' and '.join(rest)}"


def megabytes(worker: Child, field: str = "VmRSS") -> float:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) / 1024


def cpu_seconds(worker: Child) -> float:
    fields = Path(f"/proc/{worker.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100
