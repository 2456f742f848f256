"""Maintenance windows in Redis: one hash, with the latest window of each link and switch."""

from collections.abc import Iterable
from contextlib import suppress

import orjson

from dropvote.incidents import Window
from dropvote.redis.store import Client
from sinks.records import DAY

KEY = "maintenance"
KEPT = 30 * DAY  # after its end, when it still covers an incident that waits for traffic


def _field(window: Window) -> bytes:
    return orjson.dumps(sorted(window.place))


def read(client: Client) -> list[Window]:
    """Give the windows, the soonest to end first. A damaged one silences nothing."""
    windows = []
    for text in client.hvals(client.key(KEY)):
        with suppress(ValueError, TypeError, KeyError):
            windows.append(Window.from_json(orjson.loads(text)))
    return sorted(windows, key=lambda window: (window.end, window.title))


def in_force(client: Client, now: float) -> list[Window]:
    return [window for window in read(client) if window.end > now]


def write(client: Client, window: Window, now: float) -> None:
    """Replace any window of the same place, and forget those that ended long ago."""
    client.hset(client.key(KEY), _field(window), orjson.dumps(window.to_json()))
    if old := [_field(each) for each in read(client) if each.end < now - KEPT]:
        client.hdel(client.key(KEY), *old)


def read_and_restore(client: Client, known: Iterable[Window]) -> list[Window]:
    """Also put back the known windows that Redis has lost: Kafka has no copy of them."""
    windows = read(client)
    places = {window.place for window in windows}
    lost = [window for window in known if window.place not in places]
    for window in lost:
        client.hsetnx(client.key(KEY), _field(window), orjson.dumps(window.to_json()))
    return windows + lost
