"""Runs traces on the wire. Any number overlap: a reply finds its own by the sequence number."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from dropvote.events import Flow
from producers.agent.counters import Counters
from producers.agent.recent import Recent
from producers.agent.tracing.plan import Plan
from producers.agent.tracing.trace import Trace
from producers.kernel.namespace import Namespace
from producers.packets import sockets
from producers.packets.probes import MAX_TTL, Probes, choose_sequence
from producers.packets.replies import Segment, parse_acknowledgement, parse_reply, parse_segment
from producers.packets.tunnels import TAG, TunnelProbes, parse_outer

# Waking costs the agent more than the work that it wakes for. So replies wait in the socket, and
# all traces look at theirs on the same beat.
_BEAT = 0.25  # seconds
_LEAST_WAIT = 0.04
_RETRIES = 5  # the last comes over a second after the first probe: some routers answer that seldom
_CROWD = 16  # traces, whose replies could overflow the socket within a beat
_MAX_READS = 4096  # at a time, so that a flood of ICMP cannot hold up the rest


class Pace(NamedTuple):
    deadline: float  # by the event loop's clock
    rtt: float  # of a flow that is known to be slow, else 0


class Prober:
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._sockets: dict[tuple[Namespace, int | None], socket.socket] = {}
        self._running: dict[int, Trace] = {}
        self._lengths: Recent[tuple[str, str], int] = Recent(4096)

    async def trace(self, plan: Plan, pace: Pace, on_start: Callable[[], None]) -> Trace:
        """Probe until the path is known or the time is up. Raises OSError."""
        wire, tunnel = plan.wire, plan.tunnel
        ends = (wire.src, wire.dst)
        trace = Trace(wire, self._lengths.get(ends), plan.through_host)
        if plan.egress is None:
            on_start()
            return trace  # the first hop is dead, so the data gets no further than this
        sequence = choose_sequence(plan.live_sequence)
        while tunnel and sequence & TAG in self._running:
            sequence = choose_sequence(plan.live_sequence)
        name = sequence & TAG if tunnel else sequence
        segments = Probes(plan.flow, sequence, plan.traffic_class, plan.label)
        probes = TunnelProbes(tunnel, segments, sequence) if tunnel else segments
        protocol = sockets.ethertype(wire)
        packets = self._socket(plan.namespace, protocol)
        sender, interface, link_address, link_header = plan.egress
        out = self._socket(sender, None) if link_header else packets
        to = (interface, protocol, 0, 0, link_address)

        def send(ttls: list[int]) -> None:
            for ttl in ttls:
                with suppress(OSError):  # refused by the host's own queue: lost like any other
                    out.sendto(link_header + probes.with_ttl(ttl), to)
                    self._counters.probes += 1

        if not 0 < len(self._running) < _CROWD:
            self._read(packets)  # makes room
        self._running[name] = trace
        try:
            send(trace.first_wave())
            on_start()
            clock = asyncio.get_running_loop().time
            for retries_left in range(_RETRIES, -1, -1):
                await asyncio.sleep(_wait(clock(), *pace))
                self._read(packets)
                if not (retries_left and clock() < pace.deadline and (ttls := trace.next_wave())):
                    break
                send(ttls)
        finally:
            self._running.pop(name, None)
        if trace.hops():
            self._lengths[ends] = max(trace.length, self._lengths.get(ends, 0))
        return trace

    def _socket(self, namespace: Namespace, protocol: int | None) -> socket.socket:
        """With no protocol, give one that only sends, and takes whole frames."""
        key = (namespace, protocol)
        if key not in self._sockets:
            with namespace.entered():
                packets = (
                    sockets.open_probe_socket(protocol) if protocol else sockets.open_frame_socket()
                )
            namespace.resources.enter_context(packets)
            self._sockets[key] = packets
            namespace.resources.callback(self._sockets.pop, key)
        return self._sockets[key]

    def _read(self, packets: socket.socket) -> None:
        for _ in range(_MAX_READS):
            try:
                data = packets.recv(sockets.SNAP_LENGTH)
            except OSError:
                return
            reply = parse_reply(data) or parse_reply(data, parse_outer)
            trace = self._running.get(reply.probe.sequence & ~MAX_TTL) if reply else None
            if reply and trace and trace.hear(reply):
                self._counters.replies += 1
            else:
                self._counters.stray_replies += 1


def _wait(now: float, deadline: float, rtt: float) -> float:
    """Give the seconds until a trace's next look. Near its deadline it cannot wait for the beat."""
    least = max(_LEAST_WAIT, 2 * rtt)
    on_the_beat = least + -(now + least) % _BEAT
    left = deadline - now
    return max(_LEAST_WAIT, min(on_the_beat, max(least, left / 3), left))


async def overhear(
    namespace: Namespace, interface: str, flow: Flow, wait: float, *, label: bool
) -> Segment | None:
    """Catch the flow's next segment or, if its `label` is not needed, an ACK. Raises OSError."""
    loop = asyncio.get_running_loop()
    with namespace.entered():
        tap = sockets.open_tap(flow, interface)
    try:
        async with asyncio.timeout(wait):
            while True:
                header = await loop.sock_recv(tap, sockets.SNAP_LENGTH)
                for parse in (parse_segment,) if label else (parse_segment, parse_acknowledgement):
                    if (segment := parse(header)) and segment.flow == flow:
                        return segment
                await asyncio.sleep(0)  # lets the timeout fire under another flow's packets
    except TimeoutError:
        return None
    finally:
        # Closing a packet socket waits for an RCU grace period, which is many milliseconds.
        loop.call_soon(loop.run_in_executor, None, tap.close)
