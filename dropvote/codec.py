"""Events to and from JSON Lines. streams/bulk.py repeats the rules of a valid event."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import orjson

from dropvote import limits
from dropvote.addresses import canonical_address
from dropvote.events import Event, Flow, Heartbeat, Hops, Path, Retransmission, Sample, SlowPath

VERSION = 1
REPLAY_HEADER = "dropvote-replay"  # on a Kafka record: its events are old on purpose

_new = tuple.__new__  # skips a named tuple's Python-level constructor
_addresses: dict[str, str] = {}
_MAX_CACHED_ADDRESSES = 500_000


class BadEvent(ValueError):
    """A line that is no valid event. The message is the reason."""


class Rejected(NamedTuple):
    """A line of a record that could not be decoded."""

    line: bytes
    reason: str


def _bad(field: str, value: object, wanted: str) -> BadEvent:
    if value is None:
        return BadEvent(f'"{field}" is missing; it must be {wanted}')
    return BadEvent(f'"{field}" is {repr(value)[:60]}; it must be {wanted}')


def _address(field: str, value: object) -> str:
    if type(value) is not str:
        raise _bad(field, value, "an IP address")
    known = _addresses.get(value)
    if known is None:
        try:
            known = canonical_address(value)
        except ValueError:
            raise _bad(field, value, "an IP address") from None
        if len(_addresses) >= _MAX_CACHED_ADDRESSES:
            _addresses.clear()
        _addresses[known] = known
    return known


def are_canonical(addresses: set[Any]) -> bool:
    """Say whether each is an address in its one spelling. Raises BadEvent for what is none."""
    return all(_address("", value) == value for value in addresses.difference(_addresses))


def _flow(field: str, value: Any) -> Flow:
    if type(value) is not dict:
        raise _bad(field, value, "an object with src, sport, dst and dport")
    sport, dport = value.get("sport"), value.get("dport")
    if type(sport) is not int or not 0 <= sport <= 65535:
        raise _bad(field + ".sport", sport, "a port from 0 to 65535")
    if type(dport) is not int or not 0 <= dport <= 65535:
        raise _bad(field + ".dport", dport, "a port from 0 to 65535")
    try:
        src, dst = _addresses[value["src"]], _addresses[value["dst"]]
    except (KeyError, TypeError):
        src = _address(field + ".src", value.get("src"))
        dst = _address(field + ".dst", value.get("dst"))
    return _new(Flow, (src, sport, dst, dport))


def _hops(value: Any) -> Hops:
    if type(value) is not list:
        raise _bad("hops", value, "a list of addresses and nulls")
    if len(value) > limits.MAX_HOPS:
        raise BadEvent(f'"hops" has {len(value)} entries; the limit is {limits.MAX_HOPS}')
    try:
        return tuple([_addresses[hop] for hop in value])
    except (KeyError, TypeError):
        hops = [None if hop is None else _address("hops", hop) for hop in value]
        while hops and hops[-1] is None:
            hops.pop()
        return tuple(hops)


def _seconds(field: str, value: Any) -> float | None:
    if value is None:
        return None
    if type(value) not in (float, int) or not 0 <= value < limits.MAX_RTT:
        raise _bad(field, value, "a round-trip time in seconds")
    return float(value)


def _depth(value: object, left: int) -> bool:
    """Say whether `value` nests no deeper than `left`."""
    if isinstance(value, dict):
        value = list(value.values())
    if not isinstance(value, list):
        return True
    return left > 0 and all(_depth(item, left - 1) for item in value)


def decode_event(line: bytes) -> Event:
    """Read one line. Unknown fields are ignored. Raises BadEvent."""
    if len(line) > limits.MAX_EVENT_BYTES:
        raise BadEvent(f"the event has {len(line)} bytes; the limit is {limits.MAX_EVENT_BYTES}")
    try:
        data = orjson.loads(line)
    except orjson.JSONDecodeError as error:
        raise BadEvent(f"not JSON: {error.msg} at column {error.colno}") from None
    if type(data) is not dict:
        raise BadEvent("an event must be a JSON object")
    brackets = line.count(b"{") + line.count(b"[")
    if brackets > limits.MAX_NESTING and not _depth(data, limits.MAX_NESTING):
        raise BadEvent(f"the event nests deeper than the limit of {limits.MAX_NESTING}")
    get = data.get
    version, kind, ts, host = get("v"), get("type"), get("ts"), get("host")
    if version != VERSION or version is True:
        raise _bad("v", version, f"{VERSION}, the format version that this release reads")
    if kind not in ("retransmission", "path", "heartbeat", "slow_path", "sample"):
        raise _bad("type", kind, "retransmission, path, slow_path, sample or heartbeat")
    if (type(ts) is not float and type(ts) is not int) or not 0 <= ts < limits.MAX_TIMESTAMP:
        raise _bad("ts", ts, "Unix time in seconds")
    ts += 0.0
    if type(host) is not str or not 0 < len(host) <= limits.MAX_NAME_LENGTH:
        raise _bad("host", host, f"a name of 1 to {limits.MAX_NAME_LENGTH} characters")
    segments = get("segments")
    if segments is not None and (
        type(segments) is not int or not 0 <= segments <= limits.MAX_COUNT
    ):
        raise _bad("segments", segments, f"a whole number from 0 to {limits.MAX_COUNT}")
    if kind == "heartbeat":
        return _new(Heartbeat, (ts, host, segments))

    flow, service = _flow("flow", get("flow")), get("service")
    if service is not None and (
        type(service) is not str or not 0 < len(service) <= limits.MAX_SERVICE_LENGTH
    ):
        raise _bad("service", service, f"a name of 1 to {limits.MAX_SERVICE_LENGTH} characters")
    if kind == "retransmission":
        count = get("count")
        if type(count) is not int or not 0 < count <= limits.MAX_COUNT:
            raise _bad("count", count, f"a whole number from 1 to {limits.MAX_COUNT}")
        spurious = get("spurious")
        if spurious is not None and (type(spurious) is not int or not 0 <= spurious <= count):
            raise _bad("spurious", spurious, f"a whole number from 0 to the count, {count}")
        delays = _seconds("rtt", get("rtt")), _seconds("min_rtt", get("min_rtt"))
        return _new(Retransmission, (ts, host, flow, count, segments, service, spurious, *delays))

    hops, wire, uncertain = _hops(get("hops")), get("wire"), get("uncertain", False)
    if wire is not None:
        wire = _flow("wire", wire)
    if type(uncertain) is not bool:
        raise _bad("uncertain", uncertain, "true or false")
    if kind == "path":
        return _new(Path, (ts, host, flow, hops, service, wire, uncertain))
    rtt = _seconds("rtt", get("rtt"))
    if kind == "slow_path":
        if rtt is None:
            raise _bad("rtt", rtt, "a round-trip time in seconds")
        return _new(SlowPath, (ts, host, flow, hops, rtt, service, wire, uncertain))
    if segments is None:
        raise _bad("segments", segments, f"a whole number from 0 to {limits.MAX_COUNT}")
    weight: Any = get("weight")
    if type(weight) not in (float, int) or not 1 <= weight <= limits.MAX_WEIGHT:
        raise _bad("weight", weight, f"a number from 1 to {limits.MAX_WEIGHT}")
    measured = (segments, weight + 0.0, rtt, _seconds("min_rtt", get("min_rtt")))
    return _new(Sample, (ts, host, flow, hops, *measured, service, wire, uncertain))


def decode_record(record: bytes | None) -> tuple[list[Event], list[Rejected]]:
    """Read a Kafka record. A bad line costs only itself. Never raises."""
    if not record or record.isspace():
        return [], [Rejected(b"", "the record is empty")]
    if len(record) > limits.MAX_RECORD_BYTES:
        reason = f"the record has {len(record)} bytes; the limit is {limits.MAX_RECORD_BYTES}"
        return [], [Rejected(record, reason)]
    events: list[Event] = []
    rejected: list[Rejected] = []
    for line in record.split(b"\n"):
        if line:
            try:
                events.append(decode_event(line))
            except BadEvent as error:
                if not line.isspace():
                    rejected.append(Rejected(line, str(error)))
    return events, rejected


def flow_to_json(flow: Flow) -> dict[str, Any]:
    return {"src": flow[0], "sport": flow[1], "dst": flow[2], "dport": flow[3]}


_TYPES = {
    Retransmission: "retransmission",
    Path: "path",
    SlowPath: "slow_path",
    Sample: "sample",
    Heartbeat: "heartbeat",
}


def encode_event(event: Event) -> bytes:
    """Write one line, with no line ending and without the optional fields that are unset."""
    data: dict[str, Any] = {"v": VERSION, "type": _TYPES[type(event)]}
    for field, value in zip(event._fields, event, strict=True):
        if type(value) is Flow:
            data[field] = flow_to_json(value)
        elif value is not None and value is not False:
            data["count" if field == "retransmitted" else field] = value
    return orjson.dumps(data)


def encode_records(events: Iterable[Event], max_bytes: int = 256_000) -> Iterator[bytes]:
    """Pack events into as few records as fit in `max_bytes` each."""
    lines: list[bytes] = []
    size = 0
    for line in map(encode_event, events):
        if lines and size + len(line) > max_bytes:
            yield b"\n".join(lines)
            lines, size = [], 0
        lines.append(line)
        size += len(line) + 1
    if lines:
        yield b"\n".join(lines)
