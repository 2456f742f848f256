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
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import BinaryIO, NamedTuple

import orjson

from dropvote.codec import flow_to_json
from dropvote.events import Flow
from dropvote.lab.namespace import Namespace

PORT = 5001
_HEADER = struct.Struct("!II")  # where a transfer starts in the shared pattern, and its length
_SEGMENT = 1400
_PATIENCE = 30.0  # seconds that a short connection may take. A pooled one waits as long as TCP
_MAX_UNDER_WAY = 2000
_POOLED = 0.7  # of the transfers
_IN_RACK = 0.13  # of the connections (Roy et al., SIGCOMM 2015)
# The standard deviations of the logarithms of hosts' and pooled connections' rates, and of sizes.
_HOST_SPREAD, _POOL_SPREAD, _SIZE_SPREAD = 0.4, 1.0, 0.8
_LARGEST = 20  # times the mean size

Pipe = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@dataclass(frozen=True)
class Load:
    """Transfers of unequal sizes between unequally busy hosts, on pooled and short connections."""

    seconds: float
    rate: float = 200.0  # transfers a second, over the whole lab
    segments: int = 250  # in a transfer, on average
    lasting_connections: int = 192  # in the pool
    version: int = 4
    pinned: bool = False  # to one CPU. Across CPUs a veth reorders packets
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
        self.largest = min(_LARGEST * load.segments * _SEGMENT, 2**26)
        self.pattern = memoryview(self.random.randbytes(self.largest + 65536))
        self.family = socket.AF_INET6 if load.version == 6 else socket.AF_INET
        self.namespaces = {host.name: Namespace(host.namespace) for host in hosts}
        self.pairs = [
            (sender, receiver)
            for sender in hosts
            for receiver in hosts
            if sender != receiver
            and sender.name in (load.senders or [sender.name])
            and receiver.name in (load.receivers or [receiver.name])
        ]
        self.shares = list(accumulate(self._pair_weights()))
        self.idle: dict[Pipe, float] = {}  # the pool's connections that are free, and their rates

    def _pair_weights(self) -> Iterator[float]:
        sends, receives = (
            {host: self.random.lognormvariate(0, _HOST_SPREAD) for host in self.hosts}
            for _ in range(2)
        )
        kinds = Counter(sender.rack == receiver.rack for sender, receiver in self.pairs)
        for sender, receiver in self.pairs:
            local = sender.rack == receiver.rack
            share = (_IN_RACK if local else 1 - _IN_RACK) / kinds[local]
            yield share * sends[sender] * receives[receiver]

    async def receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while True:
                start, length = _HEADER.unpack(await reader.readexactly(_HEADER.size))
                data = await reader.readexactly(length)
                writer.write(b"y" if data == bytes(self.pattern[start : start + length]) else b"n")
        writer.close()

    async def connect(self) -> Pipe:
        [(sender, receiver)] = self.random.choices(self.pairs, cum_weights=self.shares)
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
        rate = None
        if self.idle and self.random.random() < _POOLED:
            [pipe] = self.random.choices(list(self.idle), list(self.idle.values()))
            rate = self.idle.pop(pipe)
        else:
            try:
                pipe = await self.connect()
            except OSError:
                return
        reader, writer = pipe
        ends = writer.get_extra_info("sockname")[:2] + writer.get_extra_info("peername")[:2]
        size = self.random.lognormvariate(-(_SIZE_SPREAD**2) / 2, _SIZE_SPREAD)  # its mean is 1
        length = min(round(self.load.segments * _SEGMENT * size), self.largest)
        start = self.random.randrange(65536)
        outcome = "unfinished"
        try:
            async with asyncio.timeout(None if rate else _PATIENCE):
                writer.write(_HEADER.pack(start, length) + self.pattern[start : start + length])
                outcome = "intact" if await reader.readexactly(1) == b"y" else "corrupt"
        except TimeoutError:
            pass
        except (OSError, asyncio.IncompleteReadError):
            outcome = "broken"
        finally:
            line = {"ts": time.time(), "flow": flow_to_json(Flow(*ends)), "bytes": length}
            self.report.write(orjson.dumps(line | {"outcome": outcome}) + b"\n")
            if rate and outcome == "intact":
                self.idle[pipe] = rate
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
        pool = (pipe for pipe in opened if isinstance(pipe, tuple))
        self.idle = {pipe: self.random.lognormvariate(0, _POOL_SPREAD) for pipe in pool}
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
