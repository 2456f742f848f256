"""The default blame on epochs of real TCP, captured with `dropvote lab`."""

from pathlib import Path

import pytest

from dropvote.analysis import Analyzer
from dropvote.eventfiles import read_events
from dropvote.topology import load_topology
from tests.support.model.fabric import evidence

CAPTURES = Path(__file__).with_name("captures")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        # Hundreds of flows retransmit on healthy paths, for reordering and delayed ACKs.
        ("noisy-healthy", set()),
        ("noisy-one-percent", {("agg1", "tor2")}),
        # Half the stuck flows only lose ACKs, and the replies to their probes.
        ("black-hole-down", {("agg1", "tor2")}),
        ("black-hole-up", {("tor2", "agg1"), ("tor2", "agg2")}),
        ("black-hole-host", {("tor2", "h5"), ("h5", "tor2")}),
    ],
)
def test_the_failed_link_is_blamed_alone_or_among_its_candidates(name, expected):
    events = read_events([CAPTURES / f"{name}.jsonl.gz"], pytest.fail)
    analyzer = Analyzer(load_topology(CAPTURES / f"{name}.topology.json.gz"))
    ranking = analyzer.analyze(evidence(events)).ranking
    assert {(link["from"], link["to"]) for link in ranking["blamed"]} == expected
    assert ranking["blamed_switches"] == []
    assert all(("candidates" in link) == (len(expected) > 1) for link in ranking["blamed"])
