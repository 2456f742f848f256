"""Requests to the kernel over netlink. They block, for microseconds: the kernel answers inline."""

import errno
import functools
import os
import socket
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

ROUTE, SOCK_DIAG, NETFILTER = 0, 4, 12

_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_REQUEST, _DUMP = 0x1, 0x300
_ERROR, _DONE = 2, 3
_MAX_NOTICES = 1024


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(4 + len(value), kind) + value + bytes(-len(value) % 4)


def attributes(message: bytes, offset: int) -> dict[int, bytes]:
    """Read the attributes that follow a fixed header of `offset` bytes."""
    found = {}
    while offset + 4 <= len(message):
        length, kind = _ATTRIBUTE.unpack_from(message, offset)
        found[kind & 0x3FFF] = message[offset + 4 : offset + length]
        offset += max(4, (length + 3) & ~3)
    return found


def decoder(decode: Callable[P, T]) -> Callable[P, T]:
    """Have a function raise OSError if an attribute that it reads is missing or cut short."""

    @functools.wraps(decode)
    def checked(*arguments: P.args, **named: P.kwargs) -> T:
        try:
            return decode(*arguments, **named)
        except (struct.error, LookupError, ValueError):
            raise OSError(errno.EBADMSG, "the kernel's answer is cut short") from None

    return checked


def readable(decode: Callable[[bytes], T], messages: Iterable[bytes]) -> Iterator[T]:
    """Yield what a decoder makes of each message, leaving out those that it cannot read."""
    for message in messages:
        with suppress(OSError):
            yield decode(message)


class Changes:
    """Hears the kernel's notices to some groups of rtnetlink, only to know that there were any."""

    def __init__(self, *groups: int) -> None:
        self._socket = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, ROUTE
        )
        self._socket.bind((0, sum(1 << group - 1 for group in groups)))

    def happened(self) -> bool:
        """Say whether anything changed since the last call."""
        for count in range(_MAX_NOTICES):
            try:
                self._socket.recv(1)
            except BlockingIOError:
                return count > 0
            except OSError:  # the buffer overflowed, which is news too
                continue
        return True

    def close(self) -> None:
        self._socket.close()


class Netlink:
    """A socket that stays in the network namespace in which it was opened."""

    def __init__(self, protocol: int) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self._sequence = 0

    def get(self, kind: int, request: bytes) -> bytes:
        """Give the body of the one answer. Raises OSError with the kernel's error."""
        return next(self._ask(kind, _REQUEST, request))

    def dump(self, kind: int, request: bytes) -> Iterator[bytes]:
        """Yield the body of each answer. Read them all before the next request."""
        return self._ask(kind, _REQUEST | _DUMP, request)

    def close(self) -> None:
        self._socket.close()

    def _ask(self, kind: int, flags: int, request: bytes) -> Iterator[bytes]:
        self._sequence = (self._sequence + 1) % 2**32
        header = _HEADER.pack(_HEADER.size + len(request), kind, flags, self._sequence, 0)
        self._socket.send(header + request)
        while True:
            data, offset = self._socket.recv(32768, socket.MSG_DONTWAIT), 0
            while offset < len(data):
                length, answer, _, sequence, _ = _HEADER.unpack_from(data, offset)
                body = data[offset + _HEADER.size : offset + length]
                offset += (length + 3) & ~3
                if sequence != self._sequence:
                    continue
                if answer in (_ERROR, _DONE):
                    if code := -struct.unpack_from("=i", body)[0]:
                        raise OSError(code, os.strerror(code))
                    return
                yield body
