"""The history's tables. Each is a folder of Parquet files, one for each span of time."""

from typing import NamedTuple

from sinks.records import DAY

VERSION = 1  # of the format. Adding a column or a table does not change it.

TEXT, INTEGER, REAL, FLAG, JSON = "VARCHAR", "BIGINT", "DOUBLE", "BOOLEAN", "JSON"
TEXTS = f"{TEXT}[]"


class Table(NamedTuple):
    name: str
    span: int  # the seconds that a file covers
    key: tuple[str, ...]  # a new row replaces the one with the same values in these
    columns: dict[str, str]

    def file_start(self, moment: float) -> int:
        return int(moment // self.span * self.span)


NAME_PARTS = {
    "namespace": TEXT,
    "workload": TEXT,
    "pod": TEXT,
    "services": TEXTS,
    "uncertain": FLAG,
}

# Each batch is sorted by its key. With the host first, much of a row repeats the one before it.
VERDICTS = Table(
    "verdicts",
    600,
    ("host", "src", "dst", "dport", "sport", "epoch_start"),
    {
        "epoch_start": INTEGER,
        "epoch_end": INTEGER,
        "host": TEXT,
        "src": TEXT,
        "sport": "INTEGER",
        "dst": TEXT,
        "dport": "INTEGER",
        "wire_dst": TEXT,
        "service": TEXT,
        "retransmissions": INTEGER,
        "stalled": FLAG,
        "syn_retries": INTEGER,
        "noise": FLAG,
        "reason": TEXT,
        "cause": TEXT,
        "subject": JSON,
        "subject_name": TEXT,
        "link_from": TEXT,
        "link_to": TEXT,
        "candidates": 'STRUCT("from" VARCHAR, "to" VARCHAR)[]',
        "switch": TEXT,
        "path": TEXTS,
        "first_hop": TEXT,  # where it is not `host`. These two spare a search from reading paths
        "last_hop": TEXT,
        **{f"{end}_{part}": kind for end in ("src", "dst") for part, kind in NAME_PARTS.items()},
        "other": JSON,
    },
)
EPOCHS = Table("epochs", DAY, ("epoch_start",), {"epoch_start": INTEGER, "summary": JSON})
FAULTS = Table(
    "faults",
    DAY,
    ("epoch_start", "rank"),
    {
        "epoch_start": INTEGER,
        "rank": INTEGER,
        "epoch_end": INTEGER,
        "cause": TEXT,
        "kind": TEXT,
        "place": TEXT,
        "members": TEXTS,
        "tier": TEXT,
        "flows": INTEGER,
        "retransmissions": INTEGER,
        "drop_rate": REAL,
        "fault": JSON,
    },
)
INCIDENTS = Table(
    "incidents",
    DAY,
    ("id",),
    {
        "id": TEXT,
        "status": TEXT,
        "resolution": TEXT,
        "joined": TEXT,
        "severity": TEXT,
        "start": REAL,
        "last_blamed": REAL,
        "cause": TEXT,
        "kind": TEXT,
        "place": TEXT,
        "members": TEXTS,
        "flows": INTEGER,
        "incident": JSON,
    },
)
# When each agent was reporting, and when its host was sending. No search can clear the
# network without them.
AGENTS = Table(
    "agents",
    DAY,
    ("host", "sending", "start"),
    {"host": TEXT, "sending": FLAG, "start": INTEGER, "end": INTEGER, "sees_syns": FLAG},
)

# These three follow from the verdicts, and spare a search or a report from reading them all.
LABELS = Table("labels", DAY, ("kind", "label"), {"kind": TEXT, "label": TEXT, "folded": TEXT})
# `start` is that of the file of verdicts.
COUNTS = Table(
    "counts",
    DAY,
    ("start", "epoch_start"),
    dict.fromkeys(("start", "epoch_start", "verdicts"), INTEGER),
)
HARM = Table(
    "harm",
    DAY,
    ("start", "kind", "name"),
    {
        "start": INTEGER,
        "kind": TEXT,
        "name": TEXT,
        "first": INTEGER,
        "last": INTEGER,
        "flows": INTEGER,
        "retransmissions": INTEGER,
        "stalled": INTEGER,
    },
)
# The kinds of label. The parts of a name in Kubernetes are kinds too: see `words_of`.
DEVICE, ADDRESS, SERVICE, WORKLOAD = "device", "address", "service", "workload"

TABLES = (VERDICTS, EPOCHS, FAULTS, INCIDENTS, AGENTS, LABELS, COUNTS, HARM)
