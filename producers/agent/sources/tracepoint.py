"""Retransmissions as they happen, from the kernel's `tcp_retransmit_skb` tracepoint."""

import asyncio
import os
import re
import sys
from collections.abc import Iterable

from dropvote.addresses import canonical_address
from dropvote.events import Flow
from producers.agent.counters import Counters, Loss
from producers.agent.sources.sighting import Sighting, Watcher
from producers.kernel.tracefs import Instance
from producers.packets.addresses import pack

# Every kernel prints the IPv6 pair, with IPv4 as ::ffff:a.b.c.d. The other fields come and go.
_EVENT = re.compile(
    rb"\bsport=(\d{1,5}) dport=(\d{1,5}) \S+ \S+ saddrv6=([\w:.]+) daddrv6=([\w:.]+)"
    rb"(?: state=(\w+))?(?: err=(-?\d+))?"
)
_LOST = re.compile(rb"CPU:\d+ \[LOST (?:(\d{1,18}) )?EVENTS\]")
_HANDSHAKE = (b"TCP_SYN_SENT", b"TCP_SYN_RECV", b"TCP_NEW_SYN_RECV")
_IPV6_STAND_INS = ("0.0.0.0", "127.0.0.6")  # what an IPv6 flow shows as its IPv4 address

_MAX_READS = 64  # of a page each, before timers get their turn
_SHORT_READ = 2048  # the kernel fills a page if it can, so this little was all that it had
_SHORT_PAUSE, _LONG_PAUSE = 0.002, 0.05  # between reads, so that a storm is read in batches


def parse_line(line: bytes) -> Sighting | None:
    """Read one line of the trace. Whatever the bytes, it never raises."""
    match = _EVENT.search(line)
    if not match:
        return None
    sport, dport = int(match[1]), int(match[2])
    try:
        src, dst = canonical_address(match[3].decode()), canonical_address(match[4].decode())
    except ValueError:
        return None
    if max(sport, dport) > 65535 or (":" in src) != (":" in dst):
        return None
    flow = Flow(src, sport, dst, dport)
    return Sighting(flow, 1, match[5] not in _HANDSHAKE, match[6] in (None, b"0"))


def source_filter(addresses: Iterable[str]) -> str:
    """Write a kernel filter for IPv6 and these IPv4 sources. It can compare no wider field."""
    own = {a for a in addresses if ":" not in a and not a.startswith("127.")}
    ipv4 = sorted(own.union(_IPV6_STAND_INS))
    return " || ".join(f"saddr == {int.from_bytes(pack(a), sys.byteorder):#x}" for a in ipv4)


class TracePipe:
    """Reads the lines of a trace from any non-blocking descriptor."""

    def __init__(self, fd: int, counters: Counters) -> None:
        self._fd, self._counters = fd, counters
        self._unfinished = b""

    def read(self) -> Iterable[Sighting]:
        for _ in range(_MAX_READS):
            try:
                data = os.read(self._fd, 16384)
            except BlockingIOError:
                return
            *lines, rest = (self._unfinished + data).split(b"\n")
            self._unfinished = rest[-1024:]
            for line in lines:
                if sighting := parse_line(line):
                    yield sighting
                elif lost := _LOST.match(line):
                    self._counters.lost[Loss.KERNEL_BUFFER] += int(lost[1] or 1)
                else:
                    self._counters.lost[Loss.UNREADABLE] += 1
            if len(data) < _SHORT_READ:
                return


class Tracepoint:
    name = "tracefs"

    def __init__(self, instance: Instance, counters: Counters) -> None:
        self._instance = instance
        self._pipe = TracePipe(instance.pipe, counters)
        self._filter = ""
        self._last_read = 0.0
        self._resume: asyncio.TimerHandle | None = None

    def start(self, watcher: Watcher) -> None:
        self._watcher = watcher
        self._instance.start()
        self._listen()

    def keep_only(self, addresses: Iterable[str]) -> None:
        """Have the kernel leave out other namespaces' flows, as far as it can."""
        if (expression := source_filter(addresses)) != self._filter:
            self._instance.set_filter(expression)
            self._filter = expression

    def drain(self) -> None:
        for sighting in self._pipe.read():
            self._watcher.on_sighting(sighting)

    def stop(self) -> None:
        if self._resume:
            self._resume.cancel()
        asyncio.get_running_loop().remove_reader(self._instance.pipe)
        self.drain()

    def _listen(self) -> None:
        asyncio.get_running_loop().add_reader(self._instance.pipe, self._on_readable)

    def _on_readable(self) -> None:
        loop = asyncio.get_running_loop()
        gap, self._last_read = loop.time() - self._last_read, loop.time()
        self.drain()
        # Reading resumes just before a trace may start, so that it is a fresh flow that gets it.
        patience = min(_LONG_PAUSE, self._watcher.patience() - _SHORT_PAUSE)
        pause = max(_SHORT_PAUSE, patience)
        if gap < 2 * pause:
            loop.remove_reader(self._instance.pipe)
            self._resume = loop.call_later(pause, self._listen)
