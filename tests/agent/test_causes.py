"""The evidence that tells one cause from another, on real packets."""

import socket
import time
from contextlib import suppress

import pytest

from dropvote.events import Flow, Heartbeat, Path, Retransmission
from tests.support import wait_for
from tests.support.lab.agent import PATTERN, PORT

pytestmark = pytest.mark.lab

AGGS = ("agg1", "agg2")


def try_to_connect(fabric, host):
    with fabric.lab.inside("h1"):
        client = fabric.enter_context(socket.socket())
    client.setblocking(False)
    client.connect_ex((fabric.address(host), PORT))
    return client, Flow(*client.getsockname(), fabric.address(host), PORT)


def sized_path(agent, flow):
    return wait_for(lambda: [path for path in agent.of(flow, Path) if path.probe_size])[0]


def port_to(fabric, switch, neighbour):
    return fabric.clos.ports[switch][neighbour].name


def test_connections_that_are_never_answered_are_reported_and_traced(fabric):
    for agg in AGGS:
        fabric.lab.set_loss((agg, "tor2"), 1)
    fabric.nft("h4", "table ip dead { chain in { type filter hook input priority 0; drop; }; }")
    agent = fabric.agent()
    (_, cut_off), (_, waiting), (impatient, given_up) = (
        try_to_connect(fabric, host) for host in ("h2", "h4", "h4")
    )

    assert [len(agent.path(flow).hops) for flow in (cut_off, waiting, given_up)] == [2, 5, 5]
    impatient.close()
    for flow in (cut_off, waiting, given_up):
        [report] = agent.reports(flow)
        assert report.retransmitted == report.segments == report.syn_retries >= 1
        assert (report.unanswered, report.stalled, report.icmp) == (True, True, None)


def test_a_short_break_is_one_burst_and_a_flow_that_closes_while_stuck_is_stalled(fabric):
    agent = fabric.agent()
    recovers, gives_up = fabric.connect(dst="h2"), fabric.connect(dst="h4")
    gives_up.reversed().client.sendall(b"never read, so that closing resets")
    recovers.transfer(500)
    gives_up.transfer(500)
    for link in (("tor2", "h2"), ("tor4", "h4")):
        fabric.lab.set_loss(link, 1)
    began = time.time()
    for connection in (recovers, gives_up):
        connection.client.sendall(PATTERN[:500])
    wait_for(lambda: min(each.kernel_counts()[0] for each in (recovers, gives_up)) >= 3)
    fabric.lab.set_loss(("tor2", "h2"), 0)
    gives_up.client.close()
    recovers.receive(500)
    ended = time.time()
    time.sleep(0.2)

    [report], [stuck] = agent.reports(recovers.flow), agent.reports(gives_up.flow)
    assert (report.stalled, stuck.stalled) == (False, True)
    assert 2 <= report.timeouts <= report.retransmitted
    assert began < report.burst_at < began + 0.8
    assert report.burst_at + report.burst_seconds == pytest.approx(ended, abs=0.3)


@pytest.mark.parametrize("version", [4, 6])
def test_large_probes_find_a_small_mtu_and_never_reach_the_far_end(fabric, version):
    far_end, agent = fabric.capture("h2"), fabric.agent("--no-flow-labels")
    narrow, deaf = (fabric.connect(dst=host, version=version) for host in ("h2", "h4"))
    for agg in AGGS:
        fabric.ip("tor2", f"link set {port_to(fabric, 'tor2', agg)} mtu 1400")
    fabric.lab.set_loss(("tor4", "h4"), 1)
    for connection in (narrow, deaf):
        connection.client.sendall(PATTERN[:5000])

    path, control = sized_path(agent, narrow.flow), sized_path(agent, deaf.flow)
    assert len(path.hops) == 3
    assert (path.probe_size, path.sized_hops, path.passing_size) == (1500, 2, 1400)
    assert (control.probe_size, control.sized_hops, control.passing_size) == (1500, 5, None)
    assert not any(probe.size for probe in far_end.probes())
    for agg in AGGS:
        fabric.ip("tor2", f"link set {port_to(fabric, 'tor2', agg)} mtu 1500")
    narrow.receive(5000)


def test_icmp_errors_are_reported_with_their_sender(fabric):
    agent = fabric.agent()
    flows = {host: fabric.connect(dst=host) for host in ("h2", "h3", "h4")}
    flows["h4, IPv6"] = fabric.connect(dst="h4", version=6)
    fabric.ip("tor2", f"route add prohibit {fabric.address('h2')}")
    fabric.ip("tor3", f"link set {port_to(fabric, 'tor3', 'h3')} mtu 1300")
    fabric.ip("tor4", *(f"route add unreachable {fabric.address('h4', v)}" for v in (4, 6)))
    for connection in flows.values():
        connection.client.sendall(PATTERN[:5000])
    wait_for(lambda: all(each.kernel_counts()[0] for each in flows.values()))

    reports = [agent.reports(connection.flow)[0] for connection in flows.values()]
    assert [(r.icmp, *fabric.named([r.icmp_from]), r.icmp_mtu) for r in reports] == [
        ("prohibited", "tor2", None),
        ("too_big", "tor3", 1300),
        ("no_host", "tor4", None),
        ("no_route", "tor4", None),
    ]


def test_a_loop_is_not_taken_for_the_length_of_the_path(fabric):
    probes, agent = fabric.capture("tor1"), fabric.agent()
    looped = fabric.connect()
    back = fabric.clos.ports[fabric.clos.tier1[2]]["tor3"].addresses[4]
    fabric.ip("tor3", f"route add {fabric.address('h3')} via {back}")
    looped.client.sendall(PATTERN[:500])
    assert len(agent.path(looped.flow).hops) == 15
    fabric.ip("tor3", f"route del {fabric.address('h3')}")

    for _ in range(2):
        assert len(agent.path(flow := fabric.retransmit().flow).hops) == 5
    assert sum(probe.flow == flow for probe in probes.probes()) == 7


def test_the_heartbeat_counts_what_the_host_itself_drops(fabric):
    rules = "chain {0} {{ type filter hook {0} priority 0; udp dport {1} drop; }};"
    fabric.nft("h1", f"table ip own {{ {rules.format('input', 7)} {rules.format('output', 8)} }}")
    fabric.lab.run(
        "h1",
        [
            "tc",
            "qdisc",
            "add",
            "dev",
            "eth0",
            "root",
            "tbf",
            "rate",
            "1gbit",
            "burst",
            "1000",
            "limit",
            "1m",
        ],
    )
    fabric.ip("tor1", f"route add {fabric.spare(9)} via {fabric.address('h1')}")
    agent = fabric.agent(metrics=False)

    def send(host, count, address, port, size=10):
        with fabric.lab.inside(host), socket.socket(type=socket.SOCK_DGRAM) as sender:
            for _ in range(count):
                with suppress(PermissionError):
                    sender.sendto(bytes(size), (address, port))

    send("h2", 30, fabric.address("h1"), 7)
    send("tor1", 200, fabric.spare(9), 7)  # to an address that has gone
    send("h1", 500, "127.0.0.1", 9)
    send("h1", 20, fabric.address("h2"), 8)
    send("h1", 40, fabric.address("h2"), 9, size=1200)  # too large for its queue
    agent.stop()

    [beat] = agent.events(Heartbeat)
    assert 230 <= beat.received < 250
    assert 30 <= beat.dropped_in <= 33  # a stray packet, such as a neighbour's multicast, may count
    assert (beat.dropped_out, beat.nic_errors) == (60, 0)
    assert not agent.events(Retransmission)
