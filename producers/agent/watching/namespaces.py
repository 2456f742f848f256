"""The namespaces that the agent watches: its own, and the containers that it was asked to."""

import logging
import time
from collections.abc import Iterator, Sequence

from dropvote.events import Flow
from dropvote.netns import CURRENT
from dropvote.printable import printable
from producers.kernel.discovery import EVERY_PROCESS, Discovery, Identity, identify
from producers.kernel.namespace import Namespace

log = logging.getLogger(__name__)

EVERY_CONTAINER = ("/run/netns/*", EVERY_PROCESS)
MAX_CONTAINERS = 512

_LEAST_GAP, _SHARE = 0.1, 0.01  # seconds, and of a core, for looks that an unknown address causes


class Namespaces:
    """`patterns` are globs of namespace files."""

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self.host = Namespace()
        self._globs = [Discovery(pattern) for pattern in patterns]
        self._home = identify(CURRENT)
        self._next_look = 0.0
        self._containers: dict[Identity, Namespace] = {}
        self._refused: set[Identity] = set()
        self._owners: dict[str, list[Namespace]] = {}
        self.refresh()

    def __iter__(self) -> Iterator[Namespace]:
        return iter([self.host, *self._containers.values()])

    def owner(self, flow: Flow) -> Namespace | None:
        """Say whose flow this is. The tracepoint fires for all namespaces and names none."""
        if flow.src not in self._owners and time.monotonic() >= self._next_look:
            started = time.thread_time()
            self._take_in(self._scan())  # it may be a container or an address that is a moment old
            cost = time.thread_time() - started
            self._next_look = time.monotonic() + max(_LEAST_GAP, cost / _SHARE)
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
        self._take_in(found)

    def close(self) -> None:
        for namespace in self:
            namespace.close()

    def _scan(self) -> dict[Identity, str]:
        found = (item for each in self._globs for item in each.scan().items())
        return {identity: path for identity, path in found if identity != self._home}

    def _take_in(self, found: dict[Identity, str]) -> None:
        for identity in found.keys() - self._containers.keys() - self._refused:
            if len(self._containers) < MAX_CONTAINERS:
                self._open(identity, found[identity])
        self._owners = {}
        for namespace in self:
            namespace.interfaces.refresh()
            for address in namespace.addresses:
                self._owners.setdefault(address, []).append(namespace)

    def _open(self, identity: Identity, path: str) -> None:
        if identify(path) != identity:  # its process has moved since it was last looked at
            return
        try:
            self._containers[identity] = Namespace(path)
        except OSError as error:
            self._refused.add(identity)
            log.warning("cannot enter the namespace %s: %s", printable(path), error.strerror)
