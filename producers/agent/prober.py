"""Runs traces on the wire. Any number overlap: a reply finds its own by the sequence number."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from dropvote.events import Flow
from producers.agent.counters import Counters
from producers.agent.recent import Recent
from producers.agent.trace import Trace
from producers.kernel.namespace import Namespace
from producers.kernel.routes import Egress
from producers.packets import sockets
from producers.packets.probes import MAX_TTL, Probes, choose_sequence
from producers.packets.replies import Segment, parse_reply, parse_segment

# Seconds between rounds of probes. The last retry comes over a second after the first probe, for
# the routers that answer once a second.
_WAITS = (0.04, 0.08, 0.2, 0.75, 0.15)
_MAX_READS = 64  # at a time, so that a flood of ICMP cannot hold up the rest


class Plan(NamedTuple):
    """How to make probes that pass for the flow's data."""

    namespace: Namespace
    egress: Egress
    wire: Flow
    sample: Segment | None  # one of the flow's own segments
    traffic_class: int
    rtt: float
    through_host: bool


class _Running(NamedTuple):
    trace: Trace
    send: Callable[[list[int]], None]


class Prober:
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._sockets: dict[tuple[Namespace, int], socket.socket] = {}
        self._running: dict[int, _Running] = {}
        self._lengths: Recent[tuple[str, str], int] = Recent(4096)

    async def trace(self, plan: Plan, deadline: float, on_start: Callable[[], None]) -> Trace:
        """Probe until the path is known or the loop's clock says `deadline`. Raises OSError."""
        wire, sample, ends = plan.wire, plan.sample, (plan.wire.src, plan.wire.dst)
        trace = Trace(wire, self._lengths.get(ends), plan.through_host)
        if plan.egress.link_address is None:
            on_start()
            return trace  # the first hop is dead, so the data gets no further than this
        sequence = choose_sequence(sample.sequence if sample else None)
        probes = Probes(wire, sequence, plan.traffic_class, sample.label if sample else 0)
        packets = self._socket(plan.namespace, sockets.ethertype(wire))
        to = (plan.egress.interface, sockets.ethertype(wire), 0, 0, plan.egress.link_address)

        def send(ttls: list[int]) -> None:
            for ttl in ttls:
                with suppress(OSError):  # refused by the host's own queue: lost like any other
                    packets.sendto(probes.with_ttl(ttl), to)
                    self._counters.probes += 1

        self._running[sequence] = _Running(trace, send)
        try:
            send(trace.advance())
            on_start()
            self._read(packets)  # or a burst of traces could overflow the socket before any reads
            await _persist(trace, send, plan.rtt, deadline)
        finally:
            self._running.pop(sequence, None)
        if trace.hops():
            self._lengths[ends] = max(trace.length, self._lengths.get(ends, 0))
        return trace

    def _socket(self, namespace: Namespace, protocol: int) -> socket.socket:
        key = (namespace, protocol)
        if key not in self._sockets:
            with namespace.entered():
                packets = namespace.resources.enter_context(sockets.open_probe_socket(protocol))
            self._sockets[key] = packets
            loop = asyncio.get_running_loop()
            loop.add_reader(packets, self._read, packets)
            namespace.resources.callback(loop.remove_reader, packets)
            namespace.resources.callback(self._sockets.pop, key)
        return self._sockets[key]

    def _read(self, packets: socket.socket) -> None:
        for _ in range(_MAX_READS):
            try:
                reply = parse_reply(packets.recv(sockets.SNAP_LENGTH))
            except OSError:
                return
            running = self._running.get(reply.probe.sequence & ~MAX_TTL) if reply else None
            if reply and running and running.trace.hear(reply):
                self._counters.replies += 1
                if further := running.trace.advance():
                    running.send(further)
            else:
                self._counters.stray_replies += 1


async def _persist(
    trace: Trace, send: Callable[[list[int]], None], rtt: float, deadline: float
) -> None:
    """Wait for replies, and probe again what has not answered."""
    clock = asyncio.get_running_loop().time
    for wait in _WAITS:
        await asyncio.sleep(min(max(wait, 2 * rtt), max(deadline - clock(), _WAITS[0])))
        if wait == _WAITS[-1] or clock() >= deadline or not (again := trace.retry()):
            return
        send(again)


async def overhear(namespace: Namespace, interface: str, flow: Flow, wait: float) -> Segment | None:
    """Catch the header of the flow's next segment as it leaves. Raises OSError."""
    loop = asyncio.get_running_loop()
    with namespace.entered():
        tap = sockets.open_tap(flow, interface)
    try:
        async with asyncio.timeout(wait):
            while True:
                segment = parse_segment(await loop.sock_recv(tap, sockets.SNAP_LENGTH))
                if segment and segment.flow == flow:
                    return segment
                await asyncio.sleep(0)  # lets the timeout fire under another flow's packets
    except TimeoutError:
        return None
    finally:
        # Closing a packet socket waits for an RCU grace period, which is many milliseconds.
        loop.call_soon(loop.run_in_executor, None, tap.close)
