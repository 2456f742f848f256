"""Maintenance windows in Redis: one hash, with the latest window of each link and switch."""

from collections.abc import Iterable
from contextlib import suppress

import orjson
from redis import WatchError

from dropvote.incidents import Window
from dropvote.redis.store import Client
from sinks.records import DAY

KEY = "maintenance"
KEPT = 30 * DAY  # after its end, when it still covers an incident that waits for traffic


def field_of(window: Window) -> bytes:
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
    client.hset(client.key(KEY), field_of(window), orjson.dumps(window.to_json()))
    if old := [field_of(each) for each in read(client) if each.end < now - KEPT]:
        client.hdel(client.key(KEY), *old)


def latest(windows: Iterable[Window], now: float) -> list[Window]:
    """Give the last version of each place's window. Ending one early keeps its start."""
    in_order = sorted(windows, key=lambda window: (window.start, -window.end))
    by_place = {window.place: window for window in in_order}
    kept = (window for window in by_place.values() if window.end >= now - KEPT)
    return sorted(kept, key=lambda window: (window.end, window.title))


def restore(client: Client, known: Iterable[Window]) -> None:
    """Put back the windows that Redis has lost, or has older versions of."""
    with client.pipeline() as pipe, suppress(WatchError):  # a command came first: try again later
        pipe.watch(client.key(KEY))
        stored = read(client)
        pipe.multi()
        for window in set(latest([*known, *stored], 0)) - set(stored):
            pipe.hset(client.key(KEY), field_of(window), orjson.dumps(window.to_json()))
        pipe.execute()
