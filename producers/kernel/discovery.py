"""Finds network namespaces by their files, cheaply enough to do so every second."""

import glob
import os
import time
from collections import deque
from collections.abc import Callable

EVERY_PROCESS = "/proc/[0-9]*/ns/net"

Identity = tuple[int, int]

_SETTLING = 3.0  # seconds: a runtime makes a process or a file first, and its namespace then
_RECHECKS = 32  # of the older files at each scan, in turn


def identify(path: str) -> Identity | None:
    try:
        status = os.stat(path)
    except OSError:  # the process has just ended, or is a kernel thread
        return None
    return status.st_dev, status.st_ino


class Discovery:
    """Watches one glob. A scan lists it, but looks at few files except the new ones."""

    def __init__(self, pattern: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._pattern, self._clock = pattern, clock
        self._listed: set[str] = set()
        self._known: dict[str, Identity] = {}
        self._found: dict[Identity, str] = {}
        self._new: dict[str, float] = {}  # until when
        self._turns: deque[str] = deque()

    def scan(self) -> dict[Identity, str]:
        """Give each namespace with one of its files."""
        now, listed = self._clock(), self._list()
        come_or_gone, self._listed = listed ^ self._listed, listed
        self._turns = self._turns or deque(listed)
        due = come_or_gone | self._new.keys()
        due.update(self._turns.popleft() for _ in range(min(_RECHECKS, len(self._turns))))
        self._new = {name: until for name, until in self._new.items() if now < until}
        self._new |= dict.fromkeys(come_or_gone & listed, now + _SETTLING)
        changed = False
        for name in due:
            before = self._known.pop(name, None)
            if identity := identify(self._file(name)) if name in listed else None:
                self._known[name] = identity
            changed |= identity != before
        if changed:
            names = {identity: name for name, identity in self._known.items()}
            self._found = {identity: self._file(name) for identity, name in names.items()}
        return self._found

    def _list(self) -> set[str]:
        if self._pattern == EVERY_PROCESS:  # glob would look into each, which is the costly part
            return set(filter(str.isdigit, os.listdir("/proc")))
        return set(glob.glob(self._pattern))

    def _file(self, name: str) -> str:
        return f"/proc/{name}/ns/net" if self._pattern == EVERY_PROCESS else name
