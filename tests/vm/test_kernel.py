"""The shipped systemd unit on Debian's kernel, with bonds, VRFs, tunnels and IPv6 rehashes."""

import platform
import socket
import time

import pytest

from dropvote.events import Path
from tests.support import wait_for
from tests.support.lab.agent import PORT
from tests.support.lab.hosts import Overlay, ip, second_uplink

pytestmark = pytest.mark.timeout(1800)

FLOWS = 16  # all take the same of two ways once in 32,768 runs


def trace(fabric, agent, count=1, **options):
    flows = [fabric.retransmit(**options).flow for _ in range(count)]
    return [agent.path(flow) for flow in flows]


def assert_all_right(witness, paths):
    assert [path for path in paths if path.uncertain or not witness.agrees(path)] == []


class TestABond:
    @pytest.fixture(scope="class")
    def host(self, fabric):
        """Bond h1 to tor1 and tor2, which share a gateway's address and MAC as an MLAG pair does.

        Flows to h3 go untagged, and those to h4 in a VLAN.
        """
        lab, net = fabric.lab, f"10.{fabric.clos.block}.1"
        own, gateway = "02:00:00:00:01:fd", "02:00:00:00:01:fe"
        vlan = "link add link {} name tagged up type vlan id 7"
        on_h1 = [
            f"link add bond0 address {own} up type bond mode balance-xor",
            vlan.format("bond0"),
        ]
        on_tors = {tor: ["link set lag up", vlan.format("lag")] for tor in ("tor1", "tor2")}
        for number, tor in enumerate(on_tors):
            peer = f"lag address {gateway} netns {lab.namespaces[tor].path}"
            on_h1 += [f"link add m{number} gso_max_segs 1 type veth peer {peer}"]
            on_h1 += [f"link set m{number} master bond0"]
        for near, far, first, to in (("bond0", "lag", 128, "h3"), ("tagged", "tagged", 144, "h4")):
            on_h1 += [
                f"address add {net}.{first + 9}/28 dev {near}",
                f"route add {fabric.address(to)} via {net}.{first + 1}",
            ]
            for number, commands in enumerate(on_tors.values(), first + 2):
                commands += [
                    f"address add {net}.{number}/28 dev {far}",  # its own, which it answers from
                    f"address add {net}.{first + 1}/28 dev {far}",
                    f"neigh add {net}.{first + 9} lladdr {own} dev {far}",
                ]
        for device, commands in {"h1": on_h1, **on_tors}.items():
            ip(lab, device, *commands)

    @pytest.mark.parametrize(
        ("policy", "members_used"),
        [
            ("layer2", 1),
            ("layer2+3", 1),
            ("layer3+4", 2),
            ("encap2+3", 1),
            ("vlan+srcmac", 1),
            ("encap3+4", 2),  # last, since the capture then stays on
        ],
    )
    def test_is_traced_by_the_member_that_the_data_took(
        self, fabric, agent, witness, policy, members_used
    ):
        ip(fabric.lab, "h1", f"link set bond0 type bond xmit_hash_policy {policy}")
        [first] = trace(fabric, agent)
        assert first.uncertain or witness.agrees(first)
        assert ("capturing" in agent.log) == (policy == "encap3+4")

        for dst in ("h3", "h4"):
            paths = trace(fabric, agent, FLOWS if members_used > 1 else 3, dst=dst)
            assert_all_right(witness, paths)
            assert len({path.hops[0] for path in paths}) == members_used

    def test_in_round_robin_gives_uncertain_paths(self, fabric, agent):
        routes = fabric.lab.run("h1", ["ip", "route", "show", fabric.address("h3")])
        ip(
            fabric.lab,
            "h1",
            *(f"link set {member} nomaster" for member in ("m0", "m1")),
            "link set bond0 down",
            "link set bond0 type bond mode balance-rr",
            "link set bond0 up address 02:00:00:00:01:fd",
            *(f"link set {member} master bond0" for member in ("m0", "m1")),
            f"route replace {routes.strip()}",
        )
        assert trace(fabric, agent)[0].uncertain


class TestAHostThatRoutesTell:
    @pytest.fixture(scope="class")
    def host(self, fabric):
        lab, net = fabric.lab, f"10.{fabric.clos.block}.2"
        ip(
            lab,
            "h1",
            "link add red up type vrf table 10",
            f"link add eth1 master red up type veth peer swp9 netns {lab.namespaces['tor2'].path}",
            f"address add {net}.102/30 dev eth1",
        )
        ip(lab, "tor2", f"address add {net}.101/30 dev swp9", "link set swp9 up")
        ip(lab, "h1", f"route add default via {net}.101 vrf red")
        for switch in fabric.clos.tors + fabric.clos.tier1:
            lab.namespaces[switch].sysctl("net.ipv6.fib_multipath_hash_fields", 0x3F)

    def test_a_flow_in_a_vrf_is_traced_by_its_table(self, fabric, agent, witness):
        *red, main = *trace(fabric, agent, 4, prepare=in_red), *trace(fabric, agent)
        with agent.paused():
            closed = fabric.retransmit(prepare=in_red)
            closed.reset()
        red.append(agent.path(closed.flow))

        assert_all_right(witness, [*red, main])
        assert [witness.named(path.hops)[0] for path in (*red, main)] == ["tor2"] * 5 + ["tor1"]
        assert "capturing" not in agent.log

    def test_a_rehashed_ipv6_flow_is_uncertain_or_on_the_path_that_lost_it(
        self, fabric, agent, witness
    ):
        assert platform.release().startswith("6.1."), "a kernel that counts rehashes proves nothing"
        fabric.lab.namespaces["h1"].sysctl("net.ipv4.tcp_early_retrans", 0)  # no tail loss probe

        def time_out():
            connection = fabric.connect(version=6)
            connection.transfer(1200)
            while not agent.of(connection.flow, Path):
                connection.transfer(100)  # which shows the new label, and ends the recovery
                time.sleep(0.1)
            data = [raw for *_, raw in witness.arrivals(connection.flow) if raw[1000:]]
            assert data[0][:4] != data[-1][:4], "the label did not change"
            return agent.path(connection.flow)

        assert time_out().uncertain  # it came before the capture was on
        assert_all_right(witness, [time_out() for _ in range(8)])

    def test_a_flow_in_a_vrf_has_its_segments(self, fabric, agent):
        [path] = trace(fabric, agent, prepare=in_red)
        assert agent.reports(path.flow)[0].segments  # which stops the unit


def in_red(client):
    client.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"red")


class TestTunnels:
    POINT_TO_POINT = (("geneve id 7", "h3"), ("gre", "h3"), ("ipip ttl 64", "h4"))

    @pytest.fixture(scope="class")
    def host(self, fabric):
        """Gives the server at the far end of each tunnel."""
        servers = {"ipip": {"to": (Overlay(fabric.lab, "ipip").address("h3"), PORT)}}
        for number, (kind, far) in enumerate(self.POINT_TO_POINT):
            for last, (end, peer) in enumerate((("h1", far), (far, "h1")), 4 * number + 1):
                ip(
                    fabric.lab,
                    end,
                    f"link add far{number} up type {kind} remote {fabric.address(peer)}",
                    f"address add {fabric.spare(last)}/30 dev far{number}",
                )
            servers[kind] = {"dst": far, "to": (fabric.spare(last), PORT)}
        return servers

    def test_a_flow_in_ipip_is_traced_through_the_underlay(self, fabric, host, agent, witness):
        paths = trace(fabric, agent, 4, **host["ipip"])

        assert_all_right(witness, paths)
        assert {path.wire for path in paths} == {(fabric.address("h1"), 0, fabric.address("h3"), 0)}

    def test_a_flow_in_geneve_is_traced_through_the_underlay(self, fabric, host, agent, witness):
        paths = trace(fabric, agent, FLOWS, **host["geneve id 7"])

        assert_all_right(witness, paths)
        assert {path.wire[2:] for path in paths} == {(fabric.address("h3"), 6081)}
        assert len({path.hops for path in paths}) > 1

    def test_one_that_probes_would_harm_or_cannot_copy_is_left_alone(
        self, fabric, host, agent, witness
    ):
        flows = [fabric.retransmit(**host[kind]).flow for kind in ("ipip ttl 64", "gre")]
        wait_for(lambda: "into its tunnel" in agent.log, 120, interval=5)

        for flow in flows:
            assert agent.reports(flow)  # which stops the unit
            assert not agent.of(flow, Path)
            assert not witness.probes(flow)
        assert "skipped.tunnel=" in agent.log


class TestAHostThatCaptures:
    @pytest.fixture(scope="class")
    def host(self, fabric):
        second_uplink(fabric.lab, 6)
        ends, key = (fabric.address("h1"), fabric.address("h3")), "07" * 16
        for end, directions in (("h1", ("out", "in")), ("h3", ("in", "out"))):
            for (src, dst), direction in zip((ends, ends[::-1]), directions, strict=True):
                ip(
                    fabric.lab,
                    end,
                    f"xfrm state add src {src} dst {dst} proto esp spi 7 enc aes 0x{key}",
                    f"xfrm policy add src {src} dst {dst} dir {direction} tmpl proto esp",
                )

    def test_ipv6_on_two_uplinks_is_traced_the_way_its_data_went(self, fabric, agent, witness):
        # This kernel routes a socket before it has a port, so unbound ones all take one uplink.
        paths = trace(fabric, agent, FLOWS, version=6, prepare=lambda s: s.bind(("::", 0)))
        paths += trace(fabric, agent, 2, version=6)

        assert_all_right(witness, paths)
        assert {witness.named(path.hops)[0] for path in paths} == {"tor1", "tor2"}

    def test_an_encrypted_flow_is_uncertain_and_a_clear_one_is_not(self, fabric, agent, witness):
        assert trace(fabric, agent)[0].uncertain
        assert_all_right(witness, trace(fabric, agent, dst="h4"))
