"""A record is a line of JSON, `{"v":2,"KIND":{...}}`, and may have a compressed body after it."""

from typing import Any

import orjson
from cramjam import DecompressionError, zstd

from dropvote.errors import UserError

VERSION = 2
MAX_BODY_BYTES = 700_000  # with any first line, inside a broker's default limit of 1 MB


def pack(kind: str, fields: object, body: bytes = b"") -> bytes:
    return orjson.dumps({"v": VERSION, kind: fields}) + b"\n" + body


def unpack(record: bytes) -> tuple[str, Any, memoryview]:
    """Give the kind, the fields and the body. Raises UserError for a newer format."""
    end = record.find(b"\n")
    header = orjson.loads(record[:end] if end >= 0 else record)
    check_version(header.pop("v"), "A record of the stream's own")
    ((kind, fields),) = header.items()
    return kind, fields, memoryview(record)[end + 1 if end >= 0 else len(record) :]


def check_version(version: object, what: str) -> None:
    if version not in range(1, VERSION + 1):
        raise UserError(
            f"{what} has format version {version!r}, and this release reads up to "
            f"{VERSION}. Run the release that wrote it, or a newer one."
        )


def compress(data: bytes) -> bytes:
    return bytes(zstd.compress(data, level=1))


def expand(body: bytes | memoryview) -> bytes:
    try:
        return bytes(zstd.decompress(body))
    except DecompressionError as error:
        raise ValueError(str(error)) from None
