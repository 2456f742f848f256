"""Whether Linux has given a socket a new hash, for when its packets do not show it."""

import platform
import re

from producers.agent.recent import Recent
from producers.kernel.netlink.sockdiag import Connection

_COUNTED_SINCE = (6, 2)  # before that, tcpi_rehash reads as 0


def kernel_version(release: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", release)[:2]))


class Rehashes:
    def __init__(self, release: str | None = None) -> None:
        self.counted = kernel_version(release or platform.release()) >= _COUNTED_SINCE
        self._last: Recent[int, int] = Recent(4096)
        self.unattributed = False  # in the last epoch, duplicate data rehashed some socket

    def possible(self, connection: Connection | None) -> bool:
        """Say whether one may have come since the last call for this socket."""
        if connection is None:
            return True
        # Otherwise only a timeout rehashes a socket, and every timeout retransmits.
        count = connection.rehashes if self.counted else connection.retransmitted
        before, self._last[connection.cookie] = self._last.get(connection.cookie, 0), count
        return self.unattributed or connection.timed_out or count > before
