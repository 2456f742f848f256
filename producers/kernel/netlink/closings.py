"""The last counters of each TCP socket, which the kernel announces as it destroys the socket."""

import errno
import socket
import struct
from collections.abc import Iterator

from producers.kernel import netlink

_TCP_DESTROY_GROUPS = 0b101  # of IPv4 and IPv6
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55
_DROPS = struct.Struct("=32xI")  # of SO_MEMINFO
_BUFFER = 4 * 2**20  # doubled by the kernel: about 6,000 notices
_HEADER = 16


class Closings:
    """Hears the network namespace in which it was opened. It needs no privilege. Raises OSError."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, netlink.SOCK_DIAG)
        try:
            self._socket.setblocking(False)
            try:
                self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
            except PermissionError:
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
            self._socket.bind((0, _TCP_DESTROY_GROUPS))
        except OSError:
            self._socket.close()
            raise

    def fileno(self) -> int:
        return self._socket.fileno()

    def entries(self, most: int) -> Iterator[bytes]:
        """Yield what is waiting, in the form of sock_diag's entries."""
        for _ in range(most):
            try:
                yield self._socket.recv(1024)[_HEADER:]
            except OSError as error:
                if error.errno != errno.ENOBUFS:  # which only says that `missed` has grown
                    return

    def missed(self) -> int:
        """Count the notices that have found the buffer full."""
        memory = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.size)
        return int(_DROPS.unpack(memory)[0])

    def close(self) -> None:
        self._socket.close()
