"""From the tally stage to the close stage: what has been read, and how far."""

import orjson

from streams.epochs.progress import Mark, Reading
from streams.epochs.window import Window
from streams.records.envelope import compress, expand, pack, unpack


def encode_mark(mark: Mark) -> bytes:
    return pack("mark", {}, compress(orjson.dumps(mark, default=tuple)))


def encode_notice(part: Window) -> bytes:
    """Tell of events that the shards already have."""
    return pack("part", part)


def decode_partial(record: bytes) -> tuple[Window | Mark, memoryview]:
    """Give a part with any events that version 1 put in it, or a mark."""
    kind, fields, body = unpack(record)
    if kind == "part":
        return Window(**fields), body
    fields = fields or orjson.loads(expand(body))  # version 1 has it all in the first line
    readings = {source: Reading(*row) for source, row in fields["readings"].items()}
    return Mark(fields["partitions"], readings, fields["rejected"], fields.get("expired", {})), body
