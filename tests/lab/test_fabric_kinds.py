"""Fabrics whose traces are not one address for each switch, on real packets with delayed ACKs."""

import time

import pytest

from dropvote.analysis import Analyzer
from dropvote.eventfiles import read_events
from dropvote.events import epoch_of
from dropvote.evidence import Tally
from dropvote.lab import Lab, Load, loss
from dropvote.lab.clos import LEAF_SPINE
from dropvote.lab.processes import stop_all
from tests.support.lab.recabling import add_parallel_cable, bridge_the_tors, share_a_gateway

pytestmark = pytest.mark.lab

EPOCH = 8
RATE = 0.02


def one_epoch(lab):
    lab.start_agents("--epoch", EPOCH)
    lab.start_traffic(Load(60, rate=150, segments=100, lasting_connections=96))
    start = epoch_of(time.time(), EPOCH) + EPOCH
    time.sleep(max(0, start + EPOCH + 2 - time.time()))
    stop_all(lab.children)
    lab.check()
    tally = Tally(start, start + EPOCH)
    events = read_events(map(lab.events_file, lab.hosts), pytest.fail)
    tally.extend(event for event in events if epoch_of(event.ts, EPOCH) == start)
    return tally.evidence()


def blamed(topology, evidence):
    ranking = Analyzer(topology).analyze(evidence).ranking
    assert ranking["blamed_switches"] == []
    assert not ranking["completeness"]["paths_unusable"]
    return [(e["from"], e["to"], e["from_port"], e["to_port"]) for e in ranking["blamed"]]


def test_of_two_parallel_cables_the_lossy_one_is_named(tmp_path):
    with Lab(tmp_path, LEAF_SPINE, generous_icmp=True) as lab:
        topology = add_parallel_cable(lab, "tor2", "agg1", "swp9")
        loss.set_loss(lab.namespaces["agg1"], "swp9", RATE)
        evidence = one_epoch(lab)
    assert topology.ports("tor2", "agg1") == ("swp9,swp3", "swp9,swp2")
    assert blamed(topology, evidence) == [("tor2", "agg1", "swp9", "swp9")]


def test_with_bridging_tors_the_right_link_is_blamed(tmp_path):
    with Lab(tmp_path, LEAF_SPINE) as lab:
        topology = bridge_the_tors(lab)
        lab.set_loss(("tor2", "agg1"), RATE)
        evidence = one_epoch(lab)
    assert max(len(flow.hops or ()) for flow in evidence.flows) == 1
    assert blamed(topology, evidence) == [("tor2", "agg1", "swp3", "swp2")]


def test_with_anycast_gateways_listed_or_not_the_right_link_is_blamed(tmp_path):
    with Lab(tmp_path, LEAF_SPINE) as lab:
        gateway = f"10.{lab.clos.block}.127.1"
        topology = share_a_gateway(lab, gateway)
        lab.set_loss(("agg2", "tor3"), RATE)
        evidence = one_epoch(lab)
    whole = [flow.hops for flow in evidence.flows if len(flow.hops or ()) == 3 and all(flow.hops)]
    assert {hops[::2] for hops in whole} == {(gateway, gateway)}
    for known in (topology, lab.topology):
        assert blamed(known, evidence) == [("agg2", "tor3", "swp3", "swp4")]
