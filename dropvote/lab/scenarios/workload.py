"""The applications of one host: its servers, and clients that time out and reconnect.

It runs as a script, with a plan in JSON as its argument. Each host has a process of its own, so
that a scenario can kill or freeze it. It imports nothing of dropvote, so that it starts at once.
"""

import json
import random
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from threading import Thread
from typing import NamedTuple

_HEADER = struct.Struct("!II")  # the lengths of a request and of its reply
_ZEROS = memoryview(bytes(2**20))
_RECONNECT_AFTER = 0.5  # seconds


class Client(NamedTuple):
    """Requests to one server. Without a reply, they are an upload."""

    address: str
    port: int
    every: float  # seconds between requests, on average
    request: int  # bytes
    reply: int  # bytes
    timeout: float  # seconds
    lasting: bool = True  # or else each request has a connection of its own
    in_step: bool = False  # with the same client on other hosts, as in an incast


def _in_background(function: Callable[..., None], *arguments: object) -> None:
    Thread(target=function, args=arguments, daemon=True).start()


def _vanish_if_killed(sock: socket.socket, vanish: bool) -> None:
    """A host that loses power leaves no sockets behind to go on retransmitting."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", vanish, 0))


def _discard(sock: socket.socket, length: int) -> None:
    while length:
        if not (received := len(sock.recv(length, socket.MSG_TRUNC | socket.MSG_WAITALL))):
            raise ConnectionResetError
        length -= received


def _answer(sock: socket.socket) -> None:
    with sock, suppress(OSError, struct.error):
        _vanish_if_killed(sock, True)
        while header := sock.recv(_HEADER.size, socket.MSG_WAITALL):
            request, reply = _HEADER.unpack(header)
            _discard(sock, request)
            if reply:
                sock.sendall(_ZEROS[:reply])
        _vanish_if_killed(sock, False)


def _serve(listener: socket.socket) -> None:
    while True:
        with suppress(OSError):
            _in_background(_answer, listener.accept()[0])


def _pause(client: Client) -> None:
    if client.in_step:
        time.sleep(client.every - time.time() % client.every)
    else:
        time.sleep(client.every * random.uniform(0.5, 1.5))


def _converse(client: Client) -> None:
    """Open a connection, and use it until it fails or, unless it is lasting, once."""
    message = _HEADER.pack(client.request, client.reply) + bytes(client.request)
    with socket.socket() as sock, suppress(OSError):
        sock.settimeout(client.timeout)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if not client.reply:  # an upload waits for nothing, so only TCP can tell that it is stuck
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(client.timeout * 1000))
        _vanish_if_killed(sock, True)
        try:
            sock.connect((client.address, client.port))
            while True:
                sock.sendall(message)
                _discard(sock, client.reply)
                if not client.lasting:
                    return
                _pause(client)
        finally:
            _vanish_if_killed(sock, False)


def _call(client: Client) -> None:
    while True:
        _pause(client)
        if client.lasting:
            _converse(client)
            time.sleep(_RECONNECT_AFTER)
        else:
            _in_background(_converse, client)


def main() -> None:
    plan = json.loads(sys.argv[1])
    for port in plan["ports"]:
        _in_background(_serve, socket.create_server(("", port)))
    for client in plan["clients"]:
        _in_background(_call, Client(*client))
    time.sleep(plan["seconds"])


if __name__ == "__main__":
    main()
