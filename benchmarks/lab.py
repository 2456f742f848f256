"""The blame on real TCP, with default agents. Recording needs root and iperf3.

`iperf3` is 96 paced connections on a leaf-spine of 8 hosts, 200 Mbit/s in all. `lab` is the lab's
own traffic on its three tiers. A row that --keep already holds is only scored again.
"""

from collections import Counter, defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import orjson

from dropvote.eventfiles import read_events
from dropvote.events import Path as Trace
from dropvote.events import Retransmission, epoch_of
from dropvote.topology import load_topology
from tests.support.recording import TRAFFIC, State, analyze, record

DOWN = ("agg1", "tor2")
COLUMNS = [
    "traffic",
    "state",
    "traces whole",
    "lossy flows traced",
    "fault blamed alone",
    "rate in its interval",
    "first by votes",
    "other blames",
    "port called congested",
    "flows given the right link",
]


def rows(traffic):
    """Give each row's states."""
    per_rack = TRAFFIC[traffic][0].hosts
    under_tor2, under_tor3 = f"h{per_rack + 1}", f"h{2 * per_rack + 1}"
    return {
        "1%": [State("1%", 16, {DOWN: 0.01})],
        "healthy": [State("healthy", 60)],
        "0.1%": [State("0.1%", 30, {DOWN: 0.001})],
        "congested": [State("1% and a full port", 12, {DOWN: 0.01}, ("tor3", under_tor3))],
        "black-hole": [
            State("before the hole", 2),
            State("black hole", 30, {DOWN: 1}),
            State("repaired", 15),
        ],
        "to-host": [State("1% to a host", 6, {("tor2", under_tor2): 0.01})],
        "from-host": [State("1% from a host", 6, {(under_tor2, "tor2"): 0.01})],
        "0.01%": [State("0.01%", 60, {DOWN: 0.0001})],
    }


def _link(entry):
    return entry["from"], entry["to"]


def _share(outcomes):
    return f"{sum(outcomes)} of {len(outcomes)}" if outcomes else ""


def _causes(run):
    """Give each flow the link that dropped most of it, by the switches' own counters."""
    drops = defaultdict(Counter)
    for drop in map(orjson.loads, (run / "drops.jsonl").read_bytes().splitlines()):
        drops[tuple(drop["flow"].values())][_link(drop)] += drop["count"]
    return {flow: links.most_common(1)[0][0] for flow, links in drops.items()}


def _percent(outcomes):
    return f"{sum(outcomes) / len(outcomes):.1%} of {len(outcomes)}" if outcomes else ""


def _traces(run, state):
    """Say how many traces name every switch on their way, and how many flows that lost got one."""
    events = read_events([run / "events.jsonl"], click.echo)
    events = [event for event in events if state["start"] <= event.ts < state["end"]]
    epoch = orjson.loads((run / "truth.json").read_bytes())["epoch"]
    topology = load_topology(run / "topology.json")

    def switches_between(flow):
        [a], [b] = (topology.neighbours[topology.owners[end][0]] for end in (flow.src, flow.dst))
        return 1 if a == b else 3 if topology.pods[a] == topology.pods[b] else 5

    whole = [
        all(event.hops) and len(event.hops) == switches_between(event.flow)
        for event in events
        if hasattr(event, "hops")
    ]
    traced, lost = set(), Counter()
    for event in events:
        key = epoch_of(event.ts, epoch), getattr(event, "flow", None)
        if isinstance(event, Trace):
            traced.add(key)
        elif isinstance(event, Retransmission):
            lost[key] += event.retransmitted - (event.spurious or 0)
    return _percent(whole), _percent([key in traced for key in +lost])


def score(state, causes):
    rankings = state["rankings"]
    faults = {_link(fault): fault["drop_rate"] for fault in state["failed"]}
    blamed = [{_link(entry): entry for entry in ranking["blamed"]} for ranking in rankings]
    found = [links.keys() == faults.keys() for links in blamed if faults]
    inside = [
        entry["drop_rate_interval"][0] <= faults[link] <= entry["drop_rate_interval"][1]
        for links in blamed
        for link, entry in links.items()
        if faults.get(link, 1) < 1 and entry["drop_rate_interval"]
    ]
    first = [link in map(_link, ranking["links"][:1]) for ranking in rankings for link in faults]
    others = sum(len(links.keys() - faults.keys()) for links in blamed)
    others += sum(len(ranking["blamed_switches"]) for ranking in rankings)
    congested = [
        _link(port) in map(_link, ranking.get("congested", []))
        for ranking in rankings
        for port in state.get("congested", [])
    ]
    right = [
        verdict["link"] is not None and _link(verdict["link"]) == cause
        for verdict in state["verdicts"]
        if (cause := causes.get(tuple(verdict["flow"].values()))) in faults
    ]
    late = f", from epoch {found.index(True) + 1}" if any(found) and not found[0] else ""
    shares = [_share(found) + late, _share(inside), _share(first)]
    return [*shares, f"{others} in {len(rankings)} epochs", _share(congested), _share(right)]


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(rows("lab"))))
@click.option("--traffic", type=click.Choice(list(TRAFFIC)), multiple=True, default=list(TRAFFIC))
@click.option("--epochs", type=click.IntRange(1), help="Cut each state to this many.")
@click.option("--epoch", default=10, show_default=True, help="Seconds.")
@click.option("--keep", type=click.Path(path_type=Path), help="Keep captures here, and reuse them.")
def main(names, traffic, epochs, epoch, keep):
    click.echo("| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|")
    with TemporaryDirectory() as scratch:
        for kind in traffic:
            for name in names or rows(kind):
                run = (keep or Path(scratch)) / f"{kind}-{name}"
                if not (run / "truth.json").exists():
                    states = rows(kind)[name]
                    states = [s._replace(epochs=min(s.epochs, epochs or s.epochs)) for s in states]
                    record(run, kind, states, epoch)
                for state in analyze(run, "--flows"):
                    cells = [*_traces(run, state), *score(state, _causes(run))]
                    click.echo("| " + " | ".join([kind, state["name"], *cells]) + " |")


if __name__ == "__main__":
    main()
