"""Flows inside VXLAN, on real packets. IPIP and Geneve need the kernel of `make vm-test`."""

import time

import pytest

from dropvote.events import Path, Sample
from tests.support import wait_for
from tests.support.lab.agent import PORT
from tests.support.lab.hosts import Overlay, Witness, ip

pytestmark = pytest.mark.lab


@pytest.mark.parametrize("underlay", [4, 6])
def test_a_flow_in_vxlan_is_traced_through_the_underlay_and_never_sees_a_probe(fabric, underlay):
    overlay = Overlay(fabric.lab, underlay=underlay)
    witness, agent = Witness(fabric), fabric.agent("--trace-rate", 100)
    connections = [fabric.retransmit(to=(overlay.address("h3"), PORT)) for _ in range(24)]
    for connection in connections[::2]:
        connection.reset()

    paths = [agent.path(connection.flow) for connection in connections]
    assert all(witness.agrees(path) and not path.uncertain for path in paths)
    assert len({path.hops for path in paths}) > 3
    ends = (fabric.address("h1", underlay), fabric.address("h3", underlay), 8472)
    assert {(path.wire.src, path.wire.dst, path.wire.dport) for path in paths} == {ends}
    assert fabric.kernel_counter("h3", f"Udp{'6' * (underlay == 6)}InCsumErrors") > 0
    assert fabric.kernel_counter("h3", "TcpInCsumErrors") == 0
    for connection in connections[1::2]:
        connection.transfer()


def test_a_pods_flow_to_a_service_is_traced_through_nat_and_vxlan(fabric):
    overlay, service = Overlay(fabric.lab), fabric.spare(1)
    (client, _), (server, address) = (overlay.add_pod(host, fabric) for host in ("h1", "h3"))
    rule = f"type nat hook prerouting priority 0; tcp dport 80 dnat to {address}:{PORT};"
    fabric.nft("h1", f"table ip nat {{ chain services {{ {rule} }}; }}")
    witness = Witness(fabric)
    agent = fabric.agent("--netns", fabric.lab.namespaces[client].path, "--trace-rate", 100)

    for connection in [fabric.retransmit(client, server, to=(service, 80)) for _ in range(12)]:
        path = agent.path(connection.flow)
        assert witness.agrees(path, connection.as_received)
        assert (path.wire.dst, path.uncertain) == (fabric.address("h3"), False)


def test_after_a_timeout_the_port_that_the_lost_segment_had_is_traced(fabric):
    fabric.lab.namespaces["h1"].sysctl("net.ipv4.tcp_early_retrans", 0)  # no tail loss probe
    overlay = Overlay(fabric.lab)
    witness, agent = Witness(fabric), fabric.agent()
    connection = fabric.connect(to=(overlay.address("h3"), PORT))
    connection.transfer(1200)

    path = agent.path(connection.flow)
    ports = [int.from_bytes(raw[20:22]) for *_, raw in witness.arrivals(path.flow) if raw[1000:]]
    assert ports[0] != ports[-1]
    assert (path.wire.sport, path.uncertain) == (ports[0], False)
    assert witness.agrees(path)


def test_a_tunnel_that_cannot_be_followed_is_counted_and_gives_no_empty_path(fabric):
    overlay = Overlay(fabric.lab)
    agent = fabric.agent("--no-capture")
    flow = fabric.retransmit(to=(overlay.address("h3"), PORT)).flow

    agent.wait_for_skip("tunnel")
    assert wait_for(lambda: agent.reports(flow))
    assert not agent.events(Path)
    assert "into its tunnel" in agent.child.log


def test_a_vxlan_port_of_a_bridge_is_found(fabric):
    for host, peer, last in (("h1", "h3", 1), ("h3", "h1", 3)):
        ip(
            fabric.lab,
            host,
            "link add br0 up type bridge",
            f"link add vx0 master br0 mtu 1450 up type vxlan id 7 remote {fabric.address(peer)}"
            " dstport 4789",
            f"address add {fabric.spare(last)}/24 dev br0",
        )
    witness, agent = Witness(fabric), fabric.agent()
    blind = fabric.agent("--no-capture", metrics=False)
    path = agent.path(fabric.retransmit(to=(fabric.spare(3), PORT)).flow)

    assert witness.agrees(path)
    assert not path.uncertain
    blind.child.wait_for_log("into its tunnel")


def test_no_probe_goes_to_a_tunnels_end_outside_the_range(fabric):
    overlay = Overlay(fabric.lab)
    witness, agent = Witness(fabric), fabric.agent(cidrs=[overlay.address("h3")])
    flow = fabric.retransmit(to=(overlay.address("h3"), PORT)).flow

    agent.wait_for_skip("outside_cidr")
    assert not witness.probes(flow)


def test_a_flow_that_a_timeout_moved_is_not_sampled_on_the_way_that_it_left(fabric):
    """An ACK is lost, so the timeout is needless, and the flow is not taken for a lossy one."""
    fabric.lab.namespaces["h1"].sysctl("net.ipv4.tcp_early_retrans", 0)
    overlay = Overlay(fabric.lab)
    witness, agent = Witness(fabric), fabric.agent(epoch=2)
    connection = fabric.connect("h1", "h2", to=(overlay.address("h2"), PORT))
    fabric.lab.set_loss(("h2", "tor2"), 1)
    connection.transfer(1200)
    moved = agent.path(connection.flow)
    fabric.lab.set_loss(("h2", "tor2"), 0)
    settled = time.time() + 4

    def sampled():
        connection.transfer(1200)
        return [each for each in agent.of(connection.flow, Sample) if each.ts > settled]

    sample = wait_for(sampled, interval=0.3)[0]
    last = [raw for *_, raw in witness.arrivals(connection.flow) if raw[1000:]][-1]
    assert sample.wire.sport == int.from_bytes(last[20:22]) != moved.wire.sport
    assert not sample.uncertain
