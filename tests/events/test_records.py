"""Reading many records into a table agrees with reading each line alone."""

from collections import Counter

import orjson
import pytest

from dropvote.codec import decode_record
from dropvote.evidence import records
from dropvote.evidence.columns import tabulate
from dropvote.evidence.records import Lines

FLOW = {"src": "10.0.1.2", "sport": 1, "dst": "fd00::7", "dport": 443}
COMMON = {"v": 1, "ts": 5, "host": "h1"}
PATH = COMMON | {"type": "path", "flow": FLOW, "hops": ["10.0.0.1", None, "10.0.0.3"]}
REPORT = COMMON | {"type": "retransmission", "flow": FLOW, "count": 2, "spurious": 2}
USUAL = [
    PATH | {"wire": FLOW | {"dst": "10.0.9.9"}, "service": "wéb", "uncertain": True},
    PATH | {"hops": [], "from_a_later_release": [1]},
    PATH | {"type": "slow_path", "rtt": 0.2},
    PATH | {"type": "sample", "segments": 9, "weight": 2, "rtt": 0.2, "min_rtt": 0.1},
    REPORT,
    COMMON | {"type": "heartbeat"},
]
ODD = [
    PATH | {"hops": ["10.0.0.1", None]},
    PATH | {"hops": [None]},
    PATH | {"hops": ["10.0.0.1"] * 33},
    PATH | {"hops": ["10.0.0.1\0"]},
    PATH | {"hops": [""]},
    PATH | {"flow": FLOW | {"dst": "FD00:0::7"}},
    PATH | {"flow": FLOW | {"src": "h" * 5_000}},
    PATH | {"wire": FLOW | {"src": "nowhere"}},
    PATH | {"padding": "x" * 8_192},
    PATH | {"deep": [[[[[[[[1]]]]]]]]},
    PATH | {"wide": [[]] * 9},
    REPORT | {"spurious": 3},
    REPORT | {"count": 0},
]
GOOD = b"\n".join(map(orjson.dumps, USUAL))
BROKEN = [None, b"", b"\n", b" ", b"\xff", GOOD + b"\r\n\n", GOOD.replace(b"\n", b""), GOOD * 1_500]


def read(*some):
    lines = Lines()
    for record in some:
        lines.add(record)
    return lines.table()


@pytest.mark.parametrize(
    "odd", [GOOD + b"\n" + orjson.dumps(line) for line in ODD] + BROKEN, ids=lambda _: ""
)
def test_an_odd_record_is_read_as_it_would_be_alone(odd):
    table, rejected = read(GOOD, odd, GOOD)
    (good, _), (events, bad) = decode_record(GOOD), decode_record(odd)
    assert Counter(table) == Counter(tabulate(good + events + good))
    assert rejected == ({1: bad} if bad else {})


def test_usual_lines_are_not_decoded_one_by_one(monkeypatch):
    monkeypatch.delattr(records, "decode_record")
    assert read(GOOD + b"\n") == (tabulate(decode_record(GOOD)[0]), {})
