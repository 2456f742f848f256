"""What the agent reports of real retransmissions, from both sources."""

import time
from collections import Counter

import pytest

from dropvote.events import Heartbeat, Path, Retransmission, epoch_of
from tests.support import wait_for
from tests.support.lab.agent import PATTERN, PORT

pytestmark = pytest.mark.lab


def lose_next_ack(fabric):
    rules = f"type filter hook input priority 0; tcp sport {PORT} numgen inc mod 1000 0 drop;"
    fabric.nft("h1", f"flush ruleset; table ip ack {{ chain in {{ {rules} }}; }}")


@pytest.mark.parametrize("source", ["tracefs", "sock_diag"])
def test_counts_and_segments_are_the_kernels_for_open_and_closed_flows(fabric, source):
    fabric.ip("h1", "link set eth0 gso_max_segs 64")  # so one tracepoint may be many segments
    older = fabric.retransmit()
    before = {older: older.kernel_counts()}
    agent = fabric.agent("--source", source, "--no-flow-labels")
    short = fabric.connect()
    before |= {fabric.connect(version=6): (0, 0), short: (0, 0)}

    with agent.paused():
        for _ in range(2):
            fabric.lose_again()
            for connection in before:
                connection.transfer(30_000)
        for connection in before:
            connection.transfer()  # after the last loss
        after = {connection: connection.kernel_counts() for connection in before}
        short.close()

    for connection in before:
        assert fabric.named(agent.path(connection.flow).hops)[::4] == ["tor1", "tor3"]
    for connection, (retransmitted, segments) in before.items():
        [report] = agent.reports(connection.flow)
        assert report.retransmitted == after[connection][0] - retransmitted > report.spurious
        assert report.segments == after[connection][1] - segments
        assert 0 < report.min_rtt <= report.rtt < 1
    assert len(agent.events(Path)) == 3
    sent = sum(report.segments for report in agent.events(Retransmission))
    assert sum(beat.segments for beat in agent.events(Heartbeat)) == sent
    assert f"through {source}" in agent.child.log


def test_a_retransmission_of_what_had_arrived_is_spurious_and_still_votes(fabric):
    agent = fabric.agent()
    connection = fabric.connect()
    lose_next_ack(fabric)
    connection.transfer(500)

    assert agent.path(connection.flow).hops
    [report] = agent.reports(connection.flow)
    assert (report.retransmitted, report.spurious, report.segments) == (1, 1, 2)


def test_without_sack_it_is_unknown_what_was_spurious(fabric):
    fabric.lab.namespaces["h3"].sysctl("net.ipv4.tcp_sack", 0)
    agent = fabric.agent()

    assert agent.reports(fabric.retransmit().flow)[0].spurious is None


def test_flows_that_lost_data_are_traced_ahead_of_those_that_only_seemed_to(fabric):
    agent = fabric.agent("--trace-rate", 2)
    needless, lossy = [fabric.connect(dst="h2") for _ in range(20)], fabric.connect()
    once = "set once { type inet_service; flags dynamic; };"
    rule = f"ip saddr {fabric.address('h2')} tcp dport != @once add @once {{ tcp dport }} drop;"
    chain = f"chain in {{ type filter hook input priority 0; {rule} }};"
    fabric.nft("h1", f"table ip ack {{ {once} {chain} }}")
    with agent.paused():
        for connection in needless:
            connection.transfer(500)
        wait_for(lambda: fabric.kernel_counter("h1", "TcpExtTCPDSACKRecv") >= 20)
        lossy.transfer()

    path = agent.path(lossy.flow)
    assert sum(other.ts < path.ts for other in agent.events(Path)) <= 2
    assert all(agent.reports(connection.flow)[0].spurious for connection in needless)


def test_without_tracefs_it_says_so_and_traces_through_sock_diag(fabric, tmp_path):
    fabric.capture_switches()
    agent = fabric.agent("--tracefs", tmp_path / "nothing-here")

    fabric.assert_traced_truly(agent, fabric.retransmit().flow)
    assert "polling sock_diag instead" in agent.child.log
    assert agent.metric("seen_total", source="sock_diag") >= 1


@pytest.mark.parametrize("source", ["tracefs", "sock_diag"])
def test_a_syn_that_is_sent_again_is_traced_and_counted_apart(fabric, source):
    rule = "type filter hook input priority 0; tcp flags syn numgen inc mod 2 0 drop;"
    fabric.nft("h2", f"table ip syn {{ chain in {{ {rule} }}; }}")
    agent = fabric.agent("--source", source)
    connection = fabric.connect(dst="h2")
    connection.transfer(500)

    assert len(agent.path(connection.flow).hops) == 3
    [report] = agent.reports(connection.flow)
    assert (report.retransmitted, report.syn_retries, report.segments) == (1, 1, 2)
    assert (report.unanswered, report.stalled) == (False, False)


def test_a_tail_loss_probe_counts_since_the_last_segment_may_be_what_was_lost(fabric):
    agent = fabric.agent()
    connection = fabric.connect()
    connection.client.sendall(PATTERN[:500])
    connection.receive(500)
    connection.transfer(1200)

    assert agent.path(connection.flow).hops
    assert agent.reports(connection.flow)[0].retransmitted >= 1
    assert fabric.kernel_counter("h1", "TcpExtTCPLossProbes") >= 1


def test_with_no_spurious_a_flow_votes_only_once_it_has_really_lost_a_segment(fabric):
    agent = fabric.agent("--no-spurious")
    needless, mixed = fabric.connect(), fabric.connect()
    for connection in (needless, mixed):
        lose_next_ack(fabric)
        connection.transfer(500)  # it arrives, but its ACK does not
        wait_for(lambda connection=connection: connection.kernel_counts()[0])
    wait_for(lambda: fabric.kernel_counter("h1", "TcpExtTCPDSACKRecv") >= 2)
    mixed.transfer()

    [report] = agent.reports(mixed.flow)
    assert report.spurious == 0 < report.retransmitted < mixed.kernel_counts()[0]
    assert [path.flow for path in agent.events(Path)] == [mixed.flow]
    assert not agent.reports(needless.flow)


def test_a_retransmission_that_the_host_failed_to_send_blames_no_link(fabric):
    capture, agent = fabric.capture("tor1"), fabric.agent()
    connection = fabric.connect()
    rules = f"type filter hook output priority 0; tcp dport {PORT} numgen inc mod 1000 > 0 drop;"
    fabric.nft("h1", f"table ip refuse {{ chain out {{ {rules} }}; }}")
    connection.client.sendall(PATTERN[:1200])

    agent.wait_for_skip("not_sent")
    agent.stop()
    assert not agent.events((Path, Retransmission))
    assert not capture.probes()


def test_nor_does_one_on_a_kernel_whose_tracepoint_leaves_it_out(fabric):
    agent, connection = fabric.agent(), fabric.connect()
    with agent.instance() as instance:  # as on Linux 6.12
        (instance / "events/tcp/tcp_retransmit_skb/filter").write_text("err == 0")
    rules = f"type filter hook output priority 0; tcp dport {PORT} numgen inc mod 1000 > 0 drop;"
    fabric.nft("h1", f"table ip refuse {{ chain out {{ {rules} }}; }}")
    connection.client.sendall(PATTERN[:1200])
    wait_for(lambda: connection.kernel_counts()[0])

    agent.stop()
    assert not agent.events((Path, Retransmission))


def test_filters_and_services_go_by_port_and_range(fabric):
    fabric.lose_first_segments("h4")
    filters = ["--port", "6000-6009", "--exclude-port", 6001]
    filters += ["--exclude-cidr", fabric.address("h4")]
    capture, agent = fabric.capture("tor1"), fabric.agent(*filters, "--service", "6002-6003=db")
    for dst, port in (("h3", 5999), ("h3", 6001), ("h4", 6000)):
        fabric.retransmit(dst=dst, port=port)
    plain, labelled = (fabric.retransmit(port=port).flow for port in (6000, 6003))

    agent.wait_for_skip("filtered", 3)
    agent.stop()
    reported = {(type(e), e.flow, e.service) for e in agent.events((Path, Retransmission))}
    assert reported == {
        (kind, flow, service)
        for kind in (Path, Retransmission)
        for flow, service in ((plain, None), (labelled, "db"))
    }
    assert capture.trace_starts().keys() == {plain, labelled}


def test_the_kernel_filters_other_hosts_flows_and_follows_a_new_address(fabric):
    agent = fabric.agent(metrics=False)
    address = f"10.{fabric.clos.block}.1.200"
    fabric.ip("h1", f"address add {address}/32 dev lo")
    fabric.ip("tor1", f"route add {address} via {fabric.address('h1')}")

    def traced():
        fabric.retransmit(prepare=lambda client: client.bind((address, 0)))
        return agent.events(Path)

    wait_for(traced, interval=0.3)
    with agent.instance() as instance:
        expression = (instance / "events/tcp/tcp_retransmit_skb/filter").read_text()
    assert expression.count("saddr ==") == 4  # the two here, and two for IPv6


def test_each_epoch_has_one_heartbeat_and_one_trace_of_a_flow_and_all_come_on_time(fabric):
    fabric.lab.set_loss(("h1", "tor1"), 0.05)
    agent = fabric.agent(epoch=1)
    connection = fabric.connect()
    local = fabric.connect("h1", "h1")
    arrivals = {}

    def four_epochs():
        connection.transfer(50_000)
        local.transfer(500)
        for event in agent.events():
            arrivals.setdefault(event, time.time())
        return len(agent.events(Path)) >= 4

    wait_for(four_epochs, interval=0.02)
    agent.stop()

    beats = agent.events(Heartbeat)
    assert max(Counter(epoch_of(beat.ts, 1) for beat in beats).values()) == 1
    assert max(Counter(epoch_of(path.ts, 1) for path in agent.events(Path)).values()) == 1
    assert {epoch_of(e.ts, 1) for e in agent.events()} == {epoch_of(b.ts, 1) for b in beats}
    assert sum(beat.segments for beat in beats) == connection.kernel_counts()[1]  # not loopback's
    reports = agent.reports(connection.flow)
    assert max(Counter(epoch_of(report.ts, 1) for report in reports).values()) == 1
    assert sum(report.retransmitted for report in reports) == connection.kernel_counts()[0]
    assert max(arrived - event.ts for event, arrived in arrivals.items()) < 2
