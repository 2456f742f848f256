"""The lab's TCP traffic: one process with sockets in every host, which checks every byte.

It reports each transfer as one JSON line.
"""

import asyncio
import os
import random
import resource
import signal
import socket
import struct
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

import orjson

from dropvote.codec import flow_to_json
from dropvote.events import Flow
from dropvote.lab.namespace import Namespace

PORT = 5001
_HEADER = struct.Struct("!II")  # where a transfer starts in the shared pattern, and its length
_SEGMENT = 1400
_PATIENCE = 30.0  # seconds that a transfer may take
_MAX_UNDER_WAY = 2000

Pipe = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@dataclass(frozen=True)
class Load:
    """Transfers between random hosts in different racks."""

    seconds: float
    rate: float = 100.0  # transfers a second, over the whole lab
    segments: int = 100  # a transfer has half to one and a half times as many
    # Half the transfers reuse one of these. A new connection never opens across a black hole.
    lasting_connections: int = 128
    version: int = 4
    # Across CPUs a veth reorders packets, and healthy paths then retransmit too.
    pinned: bool = True
    senders: tuple[str, ...] = ()  # all hosts, if empty
    receivers: tuple[str, ...] = ()
    seed: int | None = None


class Host(NamedTuple):
    name: str
    rack: str
    address: str
    namespace: str


class _Traffic:
    def __init__(self, load: Load, hosts: list[Host], report: BinaryIO) -> None:
        self.load, self.hosts, self.report = load, hosts, report
        self.random = random.Random(load.seed)
        self.pattern = memoryview(self.random.randbytes(2 * load.segments * _SEGMENT + 65536))
        self.family = socket.AF_INET6 if load.version == 6 else socket.AF_INET
        self.namespaces = {host.name: Namespace(host.namespace) for host in hosts}
        self.pairs = [
            (sender, receiver)
            for sender in hosts
            for receiver in hosts
            if sender.rack != receiver.rack
            and sender.name in (load.senders or [sender.name])
            and receiver.name in (load.receivers or [receiver.name])
        ]
        self.idle: list[Pipe] = []

    async def receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while True:
                start, length = _HEADER.unpack(await reader.readexactly(_HEADER.size))
                data = await reader.readexactly(length)
                writer.write(b"y" if data == bytes(self.pattern[start : start + length]) else b"n")
        writer.close()

    async def connect(self) -> Pipe:
        sender, receiver = self.random.choice(self.pairs)
        with self.namespaces[sender.name].inside():
            sock = socket.socket(self.family, socket.SOCK_STREAM)
        sock.setblocking(False)
        try:
            async with asyncio.timeout(5):
                await asyncio.get_running_loop().sock_connect(sock, (receiver.address, PORT))
        except BaseException:
            sock.close()
            raise
        return await asyncio.open_connection(sock=sock)

    async def transfer(self) -> None:
        lasting = bool(self.idle) and self.random.random() < 0.5
        try:
            pipe = self.idle.pop(0) if lasting else await self.connect()
        except OSError:
            return
        reader, writer = pipe
        ends = writer.get_extra_info("sockname")[:2] + writer.get_extra_info("peername")[:2]
        length = round(self.load.segments * _SEGMENT * self.random.uniform(0.5, 1.5))
        start = self.random.randrange(65536)
        outcome = "unfinished"
        try:
            async with asyncio.timeout(_PATIENCE):
                writer.write(_HEADER.pack(start, length) + self.pattern[start : start + length])
                outcome = "intact" if await reader.readexactly(1) == b"y" else "corrupt"
        except TimeoutError:
            pass
        except (OSError, asyncio.IncompleteReadError):
            outcome = "broken"
        finally:
            line = {"ts": time.time(), "flow": flow_to_json(Flow(*ends)), "bytes": length}
            self.report.write(orjson.dumps(line | {"outcome": outcome}) + b"\n")
            if lasting and outcome == "intact":
                self.idle.append(pipe)
            else:
                writer.close()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        stopped = asyncio.Event()
        loop.add_signal_handler(signal.SIGTERM, stopped.set)
        servers = []
        for host in self.hosts:
            with self.namespaces[host.name].inside():
                listener = socket.create_server((host.address, PORT), family=self.family)
            servers.append(await asyncio.start_server(self.receive, sock=listener, limit=2**20))
        attempts = (self.connect() for _ in range(self.load.lasting_connections))
        opened = await asyncio.gather(*attempts, return_exceptions=True)
        self.idle = [pipe for pipe in opened if isinstance(pipe, tuple)]
        print("sending", file=sys.stderr, flush=True)

        under_way: set[asyncio.Task[None]] = set()
        due = loop.time()
        end = due + self.load.seconds
        while loop.time() < end and not stopped.is_set():
            if len(under_way) < _MAX_UNDER_WAY:
                task = asyncio.create_task(self.transfer())
                under_way.add(task)
                task.add_done_callback(under_way.discard)
            # A busy machine sends less, rather than all that it owes in one burst.
            due = max(due + self.random.expovariate(self.load.rate), loop.time() - 0.2)
            await asyncio.sleep(min(due, end) - loop.time())
        if under_way:
            await asyncio.wait(under_way, timeout=0.5 if stopped.is_set() else 5)


def main() -> None:
    """Run the plan in the file that the first argument names."""
    with open(sys.argv[1], "rb") as plan_file:
        plan = orjson.loads(plan_file.read())
    load = Load(**plan["load"])
    if load.pinned:
        os.sched_setaffinity(0, {random.choice(sorted(os.sched_getaffinity(0)))})
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with open(plan["report"], "wb", buffering=0) as report:
        asyncio.run(_Traffic(load, [Host(**host) for host in plan["hosts"]], report).run())
