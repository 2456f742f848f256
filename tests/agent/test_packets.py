"""Probes and the parser of replies, against packets that scapy builds and reads."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_RR, in4_chksum
from scapy.layers.inet6 import ICMPv6TimeExceeded, IPv6, in6_chksum
from scapy.utils import checksum

from dropvote.events import Flow
from producers.agent.tracing.trace import Trace
from producers.packets.probes import MAX_TTL, Probes, choose_sequence
from producers.packets.replies import (
    Reply,
    Segment,
    parse_acknowledgement,
    parse_reply,
    parse_segment,
)

V4 = Flow("10.0.1.2", 40000, "10.0.9.7", 443)
V6 = Flow("fd00::1:2", 40000, "fd00::9:7", 443)
SEQUENCE = 0x12345670
PROBE4, PROBE6 = (Probes(flow, SEQUENCE).with_ttl(3) for flow in (V4, V6))
REPLY4 = bytes(IP(src="10.0.0.9", dst=V4.src) / ICMP(type=11) / PROBE4)
REPLY6 = bytes(IPv6(src="fd00::9", dst=V6.src) / ICMPv6TimeExceeded() / PROBE6)
HEARD4 = Reply("10.0.0.9", Segment(V4, SEQUENCE + 3, 0))

seeded = settings(derandomize=True, deadline=None, max_examples=300)
ports = st.integers(0, 65535)


@settings(seeded, max_examples=60)
@given(st.sampled_from([V4, V6]), ports, st.integers(0, 2**28 - 1), st.integers(1, MAX_TTL))
def test_every_probe_has_the_flows_tuple_a_sound_header_and_a_wrong_checksum(flow, port, n, ttl):
    flow = flow._replace(sport=port)
    raw = Probes(flow, n << 4, traffic_class=0xBB, label=0xABCDE).with_ttl(ttl)

    if ":" in flow.dst:
        packet = IPv6(raw)
        assert (packet.hlim, packet.fl, packet.tc) == (ttl, 0xABCDE, 0xB8)
        assert in6_chksum(6, packet[TCP], raw[40:]) != 0
    else:
        packet = IP(raw)
        assert (packet.ttl, packet.id, packet.tos, checksum(raw[:20])) == (ttl, ttl, 0xB8, 0)
        assert in4_chksum(6, packet, raw[20:]) != 0
    assert Flow(packet.src, packet.sport, packet.dst, packet.dport) == flow
    assert packet.seq == (n << 4) + ttl


@seeded
@given(st.integers(0, 2**32 - 1))
def test_a_probes_number_is_beyond_the_largest_window_from_the_live_one(live):
    for ttl in (1, MAX_TTL):
        assert 2**30 < (choose_sequence(live) + ttl - live) % 2**32 < 3 * 2**30


def test_replies_of_both_versions_are_read():
    assert parse_reply(REPLY4) == HEARD4
    assert parse_reply(REPLY6) == Reply("fd00::9", Segment(V6, SEQUENCE + 3, 0))


def test_an_ack_shows_where_the_flows_window_starts():
    ack = IP(src=V4.dst, dst=V4.src) / TCP(sport=V4.dport, dport=V4.sport, flags="A", ack=77)
    assert parse_acknowledgement(bytes(ack)) == Segment(V4, 77, 0)
    ack[TCP].flags = "R"
    assert parse_acknowledgement(bytes(ack)) is None


def test_eight_bytes_of_tcp_are_enough_and_seven_are_not():
    assert parse_reply(REPLY4[:56]) == HEARD4
    assert parse_reply(REPLY4[:55]) is None
    assert parse_reply(REPLY6[:96]) == parse_reply(REPLY6)


@pytest.mark.parametrize("length", [0, 1, 32, 255])
def test_rfc_4884_extensions_with_any_length_change_nothing(length):
    reply = bytearray(REPLY4.ljust(28 + 128, b"\0") + b"\x20\x00\xde\xad\xff\xff\x01\x01")
    reply[25] = length
    assert parse_reply(bytes(reply)) == HEARD4


def test_ip_options_are_stepped_over():
    header = IP(src="10.0.0.9", dst=V4.src, options=[IPOption_RR(routers=["10.0.0.1"])])
    assert parse_reply(bytes(header / ICMP(type=11) / PROBE4)) == HEARD4


@pytest.mark.parametrize(
    "packet",
    [
        IP(src="10.0.0.9", dst=V4.src) / ICMP(type=11, code=1) / PROBE4,
        IPv6(src="fd00::9", dst=V6.src) / ICMPv6TimeExceeded(code=1) / PROBE6,
        IP(src="10.0.0.9", dst=V4.src) / ICMP(type=3, code=0) / PROBE4,
        IP(src="10.0.0.9", dst=V4.src) / ICMP(type=11) / IP(src=V4.src, dst=V4.dst) / UDP(),
        IP(src="10.0.0.9", dst=V4.src, frag=8, proto=1) / REPLY4[20:],
    ],
    ids=["reassembly", "ipv6-reassembly", "unreachable", "udp-traceroute", "fragment"],
)
def test_other_icmp_is_no_hop(packet):
    assert parse_reply(bytes(packet)) is None


@st.composite
def damaged_replies(draw):
    packet = bytearray(draw(st.sampled_from([REPLY4, REPLY6, PROBE4])))
    for _ in range(draw(st.integers(0, 6))):
        packet[draw(st.integers(0, len(packet) - 1))] = draw(st.integers(0, 255))
    return bytes(packet[: draw(st.integers(0, 2 * len(packet)))])


@settings(seeded, max_examples=1000)
@given(st.binary(max_size=160) | damaged_replies())
def test_no_packet_raises_or_adds_a_hop_that_is_not_an_address(packet):
    trace = Trace(V4)
    trace.first_wave()
    parse_segment(packet)
    parse_acknowledgement(packet)
    if (reply := parse_reply(packet)) and trace.hear(reply):
        assert set(trace.hops()) <= {None, reply.router}
        assert trace.flow[:2] == V4[:2] or trace.flow[2:] == V4[2:]
    else:
        assert trace.hops() == ()
