"""What runs on an earlier release's code, to see what it makes of events."""

from dropvote.codec import decode_record, encode_event


def read_and_write(record):
    """Give the events as this code writes them, their numbers of fields, and any rejections."""
    events, rejected = decode_record(record)
    lines = b"\n".join(map(encode_event, events))
    return lines, list(map(len, events)), [each.reason for each in rejected]
