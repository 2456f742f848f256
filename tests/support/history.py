"""A history made without a sink."""

from dropvote.incidents import Policy, Tracker
from dropvote.lab.clos import Clos, Shape
from sinks.history import rows
from sinks.history.batch import Batch
from sinks.history.folder import Folder
from sinks.history.reader import History
from sinks.history.tables import VERDICTS
from sinks.history.writer import Limits, Writer
from sinks.records import DAY
from tests.support.sink import fault, repaired, verdict, with_faults

LIMITS = Limits(30 * DAY, 10**12)


def batch_of(results, topology=None):
    """Give the rows of verdicts and rankings, with the incidents that the rankings open."""
    batch, tracker = Batch(), Tracker(Policy())
    for result in results:
        if result["type"] == "verdict":
            batch.add_verdict(result)
        else:
            batch.add_ranking(result, topology)
            for incident in [*tracker.add(result, topology), *tracker.incidents[:20]]:
                batch.add_incident(incident)
    return batch


def write_history(directory, results, topology=None, limits=LIMITS):
    writer = Writer(Folder(directory), None, limits)
    writer.write(batch_of(results, topology), {})
    return History.open(directory)


def stored_verdicts(history):
    with history.reading() as reading:
        found = reading.scan(history.folder.files(VERDICTS), "FROM read_parquet($files)")
        assert not reading.unreadable
    return list(map(rows.verdict_of, found))


def eventful_history(directory, start):
    """Give 200 epochs, less 20 in which nothing was ranked. One cable fails twice."""
    evil = "=$<b[red]\x1b$"
    lasting = [
        (range(10, 30), "loss", "agg1>tor2", 60),
        (range(100, 104), "loss", "tor2>agg1", 60),
        (range(130, 135), "down", "switch agg2", 100),
        (range(197, 200), "loss", f"{evil}>tor1", 10),
    ]
    names = {"src_name": "checkout", "dst_name": "orders"}
    names = {end: {"namespace": "shop", "workload": w, "pod": f"{w}-1"} for end, w in names.items()}
    results = []
    for n in (*range(50), *range(70, 200)):
        faults = [fault(cause, at, flows=flows) for span, cause, at, flows in lasting if n in span]
        over = [repaired(at) for span, _, at, _ in lasting if 0 <= n - span.stop < 20]
        period = {"epoch_start": start + 30 * n, "epoch_end": start + 30 * n + 30}
        results.append(verdict(service="storage", noise=n not in lasting[0][0], **names) | period)
        results.append(with_faults(n, *faults, recoveries=over, start=start, flows=1))
    return write_history(directory, results, Clos(Shape(), 200).topology())
