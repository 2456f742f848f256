"""Switches that are silent, slow, lossy or odd."""

import time
from collections import Counter

import pytest

from dropvote.events import Path, Retransmission, SlowPath
from tests.support import wait_for
from tests.support.lab.agent import PATTERN

pytestmark = pytest.mark.lab


def on_replies(fabric, switch, action):
    chain = f"type filter hook output priority 0; icmp type time-exceeded {action};"
    fabric.nft(switch, f"table ip replies {{ chain out {{ {chain} }}; }}")


def test_a_silent_switch_is_a_null_and_the_path_goes_on(fabric):
    for core in fabric.clos.tier2:
        on_replies(fabric, core, "drop")
    fabric.capture_switches()
    agent = fabric.agent()
    flow = fabric.retransmit().flow

    expected = fabric.switches_crossed(flow)
    expected[2] = None
    assert fabric.named(agent.path(flow).hops) == expected
    assert len(fabric.capture("tor1").probes()) <= 15


def test_a_switch_that_answers_once_a_second_is_asked_again_and_never_guessed(fabric):
    on_replies(fabric, "tor1", "limit rate over 1/second burst 1 packets drop")
    fabric.capture_switches()
    agent = fabric.agent()
    connections = [fabric.connect() for _ in range(6)]
    for connection in connections:
        connection.transfer()

    first_hops = Counter()
    for connection in connections:
        first, *rest = fabric.named(agent.path(connection.flow).hops)
        assert rest == fabric.switches_crossed(connection.flow)[1:]
        first_hops[first] += 1
    assert first_hops.keys() == {"tor1", None}
    assert first_hops["tor1"] >= 2


def test_probes_lost_on_a_lossy_link_are_sent_again(fabric):
    port = fabric.clos.ports["tor1"]["h1"].name
    chain = f'type filter hook ingress device "{port}" priority 0;'
    rule = "ip ttl { 2, 5 } tcp sport . ip ttl != @once add @once { tcp sport . ip ttl } drop;"
    once = "set once { typeof tcp sport . ip ttl; flags dynamic; };"
    fabric.nft("tor1", f"table netdev lossy {{ {once} chain arrive {{ {chain} {rule} }}; }}")
    fabric.capture_switches()
    agent = fabric.agent()

    fabric.assert_traced_truly(agent, fabric.retransmit().flow)
    sent = Counter(probe.ttl for probe in fabric.capture("tor1").probes())
    assert sent[2] == sent[5] == 2
    assert sent[1] == sent[3] == sent[4] == 1


def test_a_black_hole_ends_the_path_at_the_last_switch_before_it(fabric):
    fabric.capture_switches()
    agent = fabric.agent()
    connection = fabric.connect()
    connection.transfer(500)
    crossed = fabric.switches_crossed(connection.flow)
    fabric.lab.set_loss((crossed[2], crossed[3]), 1.0)
    connection.client.sendall(PATTERN[:500])

    assert fabric.named(agent.path(connection.flow).hops) == crossed[:3]


def test_unnumbered_switches_may_share_an_address_and_none_is_the_destination(fabric):
    shared = fabric.spare(1)
    for switch in fabric.clos.tier1:
        on_replies(fabric, switch, f"ip saddr set {shared}")
    on_replies(fabric, "tor1", f"ip saddr set {fabric.address('h3')}")
    fabric.capture_switches()
    agent = fabric.agent()
    flow = fabric.retransmit().flow

    core = fabric.switches_crossed(flow)[2]
    assert fabric.named(agent.path(flow).hops) == [None, shared, core, shared, "tor3"]


def test_flows_over_a_slow_link_are_traced_as_slow_and_never_as_drops(fabric):
    fabric.nft("h3", "delete table inet lose")
    fabric.lab.namespaces["h1"].sysctl("net.ipv4.tcp_early_retrans", 0)
    port = fabric.clos.ports["tor3"]["h3"].name
    fabric.lab.run("tor3", f"tc qdisc add dev {port} root tbf rate 1mbit burst 2k limit 1m".split())
    fabric.capture_switches()
    idle = fabric.connect()
    for _ in range(4):
        idle.transfer(14_000)
    time.sleep(0.3)  # longer than its RTT
    agent = fabric.agent("--rtt-threshold-ms", 30, "--service", "5001=bulk")
    slow, fast = fabric.connect(), fabric.connect(dst="h2")

    def traced():
        slow.transfer(14_000)
        fast.transfer(14_000)
        return agent.events(SlowPath)

    wait_for(traced, interval=0)
    agent.stop()

    [path] = agent.events(SlowPath)
    assert (path.flow, path.service) == (slow.flow, "bulk")
    assert 0.03 < path.rtt < 1
    assert fabric.named(path.hops) == fabric.switches_crossed(slow.flow)
    assert not agent.events((Path, Retransmission))
