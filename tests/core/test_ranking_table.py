"""The tables of `analyze` and the demo."""

from rich.console import Console

from dropvote.cli.ranking_table import ranking_table, verdict_table
from tests.support.sink import blame, fault, ranking, subject, verdict, with_faults


def lines(table):
    console = Console(width=80)
    with console.capture() as capture:
        console.print(table)
    return [" ".join(line.split()) for line in capture.get().splitlines()]


def test_a_black_hole_a_faint_fault_and_congestion_each_look_like_what_they_are():
    hole = blame("a", "b", reason="black_hole", epochs=1, evidence=90)
    faint = blame("c", "d", drop_rate=2e-5, reason="loss", epochs=12, evidence=15)
    shown = lines(ranking_table(ranking(0, hole, faint, congested=[blame("e", "f")])))
    assert "a → b 60 black hole 90" in shown
    assert "c → d 60 0.002% 15 in 12 epochs" in shown
    heading = next(n for n, line in enumerate(shown) if line.startswith("Congested"))
    assert shown[heading + 2] == "e → f 60 0.4%"


def test_a_fault_with_its_ports_interval_and_truth_fits_in_80_columns():
    services = dict.fromkeys(("web", "cache", "storage", "database"), 1)
    figures = {"drop_rate": 5.42e-4, "drop_rate_interval": [4.17e-4, 7.04e-4], "evidence": 86}
    worn = blame(from_port="swp10", to_port="swp11", services=services, **figures)
    shown = lines(ranking_table(ranking(0, worn), truth=[("agg1", "tor2")]))
    assert "agg1 (swp10) → tor2 (swp11) 60 0.054% (0.042-0.07) 86 failed" in shown
    assert "web, cache, storage +1" in shown


def test_a_verdict_gives_its_reason():
    reasons = ("fault", "congestion", "spurious", "noise")
    shown = lines(verdict_table(verdict(reason=r, noise=r != "fault") for r in reasons))
    assert [line.partition(" h1 3 ")[2] for line in shown[3:7]] == [
        "agg1 → tor2",
        "congestion at agg1 → tor2",
        "spurious",
        "noise",
    ]


def test_each_cause_is_named_and_what_is_not_the_network_is_apart():
    faults = fault("down", "switch tor1"), fault("host_drops", "host h7")
    truth = {"failed": [], "troubles": [{"subjects": [subject("switch tor1")]}]}
    shown = lines(ranking_table(with_faults(0, *faults), truth))
    assert "switch tor1 60 down - failed" in shown
    heading = next(n for n, line in enumerate(shown) if line.startswith("Not the network"))
    assert shown[heading + 2] == "host h7 60 host drops"
    assert "Packets are dropped inside host h7, and not on its cable. It was seen." in shown
