"""From retransmissions in VXLAN to the link of the underlay that drops them."""

import time
from contextlib import ExitStack
from copy import copy

import orjson
import pytest

from dropvote.events import epoch_of
from dropvote.lab import Lab, Load, Shape
from dropvote.lab.processes import stop_all
from tests.support import run_dropvote
from tests.support.lab.hosts import Overlay

pytestmark = pytest.mark.lab

EPOCH = 10
FAULT = ("agg1", "tor2")


def seen_by_traffic(lab, ends):
    """Give the lab with another device and address standing in for each host."""
    view = copy(lab)
    view.namespaces = {host: lab.namespaces[device] for host, (device, _) in ends.items()}
    view.clos = copy(lab.clos)
    view.clos.address = lambda host, version=4: ends[host][1]
    return view


@pytest.mark.parametrize("between", ["hosts", "pods"])
def test_a_one_percent_fault_under_vxlan_is_blamed_alone(tmp_path, between):
    with ExitStack() as pods, Lab(tmp_path, Shape(hosts=1)) as lab:
        overlay = Overlay(lab)
        if between == "hosts":
            ends = {host: (host, overlay.address(host)) for host in lab.hosts}
            lab.start_agents("--epoch", EPOCH)
        else:
            ends = {host: overlay.add_pod(host, pods) for host in lab.hosts}
            for host, (pod, _) in ends.items():
                lab.start_agents(
                    "--epoch", EPOCH, "--netns", lab.namespaces[pod].path, hosts=[host]
                )
        lab.set_loss(FAULT, 0.01)
        seen_by_traffic(lab, ends).start_traffic(Load(4 * EPOCH))
        last = epoch_of(time.time(), EPOCH) + 2 * EPOCH  # a busy machine sends too little in one
        time.sleep(last + EPOCH + 1 - time.time())
        stop_all(lab.children)
        lab.check()
    options = ["--topology", lab.topology_file, "--epoch", EPOCH, "--format", "json"]
    done = run_dropvote("analyze", *map(lab.events_file, lab.hosts), *options, check=True)
    rankings = {each["epoch_start"]: each for each in map(orjson.loads, done.stdout.splitlines())}
    blamed = {
        start: {(link["from"], link["to"]) for link in ranking["blamed"]}
        for start, ranking in rankings.items()
    }

    print(rankings[last]["blamed"], rankings[last]["completeness"])
    assert blamed[last] == {FAULT}
    assert blamed[last - EPOCH] <= {FAULT}
    assert rankings[last]["blamed_switches"] == []
    assert rankings[last]["completeness"]["empty_paths"] == 0
