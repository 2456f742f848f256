"""A history made without a sink."""

from dropvote.incidents import Policy, Tracker
from sinks.history import rows
from sinks.history.batch import Batch
from sinks.history.folder import Folder
from sinks.history.reader import History
from sinks.history.tables import VERDICTS
from sinks.history.writer import Limits, Writer
from sinks.records import DAY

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
