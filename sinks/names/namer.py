"""Names flows for the rest of the sink, which never waits on the API server for long."""

import math
import threading
import time
from contextlib import suppress

from dropvote.redis.store import RedisFailure, Store
from sinks.names import saved
from sinks.names.book import Book
from sinks.names.leases import Lease
from sinks.names.watch import Lister, Watch
from sinks.records import DAY, Json

FIRST_LIST_PATIENCE = 20.0
SAVE_INTERVAL = 1.0
FORGET_INTERVAL = 60.0
RETENTION = 7 * DAY  # of a lease that has ended. It is as long as Kafka keeps verdicts by default.
BRIEF = 30.0  # seconds without the API server, as in a restart, that do not count as a break


class Namer:
    def __init__(self, listers: dict[str, Lister], store: Store) -> None:
        """Go on from the book in Redis. Raises UserError."""
        self._store = store
        with store.client() as client:
            leases = list(saved.read(client))
            self._watched = saved.read_watched(client) or saved.Watched(time.time(), 0.0)
        seen = self._watched.until
        self._book = Book(leases)
        self._fields = {lease.uid: saved.field_of(lease) for lease in leases}
        self._unsaved: dict[str, list[Lease]] = {}
        self._watches = [Watch(kind, lister, self._book, seen) for kind, lister in listers.items()]
        self._patience_ends = math.inf
        self._next_save = self._next_forget = 0.0

    def start(self, stopping: threading.Event) -> None:
        """Nothing waits for these threads to end, since they may be in the middle of a read."""
        self._patience_ends = time.monotonic() + FIRST_LIST_PATIENCE
        for watch in self._watches:
            threading.Thread(target=watch.run, args=[stopping], daemon=True).start()

    @property
    def stale_since(self) -> float | None:
        """When the API server was last heard: 0 if never, and None while it answers."""
        return min(
            (w.stale_since for w in self._watches if w.stale_since is not None), default=None
        )

    def named(self, verdict: Json) -> Json:
        """Add the names of a flow's ends. At the sink's start, it waits for the first list."""
        for watch in self._watches:
            if not watch.tried.is_set():
                watch.tried.wait(min(FIRST_LIST_PATIENCE, self._patience_ends - time.monotonic()))
        since = self.stale_since
        return self._book.named(verdict, math.inf if since is None else since)

    def status(self) -> Json:
        since = self.stale_since
        error = next((watch.error for watch in self._watches if watch.error), None)
        return {"stale": since is not None, "stale_since": since or None, "error": error}

    def keep_up(self, at_once: bool = False) -> None:
        """Forget old leases, and save what changed. One thread calls it, as often as it likes."""
        if time.monotonic() >= self._next_forget:
            self._next_forget = time.monotonic() + FORGET_INTERVAL
            whole_since = self._book.forget(time.time() - RETENTION)
            self._watched = self._watched._replace(since=max(self._watched.since, whole_since))
        if self.stale_since is None:
            now, (since, until) = time.time(), self._watched
            self._watched = saved.Watched(since if now - until <= BRIEF else now, now)
        if at_once or time.monotonic() >= self._next_save:
            self._next_save = time.monotonic() + SAVE_INTERVAL
            with suppress(RedisFailure):  # the archives log it
                self._save()

    def _save(self) -> None:
        with self._store.client() as client:
            lost = saved.read_watched(client) is None
            for uid, leases in self._book.take_changes(everything=lost).items():
                if leases:
                    self._unsaved[self._fields.setdefault(uid, saved.field_of(leases[0]))] = leases
                elif field := self._fields.pop(uid, None):
                    self._unsaved[field] = []
            saved.write(client, self._unsaved, self._watched, RETENTION)
            self._unsaved = {}
