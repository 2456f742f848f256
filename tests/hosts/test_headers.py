"""Tunnel headers and a flow's captured history, against packets that scapy builds and reads."""

from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.contrib.geneve import GENEVE, GeneveOptions
from scapy.layers.inet import ICMP, IP, TCP, UDP, in4_chksum
from scapy.layers.inet6 import ICMPv6TimeExceeded, IPv6
from scapy.layers.l2 import GRE, Ether
from scapy.layers.vxlan import VXLAN
from scapy.utils import checksum

from dropvote.events import Flow
from producers.agent.tracing.rehash import Rehashes
from producers.kernel.netlink.sockdiag import Connection
from producers.packets.history import UnknownTunnel, read_history
from producers.packets.probes import Probes
from producers.packets.replies import Reply, Segment, parse_reply
from producers.packets.ring import Frame
from producers.packets.tunnels import TunnelProbes, parse_outer, parse_tunnel

FLOW = Flow("10.244.1.2", 40000, "10.244.9.7", 443)
OUTER4, OUTER6 = IP(src="10.0.1.2", dst="10.0.9.7", tos=0x2A), IPv6(src="fd00::1", dst="fd00::9")
ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02", type=0x0800)
OPTION = GeneveOptions(classid=0x102, type=0x80, data=b"\0\1\0\2")
TUNNELS = {
    "vxlan": OUTER4 / UDP(sport=51000, dport=4789) / VXLAN(flags=8, vni=7) / ETHER,
    "vxlan-over-ipv6": OUTER6 / UDP(sport=51000, dport=8472) / VXLAN(flags=8, vni=7) / ETHER,
    "geneve": OUTER4 / UDP(sport=51000, dport=6081) / GENEVE(proto=0x6558) / ETHER,
    "geneve-options": OUTER4 / UDP(dport=6081) / GENEVE(proto=0x6558, options=[OPTION]) / ETHER,
    "geneve-routed": OUTER4 / UDP(sport=51000, dport=6081) / GENEVE(proto=0x0800),
    "ipip": IP(src="10.0.1.2", dst="10.0.9.7", proto=4),
}
NOW = 1000.0


@pytest.mark.parametrize("header", TUNNELS.values(), ids=TUNNELS)
def test_a_probe_has_the_datas_outer_header_and_is_known_by_eight_bytes_after_it(header):
    tunnel = parse_tunnel(bytes(header))
    raw = TunnelProbes(tunnel, Probes(FLOW, 0x12345670), 0x12345670).with_ttl(3)

    ports = (header.sport, header.dport) if UDP in header else (0, 0)
    assert tunnel.outer == Flow(header.src, ports[0], header.dst, ports[1])
    if IPv6 in header:
        assert (IPv6(raw).hlim, IPv6(raw).plen) == (3, len(raw) - 40)
        reply = IPv6(src="fd00::5", dst=header.src) / ICMPv6TimeExceeded() / raw[:48]
    else:
        assert (IP(raw).ttl, IP(raw).len, checksum(raw[:20])) == (3, len(raw), 0)
        assert IP(raw).tos == header.tos & 0xFC
        reply = IP(src="10.0.0.5", dst=header.src) / ICMP(type=11) / raw[:28]
    inner = IP(raw[len(header) :])
    assert Flow(inner.src, inner.sport, inner.dst, inner.dport) == FLOW
    assert in4_chksum(6, inner, raw[-20:]) != 0
    heard = parse_reply(bytes(reply), parse_outer)
    assert heard == Reply(reply.src, Segment(tunnel.outer, 0x5673, 0))


@settings(derandomize=True, deadline=None, max_examples=500)
@given(st.sampled_from(list(map(bytes, TUNNELS.values()))), st.data())
def test_no_damaged_header_raises(header, data):
    damaged = bytearray(header)
    for _ in range(3):
        damaged[data.draw(st.integers(0, len(header) - 1))] = data.draw(st.integers(0, 255))
    damaged = bytes(damaged[: data.draw(st.integers(0, 2 * len(header)))])
    parse_outer(damaged)
    if tunnel := parse_tunnel(damaged):
        TunnelProbes(tunnel, Probes(FLOW, 0), 0).with_ttl(1)


def sent(sequence, port=1, age=0.01, size=100, flags="A", header=None):
    """One of the flow's packets, in VXLAN from a port, some seconds ago."""
    outer = header or OUTER4 / UDP(sport=port, dport=4789) / VXLAN(flags=8) / ETHER
    segment = TCP(sport=FLOW.sport, dport=FLOW.dport, seq=sequence % 2**32, ack=1, flags=flags)
    return NOW - age, bytes(outer / IP(src=FLOW.src, dst=FLOW.dst) / segment / bytes(size))


def history(*packets, covered=60):
    """Read them from a ring that has all of the last `covered` seconds."""

    def search(needle, newest_first, since):
        for time, raw in packets[::-1] if newest_first else packets:
            if time >= since:
                yield Frame(time, 2, bytes(14), raw[:176], len(raw), raw.index(needle))

    ring = SimpleNamespace(search=search, whole_since=NOW - covered, overflowed=0)
    found = read_history(ring, FLOW, True, NOW, period=30)
    return found and (found.way.tunnel.outer.sport, found.is_right)


@pytest.mark.parametrize("start", [0, -150], ids=["", "across-the-wrap"])
def test_the_way_of_the_segment_that_was_just_lost_is_the_one_to_trace(start):
    bundle, later = sent(start, port=1, size=300), sent(start + 300, port=2)
    assert history(bundle, later, sent(start + 100, port=3), sent(start + 400, port=3)) == (1, True)


def test_an_older_loss_leaves_a_flow_that_has_since_gone_another_way_in_doubt():
    assert history(sent(0, 1, age=9), sent(0, 2, age=8), sent(100, 2)) == (1, False)
    assert history(sent(0, 1, age=9), sent(0, 1, age=8), sent(100, 1)) == (1, True)
    assert history(sent(0, 1, age=41), sent(0, 2, age=40), sent(100, 2)) == (2, True)
    assert history(sent(0, 1, age=9), sent(100, 2)) == (2, False)


def test_a_way_is_right_only_if_no_timeout_can_have_come_before_the_oldest_packet():
    assert history(sent(0), sent(100), covered=29) == (1, None)
    assert history(sent(0), sent(100), covered=31) == (1, True)
    assert history(sent(-1, size=0, flags="S"), sent(0), covered=1) == (1, True)
    assert history(sent(0), sent(100), sent(0), covered=1) == (1, True)
    assert history(sent(0, age=61), covered=99) is None


def test_only_data_shows_the_way():
    probe, reset = sent(2**31, port=2, size=0), sent(100, port=3, size=0, flags="R")
    assert history(sent(0, age=31), probe, reset) == (1, True)
    assert history(probe, reset) is None
    assert history(sent(0, header=OUTER4 / ICMP(type=3))) is None


@pytest.mark.parametrize("header", [OUTER4 / GRE(), OUTER4 / UDP(dport=6080), OUTER6])
def test_another_tunnel_is_refused(header):
    with pytest.raises(UnknownTunnel):
        history(sent(0, header=header))


@pytest.mark.parametrize(("release", "doubted"), [("6.1.0-28-amd64", True), ("6.2.0", False)])
def test_a_retransmission_may_be_a_rehash_on_a_kernel_that_does_not_count_them(release, doubted):
    rehashes = Rehashes(release)
    socket = Connection(*[0] * len(Connection._fields))

    assert not rehashes.possible(socket)
    assert rehashes.possible(socket._replace(retransmitted=1)) == doubted
    assert not rehashes.possible(socket._replace(retransmitted=1))
    assert rehashes.possible(socket._replace(retransmitted=2, rehashes=1))
    assert rehashes.possible(None)
