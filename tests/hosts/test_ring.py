"""The capture's ring, on real packets."""

import asyncio
import socket
from contextlib import closing

import pytest

from producers.agent.tracing import capture
from producers.kernel.namespace import Namespace
from producers.packets.ring import SLOTS, Ring
from tests.support.lab.hosts import second_uplink

pytestmark = pytest.mark.lab


@pytest.fixture
def send(fabric):
    """Send datagrams from h1 to a socket on its ToR, and nothing else."""
    fabric.lab.namespaces["h1"].sysctl("net.ipv6.conf.all.disable_ipv6", 1)
    with fabric.lab.inside("tor1"):
        receiver = fabric.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    receiver.bind((fabric.clos.ports["tor1"]["h1"].addresses[4], 9))
    with fabric.lab.inside("h1"), socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.connect(receiver.getsockname())
        yield lambda numbers: [sender.send(b"number %d" % number) for number in numbers]


def numbers(ring, newest_first=False):
    return [int(f.packet[f.found_at + 7 :]) for f in ring.search(b"number", newest_first)]


def test_the_ring_keeps_the_newest_half_in_order_and_says_when_it_was_full(send):
    with closing(Ring([socket.if_nametoindex("eth0")], slots=64)) as ring:
        for start in range(0, 200, 20):
            send(range(start, start + 20))
            assert ring.make_room() == 20
            assert numbers(ring) == list(range(start + 20))[-32:] == numbers(ring, True)[::-1]
        times = [frame.time for frame in ring.search(b"number", False)]
        assert (ring.whole_since, ring.overflowed) == (times[0], 0)
        assert len(list(ring.search(b"number", True, since=times[-5]))) == 5
        send(range(40))
        assert ring.make_room() == 32
        assert ring.whole_since == ring.overflowed > times[-1]
        assert numbers(ring) == list(range(32))


def test_a_flow_is_not_certain_from_packets_that_came_before_an_overflow(fabric, send):
    second_uplink(fabric.lab)

    async def watch():
        with closing(Namespace()) as host:
            headers = capture.Capture(host, allowed=True, labels=True)
            flow = fabric.retransmit().flow
            assert headers.history(flow, epoch=60).is_right
            assert headers.history(flow, epoch=0) is None
            send(range(SLOTS - 1000))
            flow = fabric.retransmit().flow
            send(range(1000))
            assert headers.history(flow, epoch=60).is_right is None

    asyncio.run(watch())


def test_the_capture_ends_once_nothing_needs_it(fabric, monkeypatch):
    monkeypatch.setattr(capture, "_LINGER", 0.01)

    async def stays_on():
        with closing(Namespace()) as host:
            headers = capture.Capture(host, allowed=True, labels=True)
            headers.want("a test")
            assert headers.is_on
            for _ in range(5):
                await asyncio.sleep(0.05)
            return headers.is_on

    with fabric.lab.inside("h1"):
        assert not asyncio.run(stays_on())
        second_uplink(fabric.lab)
        assert asyncio.run(stays_on())
