"""The review of a period, from a history of rankings whose faults are known."""

import csv
import io

import orjson
import pytest
from click.testing import CliRunner

from dropvote.errors import UserError
from sinks.commands.report import report
from sinks.history.review import review
from tests.support.history import eventful_history
from tests.support.sink import START

END = START + 30 * 200


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    return eventful_history(tmp_path_factory.mktemp("history"), START)


def reviewed(history, since=START, until=END, devices=()):
    with history.reading() as reading:
        return review(reading, since, until, devices)


def run(history, *arguments):
    period = ("--history", history.folder.path, "--since", START, "--until", END)
    result = CliRunner().invoke(report, list(map(str, (*period, *arguments))))
    if result.exception:
        raise result.exception
    return result.output


def test_it_ranks_links_offenders_repairs_workloads_and_causes(history):
    found = reviewed(history)
    assert found["totals"] == {"incidents": 4, "critical": 4, "open": 1, "flows": 1_970}
    links = [(row["place"], row["flows"], row["seconds"]) for row in found["worst_links"]]
    assert links[:2] == [("agg1 -> tor2", 1_200, 600), ("tor2 -> agg1", 240, 120)]
    assert [row["place"] for row in found["worst_others"]] == ["agg2"]
    (offender,) = found["repeat_offenders"]
    assert (offender["place"], offender["incidents"]) == ("agg1 <-> tor2", 2)
    repair = found["time_to_repair"]
    assert (repair["repaired"], repair["median_seconds"], repair["longest_seconds"]) == (
        3,
        150,
        600,
    )
    assert [row["incidents"] for row in repair["histogram"]] == [2, 1, 0, 0, 0, 0]
    harmed = {row["name"]: row["flows"] for row in found["workloads"]}
    assert harmed == {"shop/checkout": 20, "shop/orders": 20}  # and none of the noise
    tiers = {(row["cause"], row["tier"]): row["places"] for row in found["causes"]}
    assert tiers == {
        ("loss", "ToR to tier 1 link"): 2,
        ("loss", "link, tier unknown"): 1,
        ("down", "tier 1 switch"): 1,
    }


def test_time_with_no_data_never_passes_for_a_quiet_time(history):
    found = reviewed(history)
    assert found["notes"] == ["There is no data for 10 min of this period."]
    assert sum(not bar["watched_seconds"] for bar in found["timeline"]) == 1
    assert "says nothing about the network" in reviewed(history, 0, START)["notes"][0]
    assert "Check its spelling" in reviewed(history, devices=["agg9"])["notes"][-1]


def test_a_links_past_has_both_its_ways_and_nothing_else(history):
    found = orjson.loads(run(history, "TOR2 (swp3) -> agg1 (swp2)", "--format", "json"))
    assert [row["place"] for row in found["incidents"]] == ["tor2 -> agg1", "agg1 -> tor2"]
    assert max(bar["worst_drop_rate"] or 0 for bar in found["timeline"]) == 0.004
    assert reviewed(history, START + 30 * 20, END, ["agg1"])["totals"]["flows"] == 840


def test_a_name_stays_text_in_a_terminal_a_spreadsheet_and_a_plot(history, tmp_path):
    shown = run(history, "--plot", tmp_path / "report.svg")
    assert "agg1 -> tor2" in shown and "\x1b" not in shown and "[red]" in shown
    assert "agg1 -&gt; tor2" in (tmp_path / "report.svg").read_text()
    rows = list(csv.DictReader(io.StringIO(run(history, "--format", "csv"))))
    assert {row["place"][:2] for row in rows if "[red]" in row["place"]} == {"'="}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--since", END + 1], "not before its end"),
        (["a", "b", "c"], "the two ends of a link"),
        (["--plot", "report.doc"], "ends in .png"),
        (["--history", "nowhere"], "There is no history in nowhere"),
    ],
)
def test_a_bad_request_names_its_cause(history, arguments, cause):
    with pytest.raises(UserError, match=cause):
        run(history, *arguments)
