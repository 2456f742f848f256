"""Events to and from JSON Lines, and the Kafka records that hold those."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import orjson

from dropvote import limits
from dropvote.events import TYPES, Event, Flow
from dropvote.fields import fields_of
from dropvote.validation import VERSION
from dropvote.validation import BadEvent as BadEvent
from dropvote.validation import decode_event as decode_event

REPLAY_HEADER = "dropvote-replay"  # on a Kafka record: its events are old on purpose


class Rejected(NamedTuple):
    """A line of a record that could not be decoded."""

    line: bytes
    reason: str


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


_KEYS = {kind: [(field.key, field.default) for field in fields_of(kind)] for kind in TYPES}


def encode_event(event: Event) -> bytes:
    """Write one line, with no line ending and without the optional fields that are unset."""
    data: dict[str, Any] = {"v": VERSION, "type": TYPES[type(event)]}
    for (key, default), value in zip(_KEYS[type(event)], event, strict=True):
        if value is not default and value is not None:
            data[key] = flow_to_json(value) if type(value) is Flow else value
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
