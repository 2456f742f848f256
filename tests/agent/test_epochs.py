"""What the agent says, epoch after epoch, of flows that lose nothing or are stuck."""

import time

import pytest

from dropvote.events import Heartbeat, Path, Retransmission, Sample, epoch_of
from tests.support import wait_for
from tests.support.lab.agent import PATTERN

pytestmark = pytest.mark.lab

EPOCH = 2


def by_epoch(events):
    epochs = {}
    for event in events:
        epochs.setdefault(epoch_of(event.ts, EPOCH), []).append(event)
    return epochs


def keep_sending(connections, until):
    def step():
        for connection in connections:
            connection.transfer(500)
        return until()

    return wait_for(step, interval=0.1)


def test_samples_have_true_paths_and_stand_for_all_segments_short_flows_included(fabric):
    fabric.capture_switches()
    agent = fabric.agent("--samples", 3, epoch=EPOCH, cidrs=[fabric.address("h4")])
    lasting, outside = fabric.connect(dst="h4"), fabric.connect(dst="h2")

    def short_flow():
        connection = fabric.connect(dst="h4")
        connection.transfer(20_000)
        connection.close()
        return len(by_epoch(agent.events(Sample))) >= 3

    keep_sending([lasting, outside], short_flow)
    agent.stop()

    beats = by_epoch(agent.events(Heartbeat))
    for start, samples in by_epoch(agent.events(Sample)).items():
        assert len(samples) <= 3
        estimate = sum(sample.weight * sample.segments for sample in samples)
        assert estimate == pytest.approx(beats[start][0].segments)
        for sample in samples:
            assert fabric.named(sample.hops) == fabric.switches_crossed(sample.flow)
            assert 0 < sample.min_rtt <= sample.rtt
    assert any(sample.flow != lasting.flow and sample.weight > 1 for sample in agent.events(Sample))
    assert {probe.flow.dst for probe in fabric.capture("tor1").probes()} == {fabric.address("h4")}


def test_a_steady_host_sends_few_probes_and_still_notices_a_new_route(fabric):
    fabric.lab.namespaces["h1"].sysctl("net.ipv4.tcp_early_retrans", 0)
    via = {name: fabric.clos.ports[name]["tor1"].addresses[4] for name in ("agg1", "agg2")}
    fabric.ip("tor1", f"route replace default via {via['agg1']}")
    agent = fabric.agent(epoch=EPOCH)
    connections = [fabric.connect(dst="h2") for _ in range(4)]

    def whole_epochs():
        return [each for each in by_epoch(agent.events(Sample)).values() if len(each) == 4]

    keep_sending(connections, lambda: len(whole_epochs()) >= 3)
    assert agent.metric("traced_total") <= 4 + len(agent.events(Heartbeat))

    fabric.ip("tor1", f"route replace default via {via['agg2']}")
    moved = time.time()
    later = keep_sending(connections, lambda: [s for s in agent.events(Sample) if s.ts > moved])
    assert {sample.hops[1] for sample in later} == {via["agg2"]}


def test_samples_can_be_switched_off(fabric):
    capture, agent = fabric.capture("tor1"), fabric.agent("--samples", 0, epoch=1)
    keep_sending([fabric.connect(dst="h2")], lambda: len(agent.events(Heartbeat)) >= 3)
    agent.stop()

    assert not agent.events(Sample)
    assert len(capture.trace_starts()) == len({path.flow for path in agent.events(Path)})


def test_a_stalled_flow_is_reported_through_its_back_off_until_the_hole_is_gone(fabric):
    gateway = fabric.clos.ports["tor1"]["h1"].addresses[4]
    fabric.ip("h1", f"route replace default via {gateway} rto_min 2500ms quickack 1")
    fabric.lab.namespaces["h1"].sysctl("net.ipv4.tcp_early_retrans", 0)
    agent = fabric.agent(epoch=1)
    connection = fabric.connect(dst="h2")
    for agg in ("agg1", "agg2"):
        fabric.lab.set_loss((agg, "tor2"), 1)
    connection.client.sendall(PATTERN[:500])  # sent again after 2.5, 7.5 and 17.5 s

    wait_for(lambda: len(agent.of(connection.flow, Retransmission)) >= 6)
    for agg in ("agg1", "agg2"):
        fabric.lab.set_loss((agg, "tor2"), 0)
    repaired = time.time()
    wait_for(lambda: agent.events(Heartbeat)[-1].ts > repaired + 3)

    reports = agent.reports(connection.flow)
    paths = {epoch_of(path.ts, 1): path for path in agent.of(connection.flow, Path)}
    assert len(reports) >= connection.kernel_counts()[0] + 3
    for report in reports[1:6]:
        assert report.segments == report.retransmitted == 1
        assert report.burst_at in (None, reports[0].burst_at)
        assert len(paths[epoch_of(report.ts, 1)].hops) == 2
    retried = connection.kernel_counts()[0] - 2
    assert sum(report.ts > repaired + 2 for report in reports) <= retried


def test_paths_that_depend_on_a_label_are_traced_anew_once_duplicate_data_changes_one(fabric):
    agent = fabric.agent("--trace-rate", 100, epoch=1)
    *connections, receiver = (fabric.connect(dst="h2", version=6) for _ in range(7))
    keep_sending(connections, lambda: len(agent.events(Sample)) >= 18)
    traced, epochs = agent.metric("traced_total"), len(agent.events(Heartbeat))
    acks = f"type filter hook input priority 0; tcp sport {receiver.flow.sport} drop;"
    fabric.nft("h2", f"table ip6 deaf {{ chain in {{ {acks} }}; }}")
    receiver.server.sendall(PATTERN[:500])
    keep_sending(connections, lambda: fabric.kernel_counter("h1", "TcpExtTcpDuplicateDataRehash"))
    rehashed = time.time()

    keep_sending(connections, lambda: agent.events(Sample)[-1].ts > rehashed)
    rechecks = len(agent.events(Heartbeat)) - epochs
    assert agent.metric("traced_total") - traced >= rechecks + 4
