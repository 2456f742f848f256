"""The namespaces that the agent watches: its own, and the containers that it was asked to."""

import glob
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress

from dropvote.events import Flow
from dropvote.printable import printable
from producers.kernel.namespace import CURRENT, Namespace

log = logging.getLogger(__name__)

EVERY_CONTAINER = ("/run/netns/*", "/proc/[0-9]*/ns/net")
MAX_CONTAINERS = 512


def _identity(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_dev, status.st_ino


class Namespaces:
    """`patterns` are globs of namespace files."""

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self.host = Namespace()
        self._patterns = patterns
        self._home = _identity(CURRENT)
        self._containers: dict[tuple[int, int], Namespace] = {}
        self._refused: set[tuple[int, int]] = set()
        self._owners: dict[str, list[Namespace]] = {}
        self.refresh()

    def __iter__(self) -> Iterator[Namespace]:
        return iter([self.host, *self._containers.values()])

    def owner(self, flow: Flow) -> Namespace | None:
        """Say whose flow this is. The tracepoint fires for all namespaces and names none."""
        owners = self._owners.get(flow.src, [])
        if len(owners) == 1:
            return owners[0]
        return next((each for each in owners if each.connection(flow, counters=False)), None)

    def holds(self, address: str) -> bool:
        return address in self._owners

    def refresh(self) -> None:
        """Take in new addresses and containers, and let go of those that ended.

        An open socket keeps a namespace alive, and with it a dead container's interfaces.
        """
        found = self._scan()
        self._refused &= found.keys()
        for identity in self._containers.keys() - found.keys():
            self._containers.pop(identity).close()
        for identity in found.keys() - self._containers.keys() - self._refused:
            if len(self._containers) < MAX_CONTAINERS:
                self._open(identity, found[identity])
        self._owners = {}
        for namespace in self:
            namespace.addresses = namespace.routes.addresses()
            for address in namespace.addresses:
                self._owners.setdefault(address, []).append(namespace)

    def close(self) -> None:
        for namespace in self:
            namespace.close()

    def _scan(self) -> dict[tuple[int, int], str]:
        found: dict[tuple[int, int], str] = {}
        for pattern in self._patterns:
            for path in glob.iglob(pattern):
                with suppress(OSError):  # the process has just ended
                    found.setdefault(_identity(path), path)
        found.pop(self._home, None)
        return found

    def _open(self, identity: tuple[int, int], path: str) -> None:
        try:
            self._containers[identity] = Namespace(path)
        except OSError as error:
            self._refused.add(identity)
            log.warning("cannot enter the namespace %s: %s", printable(path), error.strerror)
