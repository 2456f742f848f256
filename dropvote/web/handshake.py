"""One port for TLS and for plain HTTP, so that health probes go on working when TLS is turned on.

A kubelet's probe has no client certificate, and a manifest cannot know whether TLS is on.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable

FIRST_BYTE_TIMEOUT = 60.0  # as long as asyncio gives a handshake
_TLS_HANDSHAKE = b"\x16"  # the type of a TLS connection's first record. No HTTP method begins so.

Protocols = Callable[[], asyncio.Protocol]


async def accept_tls_or_plain(
    listener: socket.socket, protocols: Protocols, tls: ssl.SSLContext
) -> None:
    """Accept connections until cancelled, and shake hands with those that begin with TLS."""
    loop = asyncio.get_running_loop()
    listener.setblocking(False)
    async with asyncio.TaskGroup() as newcomers:
        while True:
            try:
                connection, _ = await loop.sock_accept(listener)
            except OSError:  # out of file descriptors, or the client has gone
                await asyncio.sleep(0.1)
            else:
                newcomers.create_task(_hand_over(connection, protocols, tls))
                await asyncio.sleep(0)  # with clients waiting, `sock_accept` never yields


async def _hand_over(connection: socket.socket, protocols: Protocols, tls: ssl.SSLContext) -> None:
    try:
        first = await asyncio.wait_for(_peek(connection), FIRST_BYTE_TIMEOUT)
        await asyncio.get_running_loop().connect_accepted_socket(
            protocols, connection, ssl=tls if first == _TLS_HANDSHAKE else None
        )
    except OSError:  # which a timeout and a failed handshake are too
        connection.close()
    except asyncio.CancelledError:
        connection.close()
        raise


async def _peek(connection: socket.socket) -> bytes:
    """Wait for the first byte, and leave it to be read again."""
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(connection, readable.set)
    try:
        await readable.wait()
    finally:
        loop.remove_reader(connection)
    return connection.recv(1, socket.MSG_PEEK)
