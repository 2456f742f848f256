"""From the sum stage to the rank stage: a shard's sums for an epoch, in pieces that Kafka takes."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple
from zlib import crc32

import numpy as np
import orjson

from dropvote.analysis.paper.votes import VoteSums
from dropvote.analysis.sums import Sums
from dropvote.evidence import Evidence, Table
from streams.records.envelope import MAX_BODY_BYTES, compress, expand, pack, unpack
from streams.records.shards import Closing


class Share(NamedTuple):
    """What one shard made of an epoch."""

    sums: Sums
    events: int  # that went into them, duplicates too
    refused: list[int]  # hashes


class Piece(NamedTuple):
    closing: Closing
    shard: int
    checksum: int  # of the whole. A worker that takes over may have another topology.
    place: int
    pieces: int
    body: memoryview


def encode_share(closing: Closing, shard: int, share: Share) -> Iterator[bytes]:
    evidence, votes, topology = share.sums
    line = orjson.dumps(
        [share.events, share.refused, topology, *votes], option=orjson.OPT_SERIALIZE_NUMPY
    )
    whole = compress(line + b"\n" + evidence.table.encode())
    starts = range(0, len(whole), MAX_BODY_BYTES)
    fields = {"closing": closing, "shard": shard, "checksum": crc32(whole), "pieces": len(starts)}
    for place, start in enumerate(starts):
        yield pack("sums", fields | {"place": place}, whole[start : start + MAX_BODY_BYTES])


def decode_piece(record: bytes) -> Piece:
    _, fields, body = unpack(record)
    return Piece(**fields | {"closing": Closing.of(fields["closing"])}, body=body)


def decode_share(closing: Closing, bodies: Iterable[memoryview]) -> Share:
    stored = expand(b"".join(bodies))
    end = stored.index(b"\n")
    events, refused, topology, *votes = orjson.loads(stored[:end])
    evidence = Evidence(closing.start, closing.end, Table.decode(stored, end + 1))
    sums = Sums(evidence, VoteSums(*np.array(votes, np.int64)), topology)
    return Share(sums, events, refused)
