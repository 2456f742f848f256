"""Hosts whose routes do not tell which way a flow leaves, on real packets."""

import socket
from contextlib import closing

import pytest

from dropvote.lab.namespace import Namespace
from tests.support.lab.hosts import Witness, ip, second_uplink

pytestmark = pytest.mark.lab


def traced(agent, connections):
    return [agent.path(connection.flow) for connection in connections]


@pytest.mark.parametrize("version", [4, 6])
def test_unbound_sockets_on_two_routed_uplinks_are_traced_the_way_their_data_went(fabric, version):
    own = second_uplink(fabric.lab, version)
    witness, agent = Witness(fabric), fabric.agent("--trace-rate", 200)
    with agent.paused():  # so that all are idle by the time that they are traced, and half closed
        connections = [fabric.retransmit(version=version) for _ in range(40)]
        for connection in connections[::2]:
            connection.reset()

    certain = [path for path in traced(agent, connections) if not path.uncertain]
    assert len(certain) >= 0.9 * len(connections)
    assert all(witness.agrees(path) for path in certain)
    assert {witness.named(path.hops)[0] for path in certain} == {"tor1", "tor2"}
    assert {path.flow.src for path in certain} == {own}


def test_without_the_capture_no_path_over_two_uplinks_is_certain(fabric):
    second_uplink(fabric.lab)
    agent = fabric.agent("--no-capture", "--trace-rate", 100)
    connections = [fabric.retransmit() for _ in range(16)]

    assert all(path.uncertain and len(path.hops) == 5 for path in traced(agent, connections))
    assert "capturing" not in agent.child.log


def test_a_second_uplink_that_comes_later_turns_the_capture_on(fabric):
    agent = fabric.agent("--trace-rate", 100)
    assert not agent.path(fabric.retransmit().flow).uncertain
    assert "capturing" not in agent.child.log
    second_uplink(fabric.lab)
    witness = Witness(fabric)
    with agent.paused():
        fabric.retransmit()
    agent.child.wait_for_log("several uplinks")

    paths = traced(agent, [fabric.retransmit() for _ in range(12)])
    assert all(witness.agrees(path) and not path.uncertain for path in paths)


def test_a_pods_flows_leave_by_the_uplink_that_the_host_forwards_them_to(fabric):
    lab, subnet = fabric.lab, f"10.{fabric.clos.block}.1"
    second_uplink(lab)
    pod = lab.namespaces["pod"] = fabric.enter_context(closing(Namespace()))
    ip(lab, "h1", f"link add pod0 up type veth peer eth0 netns {pod.path}")
    ip(lab, "h1", f"address add {subnet}.101/30 dev pod0")
    ip(lab, "pod", f"address add {subnet}.102/30 dev eth0", "link set eth0 up")
    ip(lab, "pod", f"route add default via {subnet}.101")
    ip(lab, "tor1", f"route add {subnet}.100/30 via {fabric.address('h1')}")
    lab.namespaces["h1"].sysctl("net.ipv4.ip_forward", 1)
    witness, agent = Witness(fabric), fabric.agent("--netns", pod.path, "--trace-rate", 100)

    paths = traced(agent, [fabric.retransmit("pod") for _ in range(20)])
    assert all(witness.agrees(path) and not path.uncertain for path in paths)
    assert {witness.named(path.hops)[0] for path in paths} == {"tor1", "tor2"}


class TestAUplinkThatOnlySomeFlowsTake:
    @pytest.fixture(autouse=True)
    def uplink(self, fabric):
        second_uplink(fabric.lab)
        block = fabric.clos.block
        self.gateway = f"10.{block}.2.101"
        ip(fabric.lab, "h1", f"route replace default via 10.{block}.1.1")

    def test_a_mark_that_the_firewall_sets_is_followed(self, fabric):
        ip(fabric.lab, "h1", "rule add fwmark 7 table 7")
        ip(fabric.lab, "h1", f"route add default via {self.gateway} table 7")
        chain = "type route hook output priority mangle; tcp dport 5001 meta mark set 7;"
        fabric.nft("h1", f"table ip steer {{ chain out {{ {chain} }}; }}")
        witness, agent = Witness(fabric), fabric.agent()

        path = agent.path(fabric.retransmit().flow)
        assert witness.agrees(path)
        assert (witness.named(path.hops)[0], path.uncertain) == ("tor2", False)

    def test_a_closed_socket_that_was_bound_to_it_is_uncertain(self, fabric):
        ip(fabric.lab, "h1", f"route add default via {self.gateway} metric 9")
        agent, bind = fabric.agent(), (socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth1")
        with agent.paused():
            plain, bound = (
                fabric.retransmit(prepare=p) for p in (None, lambda s: s.setsockopt(*bind))
            )
            plain.reset()
            bound.reset()

        assert [path.uncertain for path in traced(agent, [plain, bound])] == [False, True]


class TestAFlowThatHasBeenForgotten:
    """As a sampled one may be, by the time that it is traced."""

    def test_by_the_neighbour_table_is_no_black_hole(self, fabric):
        agent, gateway = fabric.agent(), fabric.clos.ports["tor1"]["h1"].addresses[4]
        with agent.paused():
            fabric.retransmit().reset()
            ip(fabric.lab, "h1", f"neigh del {gateway} dev eth0")

        agent.wait_for_skip("no_route")

    def test_by_conntrack_is_not_probed_untranslated(self, fabric):
        rule = "type nat hook postrouting priority 0; tcp dport 5001 masquerade fully-random;"
        fabric.nft("h1", f"table ip nat {{ chain out {{ {rule} }}; }}")
        witness, agent = Witness(fabric), fabric.agent()
        agent.path(fabric.retransmit().flow)
        with agent.paused():
            connection = fabric.retransmit()
            connection.reset()
            fabric.lab.run("h1", ["conntrack", "-F"])

        agent.wait_for_skip("nat_unknown")
        assert not witness.probes(connection.flow)
