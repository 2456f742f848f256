"""The stream's stages with lists for a broker and a number for a clock."""

from collections import defaultdict
from types import SimpleNamespace

from faust.types import TP

from dropvote.analysis import Analyzer
from dropvote.codec import REPLAY_HEADER, encode_records
from dropvote.events import Flow, Heartbeat, Path, Retransmission, Sample
from dropvote.kafka import topics
from streams.epochs.window import Timing
from streams.faust_internals.batches import Batch, Fetched
from streams.layout import EVENTS, PARTIALS, SHARDS, SUMS
from streams.metrics import Metrics
from streams.stages.close import CloseStage
from streams.stages.rank import RankStage
from streams.stages.sum import SumStage
from streams.stages.tally import TallyStage

NOW = 1_800_000_000  # the start of an epoch
TIMING = Timing(epoch=30, grace=5.0, max_skew=300.0)
FLEET = [f"h{number}" for number in range(10)]
CLOSER, RANKER = (PARTIALS, 0), (SUMS, 0)  # a stage goes by the partition that it reads
SUMMERS = [(EVENTS, shard) for shard in range(SHARDS)]


def beats(ts, hosts=FLEET):
    return [Heartbeat(float(ts), host, 100) for host in hosts]


def traced(ts, host="h1", sport=40_000):
    flow = Flow("10.0.1.2", sport, "10.0.9.7", 443)
    return [Retransmission(float(ts), host, flow, 1), Path(float(ts), host, flow, ("10.0.0.1",))]


def sampled(ts, host="h1", sport=50_000):
    flow = Flow("10.0.1.2", sport, "10.0.9.7", 443)
    return [Sample(float(ts), host, flow, (None, "10.0.0.1"), 900, 2.5, 2e-4, 1e-4, "web", flow)]


def remembered(epoch):
    return b" ".join([*epoch.memory.split()[-4:], b"%d" % (epoch.sums.evidence.epoch_start - NOW)])


def apply(table, changes):
    for key, value in changes:
        if value is None:
            table.pop(key, None)
        else:
            table[key] = value


class Stages:
    """Three partitions. Those in `stalled` get no answer; those in `behind` have more to read."""

    def __init__(self, analyzer=None):
        self.now = float(NOW)
        self.stalled, self.behind = set(), set()
        self.epochs, self.ranked, self.closed_at = [], [], {}
        self.given = {}  # each epoch's memory
        self.logs, self.tables = defaultdict(list), defaultdict(dict)
        self.analyzers = dict.fromkeys(SUMMERS, analyzer or Analyzer(None))
        self._waiting = [[], [], []]
        self._offset = 0
        self.tally = TallyStage(TIMING, self.send, Metrics())
        self.stages = {}
        for name in (CLOSER, *SUMMERS, RANKER):
            self.restart(name)

    def restart(self, name):
        table = self.tables[name]
        if name == CLOSER:
            stage = CloseStage(table, TIMING, self.send, Metrics())
        elif name == RANKER:
            stage = RankStage(table, self._publish, Metrics())
        else:
            stage = SumStage(table, name[1], lambda: self.analyzers[name], self.send)
        self.stages[name] = stage

    def read(self, name, records=None):
        """Have a stage read some records, or all. Say whether there were any."""
        stage = self.stages[name]
        unread = list(enumerate(self.logs[name][stage.offset :][:records], stage.offset))
        for offset, record in unread:
            if record is not None:  # else it has expired
                stage.read(offset, record)
        return bool(unread)

    def settle(self):
        for name, stage in self.stages.items():
            if self.read(name):
                apply(self.tables[name], stage.changes())

    def stored(self):
        return [name for table in self.tables.values() for name, _ in table]

    def send(self, topic, value, key=None, partition=0):
        self.logs[topic, partition].append(value)

    def _publish(self, epoch):
        """Stand in for the analysis, with a memory that lists the last epochs that it has seen."""
        evidence = epoch.sums.evidence
        self.epochs.append(epoch)
        self.given[evidence.epoch_start - NOW] = epoch.memory
        self.ranked.append(evidence)
        self.closed_at[evidence.epoch_start - NOW] = self.now - NOW
        return remembered(epoch)

    def put(self, events, partition=0, replayed=False):
        for value in encode_records(events):
            self.put_record(value, partition, [(REPLAY_HEADER, b"1")] * replayed)

    def put_record(self, value, partition=0, headers=(), offset=None):
        self._offset += 1
        place = {"topic": topics.PATHS, "partition": partition, "offset": offset or self._offset}
        self._waiting[partition].append(SimpleNamespace(value=value, headers=headers, **place))

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            fetched = {}
            for partition in {0, 1, 2} - self.stalled:
                records, self._waiting[partition] = self._waiting[partition], []
                through = None if partition in self.behind else self.now
                fetched[TP(topics.PATHS, partition)] = Fetched(
                    records, self.now, through, lag=int(through is None)
                )
            batch = Batch(fetched, {topics.PATHS: 3}, self.now)
            notices, mark = self.tally.read(batch)
            self.logs[CLOSER] += filter(None, [*notices, mark])
            self.settle()

    def live(self, epochs, also=lambda: ()):
        """Have the fleet report at the end of each epoch, along with the events of `also()`."""
        for _ in range(epochs):
            self.wait(29 - int(self.now) % 30)
            self.put([*beats(self.now), *also()])
            self.wait(1)

    def total(self, field):
        return sum(getattr(evidence, field) for evidence in self.ranked)

    def named(self):
        return {host for evidence in self.ranked for host in evidence.skewed_hosts}
