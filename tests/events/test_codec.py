import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dropvote import limits
from dropvote.codec import BadEvent, decode_event, decode_record, encode_event, encode_records
from dropvote.events import Flow, Heartbeat, Path, Retransmission, Sample, SlowPath

FLOW = Flow("10.0.1.2", 40_000, "10.0.9.7", 443)
_HEAD = b'"ts":1790000012.5,"host":"h1"'
_FLOW = b'"flow":{"src":"10.0.1.2","sport":40000,"dst":"10.0.9.7","dport":443}'
VERSION_1 = {
    b'{"v":1,"type":"retransmission",%s,%s,"count":3,"segments":120}': Retransmission(
        1790000012.5, "h1", FLOW, 3, 120
    ),
    b'{"v":1,"type":"path",%s,%s,"hops":["10.0.0.1",null,"10.0.0.9"]}': Path(
        1790000012.5, "h1", FLOW, ("10.0.0.1", None, "10.0.0.9")
    ),
    b'{"v":1,"type":"slow_path",%s,%s,"hops":[],"rtt":0.2,"uncertain":true}': SlowPath(
        1790000012.5, "h1", FLOW, (), 0.2, uncertain=True
    ),
    b'{"v":1,"type":"sample",%s,%s,"hops":["10.0.0.1"],"segments":9,"weight":2.5}': Sample(
        1790000012.5, "h1", FLOW, ("10.0.0.1",), 9, 2.5
    ),
}
LINES = {line % (_HEAD, _FLOW): event for line, event in VERSION_1.items()}
LINES[b'{"v":1,"type":"heartbeat",%s,"segments":0}' % _HEAD] = Heartbeat(1790000012.5, "h1", 0)
REPORT, PATH, SLOW, SAMPLE, BEAT = LINES


def changed(line, **fields):
    return orjson.dumps(orjson.loads(line) | fields)


@pytest.mark.parametrize(("line", "event"), LINES.items())
def test_version_1_is_read_and_written(line, event):
    assert decode_event(line) == event
    assert type(decode_event(line)) is type(event)
    assert encode_event(event) == line


def test_false_is_written_where_absent_means_unknown():
    event = LINES[REPORT]._replace(stalled=False, unanswered=False, timeouts=0)
    assert encode_event(event) == changed(REPORT, stalled=False, timeouts=0)
    assert decode_event(encode_event(event)) == event


def test_unknown_fields_are_ignored():
    assert decode_event(changed(BEAT, rack={"row": [1, 2]}, note="[" * 50)) == LINES[BEAT]


def test_addresses_get_one_spelling_and_trailing_silence_is_dropped():
    flow = {"src": "::ffff:10.0.1.2", "sport": 1, "dst": "2001:DB8:0::1", "dport": 2}
    hops = ["FE80::1%eth0", None, None]
    path = decode_event(changed(PATH, flow=flow, hops=hops))
    assert (path.flow, path.hops) == (("10.0.1.2", 1, "2001:db8::1", 2), ("fe80::1",))


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (b"{", "not JSON"),
        (b"\xff", "not JSON"),
        (b"[1]", "JSON object"),
        (BEAT + BEAT, "not JSON"),
        (BEAT.replace(b"h1", b"\\ud800"), "not JSON"),
        (BEAT.replace(b"h1", b"h\t1"), "not JSON"),
        (BEAT + b" " * limits.MAX_EVENT_BYTES, "the limit is 8192"),
        (changed(BEAT, v=2), '"v" is 2'),
        (changed(BEAT, v=True), '"v" is True'),
        (changed(BEAT, type=["path"]), '"type"'),
        (changed(BEAT, ts=None), '"ts" is missing'),
        (changed(BEAT, ts=1790000012500), "Unix time in seconds"),
        (changed(BEAT, host="h" * 254), "1 to 253 characters"),
        (changed(BEAT, segments=-1), '"segments" is -1'),
        (changed(BEAT, deep=[[[[[[[[1]]]]]]]]), "nests deeper"),
        (changed(BEAT, note="x" * limits.MAX_EVENT_BYTES), "the limit is 8192"),
        (changed(REPORT, count=0), '"count" is 0'),
        (changed(REPORT, count=True), '"count" is True'),
        (changed(REPORT, service=""), '"service"'),
        (changed(REPORT, flow=[]), '"flow"'),
        (REPORT.replace(b"40000", b"70000"), '"flow.sport" is 70000'),
        (REPORT.replace(b"10.0.9.7", b"db.example"), '"flow.dst"'),
        (changed(PATH, hops=["10.0.0.1"] * 33), "the limit is 32"),
        (changed(PATH, hops=[["10.0.0.1"]]), '"hops"'),
        (changed(PATH, uncertain="yes"), '"uncertain"'),
        (changed(SLOW, rtt="slow"), '"rtt"'),
        (changed(PATH, hops=["10.0.0.1", ""]), '"hops" is'),
        (changed(PATH, wire={"src": "::1"}), '"wire.sport" is missing'),
        (changed(REPORT, spurious=4), '"spurious" is 4'),
        (changed(REPORT, icmp="other"), "must be no_route, no_host, prohibited or too_big"),
        (changed(REPORT, icmp_from="leaf1"), "\"icmp_from\" is 'leaf1'; it must be an IP address"),
        (changed(REPORT, stalled=1), '"stalled" is 1; it must be true or false'),
        (changed(SAMPLE, weight=0.5), '"weight" is 0.5'),
        (changed(SAMPLE, segments=None), '"segments" is missing'),
        (b'{"v":1}', '"type" is missing'),
        (b'{"v":2,"type":"other"}', '"v" is 2'),
        (b"[" * 5_000, "nests deeper"),
        (BEAT.replace(b"h1", b"h\xff"), "not JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_event_is_rejected_with_its_field_and_the_rule(line, reason):
    with pytest.raises(BadEvent, match=reason):
        decode_event(line)


def test_a_bad_line_costs_a_record_only_itself():
    events, rejected = decode_record(b"\r\n".join([REPORT, b"", b"oops", BEAT, b""]))
    assert events == [LINES[REPORT], LINES[BEAT]]
    assert [line for line, _ in rejected] == [b"oops\r"]


@pytest.mark.parametrize("record", [None, b"", b" \n", (BEAT + b"\n") * 20_000], ids=range(4))
def test_an_empty_or_oversized_record_is_rejected_whole(record):
    events, rejected = decode_record(record)
    assert (events, len(rejected)) == ([], 1)


def test_events_are_packed_into_records_of_bounded_size():
    events = list(LINES.values()) * 10
    records = list(encode_records(events, max_bytes=500))
    assert max(map(len, records)) <= 500
    assert [event for record in records for event in decode_record(record)[0]] == events


scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.text()
values = st.recursive(scalars, lambda inner: st.lists(inner, max_size=3), max_leaves=4)
fields = "v type ts host flow count segments hops service wire uncertain rtt spurious weight"


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.sampled_from(list(LINES)), st.sampled_from(fields.split()), values)
def test_any_value_in_any_field_is_rejected_or_survives_a_round_trip(line, field, value):
    events, rejected = decode_record(changed(line, **{field: value}))
    assert len(events) + len(rejected) == 1
    assert [decode_event(encode_event(event)) for event in events] == events
