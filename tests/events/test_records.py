"""Reading many records into a table agrees with reading each line alone."""

from collections import Counter

import orjson
import pytest

from dropvote.codec import decode_record
from dropvote.evidence import records
from dropvote.evidence.columns import tabulate
from dropvote.evidence.numbering import AddressBook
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
    REPORT | {"stalled": False, "unanswered": True, "icmp": "too_big", "icmp_from": "10.0.0.3"},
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
    REPORT | {"icmp_from": "FD00:0::7"},
    REPORT | {"icmp_from": "nowhere"},
]
GOOD = b"\n".join(map(orjson.dumps, USUAL))
BEAT = orjson.dumps(USUAL[-1])
BROKEN = [b"", b"\n", b" ", b"\xff", GOOD + b"\r\n\n", GOOD.replace(b"\n", b""), GOOD * 1_500]
BROKEN += [
    b"\n".join([GOOD] * 1_500),
    BEAT.replace(b",", b",\n", 1) + BEAT,  # two events on two lines, but not one on each
    BEAT[:-1] + b',"a":{}\n}' + BEAT,
    BEAT[:-1] + b',"a":\n{}}' + BEAT,
]


def read(*some, book=None):
    lines = Lines(AddressBook() if book is None else book)
    list(lines.add(some))
    return lines.table()


@pytest.mark.parametrize(
    "odd", [GOOD + b"\n" + orjson.dumps(line) for line in ODD] + BROKEN, ids=lambda _: ""
)
def test_an_odd_record_is_read_as_it_would_be_alone(odd):
    table, rejected = read(GOOD, odd, GOOD)
    (good, _), (events, bad) = decode_record(GOOD), decode_record(odd)
    assert Counter(table.rows()) == Counter(tabulate(good + events + good).rows())
    assert rejected == ({1: bad} if bad else {})


def test_usual_lines_are_not_decoded_one_by_one(monkeypatch):
    monkeypatch.delattr(records, "decode_record")
    assert read(GOOD + b"\n") == (tabulate(decode_record(GOOD)[0]), {})


def test_a_doubtful_line_sends_only_those_near_it_the_slow_way(monkeypatch):
    slow = []
    monkeypatch.setattr(records, "decode_record", lambda r: slow.append(r) or decode_record(r))
    odd = orjson.dumps(PATH | {"hops": ["nowhere"]})
    table, rejected = read(*[GOOD] * 1_000, odd, *[GOOD] * 1_000)
    assert Counter(table) == Counter(list(read(GOOD)[0]) * 2_000)
    assert list(rejected) == [1_000]
    assert len(slow) < 200


def test_a_book_serves_many_tables_and_keeps_no_bad_address():
    book = AddressBook()
    for line in [*ODD, *ODD]:
        record = orjson.dumps(line)
        assert read(GOOD, record, book=book) == read(GOOD, record)
    assert sorted(book.texts()) == ["10.0.0.1", "10.0.0.3", "10.0.1.2", "10.0.9.9", "fd00::7"]
