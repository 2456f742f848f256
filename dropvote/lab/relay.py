"""Carries the agents' Kafka connections from each host's loopback to this machine's.

So the broker can listen on loopback alone, and no link leads out of the lab.
"""

import asyncio
import socket
import threading
from collections.abc import Iterable
from contextlib import suppress

from dropvote.endpoints import HostPort
from dropvote.errors import UserError
from dropvote.lab.namespace import Namespace


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    writer.close()


class Relay:
    """Listens on 127.0.0.1:`port` in each namespace, from a thread that stays outside them."""

    def __init__(self, namespaces: Iterable[Namespace], port: int) -> None:
        self._port = port
        self._listeners = []
        for namespace in namespaces:
            with namespace.inside():
                self._listeners.append(socket.create_server(("127.0.0.1", port)))
        self._closed = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)
        self._thread.start()

    async def _serve(self) -> None:
        servers = [await asyncio.start_server(self._join, sock=s) for s in self._listeners]
        while not self._closed.is_set():
            await asyncio.sleep(0.1)
        for server in servers:
            server.close()

    async def _join(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            broker_reader, broker_writer = await asyncio.open_connection("127.0.0.1", self._port)
            try:
                await asyncio.gather(_copy(reader, broker_writer), _copy(broker_reader, writer))
            finally:
                broker_writer.close()
        writer.close()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()


def loopback_port(broker: str) -> int:
    """Give the port of a broker that the lab can relay to. Raises UserError."""
    endpoint = HostPort().convert(broker, None, None)
    if endpoint.host not in ("127.0.0.1", "localhost"):
        raise UserError(
            f"The lab reaches only a broker on 127.0.0.1, not {endpoint}: "
            "none of its traffic may leave this machine."
        )
    return endpoint.port
