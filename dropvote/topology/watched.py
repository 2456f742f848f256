"""A topology file that takes effect when it changes, with no restart."""

import logging
import os
import threading
import time
from collections.abc import Callable

from dropvote.errors import UserError
from dropvote.printable import printable
from dropvote.textfiles import FileName
from dropvote.topology.files import load_topology
from dropvote.topology.graph import Topology

log = logging.getLogger(__name__)

CHECK_INTERVAL = 1.0


def _version(path: FileName) -> tuple[int, ...] | None:
    """What differs once a file is rewritten, replaced or linked elsewhere."""
    try:
        stat = os.stat(path)
    except OSError:
        return None
    return (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


class WatchedTopology:
    """The last good topology in a file, or None with no file. Threads may share one.

    A file that is broken at the start raises UserError. One that breaks later is logged once,
    and `error` holds the cause until it is fixed.
    """

    def __init__(self, path: FileName | None, clock: Callable[[], float] = time.monotonic) -> None:
        self.error: str | None = None
        self._path = path
        self._clock = clock
        self._lock = threading.Lock()
        self._checked = clock()
        self._version = _version(path) if path else None
        self._topology = load_topology(path) if path else None

    def current(self) -> Topology | None:
        """Give the same object until the file changes. Blocks while a changed file is read."""
        with self._lock:
            if self._path and self._clock() - self._checked >= CHECK_INTERVAL:
                self._checked = self._clock()
                if (version := _version(self._path)) != self._version:
                    self._version = version
                    self._reload(self._path)
            return self._topology

    def _reload(self, path: FileName) -> None:
        try:
            self._topology, self.error = load_topology(path), None
        except UserError as error:
            self.error = printable(str(error))
            log.error("Keeping the previous topology. %s", self.error)
        else:
            log.info("Reloaded the topology from %s", printable(str(path)))
