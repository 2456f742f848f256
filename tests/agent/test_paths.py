"""Traces on real packets, against captures at every switch."""

import socket
import threading
import time
from collections import Counter

import pytest
from scapy.layers.inet import IP, TCP

from dropvote.events import Heartbeat, Path
from tests.support import wait_for
from tests.support.lab.agent import PATTERN, PORT

pytestmark = pytest.mark.lab

IP_RECVERR = 11


@pytest.mark.parametrize("version", [4, 6])
def test_the_traced_path_is_the_datas_and_every_byte_arrives(fabric, version):
    fabric.lab.namespaces["h1"].sysctl("net.ipv6.auto_flowlabels", 0)
    fabric.capture_switches()
    fabric.lose_first_segments("h2")
    agent = fabric.agent("--trace-rate", 200)
    connections = [fabric.retransmit(dst=dst, version=version) for dst in ["h3"] * 56 + ["h2"] * 8]
    for connection in connections:  # these go while the probes do
        connection.transfer(40_000)

    paths = [fabric.assert_traced_truly(agent, connection.flow) for connection in connections]

    assert len({path.hops for path in paths}) >= 7  # of the ten that there are
    assert not any(path.uncertain for path in paths)
    assert max(Counter(probe.flow for probe in fabric.capture("tor1").probes()).values()) <= 15
    for connection in connections:
        connection.transfer()
        connection.reversed().transfer(500)


def test_the_far_end_discards_every_probe_and_never_answers(fabric):
    sent, arrived = fabric.capture("tor1"), fabric.capture("h3")
    agent = fabric.agent()
    dscp = 0x28
    connection = fabric.retransmit(
        prepare=lambda s: s.setsockopt(socket.SOL_IP, socket.IP_TOS, dscp)
    )

    assert len(agent.path(connection.flow).hops) == 5
    assert fabric.kernel_counter("h3", "TcpInCsumErrors") == len(arrived.probes()) > 0
    assert fabric.kernel_counter("h3", "TcpExtTCPChallengeACK") == 0
    assert fabric.kernel_counter("h3", "TcpOutRsts") == 0
    for probe in sent.probes():
        packet = IP(probe.raw)
        assert (probe.flow, packet.id, packet.tos) == (connection.flow, probe.ttl, dscp)
        assert packet[TCP].flags == "A"


def test_a_reply_never_reaches_a_socket_with_much_in_flight(fabric):
    """With IP_RECVERR, an ICMP error that quotes a number in flight would end the connection."""
    port = fabric.clos.ports["tor3"]["h3"].name
    fabric.lab.run(
        "tor3", f"tc qdisc add dev {port} root tbf rate 50mbit burst 5k limit 5m".split()
    )
    fabric.nft("h3", "delete table inet lose")
    capture, agent = fabric.capture("tor1"), fabric.agent()
    connection = fabric.connect(prepare=lambda s: s.setsockopt(socket.SOL_IP, IP_RECVERR, 1))
    connection.client.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")  # fills queues
    stop = threading.Event()

    def send():
        while not stop.is_set():
            connection.client.sendall(PATTERN)
        connection.client.shutdown(socket.SHUT_WR)

    sender = threading.Thread(target=send)
    sender.start()
    for _ in range(20):
        connection.receive(len(PATTERN))
    fabric.lose_first_segments()
    deadline = time.monotonic() + 20
    while not agent.events(Path) and time.monotonic() < deadline:
        connection.receive(len(PATTERN))
    stop.set()
    while connection.server.recv(1, socket.MSG_PEEK):
        connection.receive(len(PATTERN))
    sender.join()

    data = [packet.sequence for packet in capture.packets() if packet.size]
    assert capture.probes()
    for probe in capture.probes():
        assert abs((probe.sequence - data[0]) % 2**32 - 2**31) < 2**28
    assert fabric.kernel_counter("h1", "TcpExtOutOfWindowIcmps") == agent.metric("replies_total")


def test_an_ipv4_flow_on_an_ipv6_socket_is_traced_as_ipv4(fabric):
    fabric.capture_switches()
    agent = fabric.agent(metrics=False)  # so the kernel's filter is on
    connection = fabric.retransmit(to=(f"::ffff:{fabric.address('h3')}", PORT))

    assert fabric.assert_traced_truly(agent, connection.flow).flow.dst == fabric.address("h3")
    assert wait_for(lambda: agent.reports(connection.flow))[0].segments


def test_a_flow_that_has_closed_is_still_traced(fabric):
    fabric.capture_switches()
    agent = fabric.agent()
    with agent.paused():
        connection = fabric.retransmit()
        connection.reset()

    fabric.assert_traced_truly(agent, connection.flow)
    [report] = wait_for(lambda: agent.reports(connection.flow))
    assert report.retransmitted >= 1
    assert report.segments is None  # a socket that is aborted wipes its counters
    assert agent.events(Heartbeat)[-1].segments >= 7


def test_probes_leave_a_host_with_two_uplinks_as_the_data_does(fabric):
    block, tor2 = fabric.clos.block, fabric.lab.namespaces["tor2"].path
    fabric.ip("h1", f"link add eth1 gso_max_segs 1 type veth peer name swp9 netns {tor2}")
    fabric.ip("tor2", f"address add 10.{block}.2.101/30 dev swp9", "link set swp9 up")
    fabric.ip("h1", f"address add 10.{block}.2.102/30 dev eth1", "link set eth1 up")
    own = f"10.{block}.1.200"  # on neither link, or the kernel would favour that one
    fabric.ip("tor1", f"route add {own} via {fabric.address('h1')}")
    uplinks = f"nexthop via 10.{block}.1.1 nexthop via 10.{block}.2.101"
    fabric.ip("h1", f"address add {own}/32 dev lo", f"route replace default {uplinks}")
    fabric.lab.namespaces["h1"].sysctl("net.ipv4.fib_multipath_hash_policy", 1)
    fabric.capture_switches()
    agent = fabric.agent("--trace-rate", 100)
    connections = [fabric.retransmit(prepare=lambda s: s.bind((own, 0))) for _ in range(24)]
    bind = (socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth1")
    connections += [fabric.retransmit(prepare=lambda s: s.setsockopt(*bind)) for _ in range(4)]

    first_hops = set()
    for connection in connections:
        hops = fabric.named(agent.path(connection.flow).hops)
        hops[0] = "tor2" if hops[0] == f"10.{block}.2.101" else hops[0]
        assert hops == fabric.switches_crossed(connection.flow)
        first_hops.add(hops[0])
    assert first_hops == {"tor1", "tor2"}
    assert wait_for(lambda: agent.reports(connections[-1].flow))[0].segments


class TestFlowLabels:
    @pytest.fixture(autouse=True)
    def switches_hash_the_label(self, fabric):
        for switch in fabric.clos.tors + fabric.clos.tier1:
            fabric.lab.namespaces[switch].sysctl("net.ipv6.fib_multipath_hash_fields", 0x3F)
        fabric.capture_switches()

    def keep_sending(self, agent, connections):
        def traced():
            for connection in connections:
                connection.transfer(200)
            return len(agent.events(Path)) == len(connections)

        wait_for(traced, interval=0.02)

    def test_probes_copy_the_label(self, fabric):
        agent = fabric.agent("--trace-rate", 100)
        connections = [fabric.connect(version=6) for _ in range(12)]
        for connection in connections:
            connection.transfer()
        self.keep_sending(agent, connections)

        for connection in connections:
            assert not fabric.assert_traced_truly(agent, connection.flow).uncertain
            packets = [p for p in fabric.capture("tor1").packets() if p.flow == connection.flow]
            assert len({p.label for p in packets if p.size or p.is_probe} - {0}) == 1
            assert all(p.label for p in packets)

    def test_a_path_is_uncertain_when_the_label_cannot_be_known(self, fabric):
        agent = fabric.agent()
        with agent.paused():
            connection = fabric.retransmit(version=6)

        assert agent.path(connection.flow).uncertain

    def test_a_path_is_uncertain_once_a_timeout_has_changed_the_label(self, fabric):
        fabric.lab.namespaces["h1"].sysctl("net.ipv4.tcp_early_retrans", 0)  # no tail loss probe
        agent = fabric.agent()
        connection = fabric.connect(version=6)
        connection.transfer(1200)
        self.keep_sending(agent, [connection])

        assert len({p.label for p in fabric.capture("tor1").packets() if p.size}) == 2
        assert agent.path(connection.flow).uncertain

    def test_no_label_is_needed_where_switches_are_said_to_ignore_it(self, fabric):
        agent = fabric.agent("--no-flow-labels")
        with agent.paused():
            connection = fabric.retransmit(version=6)

        assert not agent.path(connection.flow).uncertain
