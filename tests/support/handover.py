"""A stream that is stopped with work in every stage, and carried on by another release.

These run on an earlier release's code too, so they take and give only plain data.
"""

from types import SimpleNamespace

from dropvote.analysis import Analyzer
from dropvote.kafka import topics
from dropvote.topology import load_topology
from streams.metrics import Metrics
from streams.publish import Publisher
from tests.support.stages import RANKER, SUMMERS, TIMING, Stages, apply


class _Stream(Stages):
    """The stages with the real analysis. Those in `held` read nothing."""

    def __init__(self, topology_file):
        analyzer, self.held = Analyzer(load_topology(topology_file)), set()
        analyzers = SimpleNamespace(current=lambda: analyzer)
        self._publish = Publisher(analyzers, TIMING.grace, self, Metrics()).publish
        super().__init__(analyzer)

    def read(self, name, records=None):
        return name not in self.held and super().read(name, records)

    def report(self, records):
        """Read an epoch's records in its last second."""
        self.wait(29 - int(self.now) % 30)
        for record in records:
            self.put_record(record)
        self.wait(1)

    def results(self):
        return self.logs[topics.RANKINGS, 0], self.logs[topics.VERDICTS, 0]


def begin(topology_file, epochs):
    """Read four epochs, and give what Kafka then holds.

    The first is done. The second is ranked, but its verdicts are still arrays. The third is summed
    and not ranked. The fourth is open, with half of its records read.
    """
    stream = _Stream(topology_file)
    stream.report(epochs[0])
    stream.report(epochs[1])
    stream.held = {RANKER}
    stream.report(epochs[2])
    stream.report(epochs[3][::2])
    stream.held = set()
    stream.read(RANKER, len(SUMMERS))
    apply(stream.tables[RANKER], stream.stages[RANKER].changes())
    assert len(stream.results()[0]) == 2
    return stream.now, dict(stream.logs), dict(stream.tables)


def carry_on(topology_file, epochs, kafka):
    """Take over from `begin`, read the rest, and give all rankings and verdicts."""
    stream = _Stream(topology_file)
    stream.now, logs, tables = kafka
    stream.logs.update(logs)
    stream.tables.update(tables)
    for name in stream.stages:
        stream.restart(name)
    for record in epochs[3][1::2]:
        stream.put_record(record)
    stream.wait(29)
    return stream.results()
