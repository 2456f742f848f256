"""Takes a lab with default agents through a series of states, and keeps what they reported."""

import random
import time
from typing import NamedTuple

import orjson

from dropvote.events import epoch_of
from dropvote.lab import Lab, Load, Shape
from dropvote.lab.clos import LEAF_SPINE
from dropvote.lab.processes import stop_all
from tests.support import run_dropvote

IPERF_MEGABITS = 200  # a second, in all
IPERF_PEERS, IPERF_STREAMS = 3, 4


class State(NamedTuple):
    name: str
    epochs: int
    losses: dict = {}  # noqa: RUF012 (never changed)
    congested: tuple | None = None  # a link, which is held to half of its traffic


def start_iperf(lab, seconds, seed):
    """Give each host four connections to each of three hosts in other racks, at unequal rates."""
    dice, rack = random.Random(seed), {host: lab.topology.neighbours[host] for host in lab.hosts}
    pairs = []
    while {receiver for _, receiver in pairs} != set(lab.hosts):
        pairs = [
            (sender, receiver)
            for sender in lab.hosts
            for receiver in dice.sample([h for h in rack if rack[h] != rack[sender]], IPERF_PEERS)
        ]
    weights = [dice.lognormvariate(0, 0.7) for _ in pairs]
    clients = []
    for port, ((sender, receiver), weight) in enumerate(zip(pairs, weights, strict=True), 5201):
        address, common = lab.clos.address(receiver), ["-p", str(port), "-i", "2", "--forceflush"]
        server = lab.start(receiver, ["iperf3", "-s", "-1", "-B", address, *common], "iperf3")
        server.wait_for_log("listening")
        bits = round(IPERF_MEGABITS * 1e6 * weight / sum(weights) / IPERF_STREAMS)
        options = f"-c {address} -P {IPERF_STREAMS} -l 32k -b {bits} -t {seconds} -C cubic"
        clients.append(lab.start(sender, ["iperf3", *options.split(), *common], "iperf3"))
    for client in clients:
        client.wait_until(lambda client=client: client.log.count("connected") >= IPERF_STREAMS)


def start_own(lab, seconds, seed):
    lab.start_traffic(Load(seconds, seed=seed))


TRAFFIC = {"iperf3": (LEAF_SPINE, start_iperf), "lab": (Shape(), start_own)}


def port_statistics(lab, link):
    source, target = link
    show = ["ip", "-j", "-s", "link", "show", lab.clos.ports[source][target].name]
    return orjson.loads(lab.run(source, show))[0]["stats64"]["tx"]


def _sleep_until(moment):
    time.sleep(max(0, moment - time.time()))


def record(directory, traffic, states, epoch=10, seed=None):
    """Write events.jsonl, topology.json, drops.jsonl and truth.json, with each state's times."""
    shape, start_traffic = TRAFFIC[traffic]
    with Lab(directory, shape) as lab:
        lab.start_agents("--epoch", epoch)
        start_traffic(lab, (sum(state.epochs for state in states) + 3) * epoch + 60, seed)
        ports = {state.congested for state in states if state.congested}
        before = {link: port_statistics(lab, link)["bytes"] for link in ports}
        began, periods = time.time(), []
        start = epoch_of(began + 3, epoch) + epoch
        for state in states:
            _sleep_until(start - 0.1)
            for link in lab.losses.keys() | state.losses.keys():
                lab.set_loss(link, state.losses.get(link, 0))
            for link in lab.bottlenecks.keys() - {state.congested}:
                lab.relieve(link)
            if state.congested and state.congested not in lab.bottlenecks:
                sent = port_statistics(lab, state.congested)["bytes"] - before[state.congested]
                lab.congest(state.congested, round(sent * 8e-6 / (time.time() - began) / 2, 1))
            end = start + state.epochs * epoch
            periods.append(lab.truth() | {"name": state.name, "start": start, "end": end})
            start = end
        _sleep_until(start + 2)
        lab.check()
        stop_all(lab.children)
        lab.write_drops()
        lab.gather_events()
    truth = {"epoch": epoch, "traffic_start": began, "traffic_end": start + 2, "states": periods}
    (directory / "truth.json").write_bytes(orjson.dumps(truth, option=orjson.OPT_INDENT_2))


def analyze(directory, *options):
    """Give each state's truth, with the `rankings` and `verdicts` of its epochs."""
    truth = orjson.loads((directory / "truth.json").read_bytes())
    files = [directory / "events.jsonl", "--topology", directory / "topology.json"]
    options = ["--epoch", truth["epoch"], "--format", "json", *options]
    done = run_dropvote("analyze", *files, *options, check=True)
    results = list(map(orjson.loads, done.stdout.splitlines()))
    for state in truth["states"]:
        own = [r for r in results if state["start"] <= r["epoch_start"] < state["end"]]
        state["rankings"] = [r for r in own if r["type"] == "ranking"]
        state["verdicts"] = [r for r in own if r["type"] == "verdict"]
    return truth["states"]
