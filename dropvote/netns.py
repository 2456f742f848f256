"""Moves a thread between Linux network namespaces, which Python 3.11 has no call for."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager

CURRENT = "/proc/thread-self/ns/net"

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def enter(fd: int) -> None:
    """Move the calling thread alone. Raises OSError."""
    _check(_libc.setns(fd, _CLONE_NEWNET))


@contextmanager
def inside(fd: int | None) -> Iterator[None]:
    """Keep this thread in a namespace, or with None in a new one. Raises OSError."""
    home = os.open(CURRENT, os.O_RDONLY)
    try:
        if fd is None:
            _check(_libc.unshare(_CLONE_NEWNET))
        else:
            enter(fd)
        try:
            yield
        finally:
            enter(home)
    finally:
        os.close(home)
