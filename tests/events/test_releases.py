"""Agents of any release may publish side by side, to a stream of any release."""

import orjson
import pytest

from dropvote import events
from dropvote.codec import decode_record, encode_event
from dropvote.fields import fields_of
from tests.support import release
from tests.support.old_codec import read_and_write

FLOW = events.Flow("10.0.1.2", 40_000, "10.0.9.7", 443)
VALUES = {"ts": 1_790_000_011.5, "flow": FLOW, "wire": FLOW._replace(dst="10.0.9.8")}
VALUES |= {"hops": ("10.0.1.1", None, "10.0.9.1"), "host": "h1", "service": "web"}


def with_every_field(kind):
    def value(field):
        if field.among or field.address:
            return field.among[0] if field.among else "10.0.1.1"
        return VALUES.get(field.name, True if field.rule == "true or false" else 1)

    return kind(*map(value, fields_of(kind)))


@pytest.mark.parametrize("commit", [release.FIRST, release.PREVIOUS])
def test_a_release_reads_todays_events_and_today_reads_its(commit, tmp_path):
    # The first release does not read the topic of samples.
    kinds = [kind for kind in events.TYPES if (kind, commit) != (events.Sample, release.FIRST)]
    sent = list(map(with_every_field, kinds))
    record = b"\n".join(map(encode_event, sent))
    echoed, known, rejected = release.call(release.unpack(commit, tmp_path), read_and_write, record)
    assert rejected == []
    assert len(orjson.loads(echoed.splitlines()[0])) < len(orjson.loads(record.splitlines()[0]))
    expected = [type(event)(*event[:fields]) for event, fields in zip(sent, known, strict=True)]
    assert decode_record(echoed) == (expected, [])
