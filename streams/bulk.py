"""Decoding many records at once, in less than half the time that the codec takes.

msgspec checks the codec's rules as it parses. It is trusted only with events that are valid, have
no unknown field and spell their addresses canonically. The codec reads all others, and gives
the reasons.
"""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Annotated, Any, Literal

from msgspec import Meta, MsgspecError, Struct, json
from msgspec.structs import astuple

from dropvote import limits
from dropvote.codec import Rejected, are_canonical, decode_record
from dropvote.events import Event, Flow, Heartbeat, Path, Retransmission, SlowPath

_GROUP_BYTES = 64_000  # small enough to stay in the CPU's cache, and to read twice for a bad line

_new = tuple.__new__  # skips a named tuple's Python-level constructor

_Port = Annotated[int, Meta(ge=0, le=65535)]
_Service = Annotated[str, Meta(min_length=1, max_length=limits.MAX_SERVICE_LENGTH)]


class _Flow(Struct, forbid_unknown_fields=True, gc=False):
    src: str
    sport: _Port
    dst: str
    dport: _Port


class _Heartbeat(Struct, tag="heartbeat", forbid_unknown_fields=True, gc=False):
    v: Literal[1]
    ts: Annotated[float, Meta(ge=0, lt=limits.MAX_TIMESTAMP)]
    host: Annotated[str, Meta(min_length=1, max_length=limits.MAX_NAME_LENGTH)]
    segments: Annotated[int, Meta(ge=0, le=limits.MAX_COUNT)] | None = None


class _Retransmission(_Heartbeat, tag="retransmission", kw_only=True):
    flow: _Flow
    count: Annotated[int, Meta(ge=1, le=limits.MAX_COUNT)]
    service: _Service | None = None


class _Path(_Heartbeat, tag="path", kw_only=True):
    flow: _Flow
    hops: Annotated[tuple[str | None, ...], Meta(max_length=limits.MAX_HOPS)]
    service: _Service | None = None
    wire: _Flow | None = None
    uncertain: bool = False


class _SlowPath(_Path, tag="slow_path", kw_only=True):
    rtt: Annotated[float, Meta(ge=0, lt=limits.MAX_RTT)]


_decode = json.Decoder(_Heartbeat | _Retransmission | _Path | _SlowPath).decode


def _decode_plain(records: Sequence[Any]) -> list[Event] | None:
    """Give None, or raise, unless every line is an event of the plain kind."""
    lines = b"\n".join(map(bytes.removesuffix, records, repeat(b"\n"))).split(b"\n")
    if max(map(len, lines)) > limits.MAX_EVENT_BYTES:
        return None
    events: list[Event] = []
    addresses: list[str | None] = []
    for row in map(_decode, lines):
        kind = type(row)
        if kind is _Heartbeat:
            events.append(_new(Heartbeat, (row.ts, row.host, row.segments)))
            continue
        flow = _new(Flow, astuple(row.flow))
        addresses += flow[::2]
        if kind is _Retransmission:
            report = (row.ts, row.host, flow, row.count, row.segments, row.service)
            events.append(Retransmission(*report))
            continue
        hops, wire = row.hops, row.wire
        if hops and hops[-1] is None:
            return None
        addresses += hops
        if wire is not None:
            wire = _new(Flow, astuple(wire))
            addresses += wire[::2]
        if kind is _Path:
            path = (row.ts, row.host, flow, hops, row.service, wire, row.uncertain)
            events.append(_new(Path, path))
        else:
            slow = (row.ts, row.host, flow, hops, row.rtt, row.service, wire, row.uncertain)
            events.append(_new(SlowPath, slow))
    return events if are_canonical(set(addresses) - {None}) else None


def _decode_group(
    records: Sequence[bytes | None], first: int
) -> tuple[list[Event], dict[int, list[Rejected]]]:
    try:
        # A record that is too big ends its group, so only the last can be.
        if len(records[-1] or b"") <= limits.MAX_RECORD_BYTES and (plain := _decode_plain(records)):
            return plain, {}
    except (MsgspecError, RecursionError, TypeError, ValueError):
        pass
    decoded = list(enumerate(map(decode_record, records), first))
    events = [event for _, (good, _) in decoded for event in good]
    return events, {index: bad for index, (_, bad) in decoded if bad}


def decode_records(
    records: Sequence[bytes | None],
) -> Iterator[tuple[list[Event], dict[int, list[Rejected]]]]:
    """Yield the events of a few records at a time, and the bad lines by their record's index."""
    first = size = 0
    for end, record in enumerate(records, 1):
        size += len(record or b"")
        if size >= _GROUP_BYTES or end == len(records):
            yield _decode_group(records[first:end], first)
            first, size = end, 0
