"""`dropvote analyze`, and the table that it prints."""

import gzip

import orjson
import pytest
from click.testing import CliRunner
from rich.console import Console

from dropvote.analysis import Analyzer
from dropvote.cli import cli
from dropvote.cli.ranking_table import ranking_table
from dropvote.codec import encode_event
from dropvote.events import Heartbeat
from dropvote.topology import topology_to_json
from tests.support.model.fabric import LAB, START, World, evidence, topology, traced

WORLD = World(LAB, {("a0", "t1"): 0.02}, 500)


@pytest.fixture
def analyze(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "topology.json").write_bytes(orjson.dumps(topology_to_json(topology(LAB))))

    def run(content, *options, **invocation):
        (tmp_path / "events.jsonl").write_bytes(content)
        arguments = ["analyze", "events.jsonl", "--topology", "topology.json", *map(str, options)]
        return CliRunner().invoke(cli, arguments, catch_exceptions=False, **invocation)

    return run


def lines(events):
    return b"".join(encode_event(event) + b"\n" for event in events)


def records(done):
    return [orjson.loads(line) for line in done.stdout.splitlines()]


def test_version_1_events_give_the_version_1_ranking_and_verdict(analyze):
    flow = b'"host":"h0","flow":{"src":"10.104.0.0","sport":4,"dst":"10.104.0.1","dport":443}'
    events = (
        b'{"v":1,"type":"retransmission","ts":1790000012.5,%s,"count":3,"segments":120}\n'
        b'{"v":1,"type":"path","ts":1790000012.5,%s,"hops":["10.116.0.0"]}\n'
        b'{"v":1,"type":"heartbeat","ts":1790000039.9,"host":"h0","segments":80000}\n'
    ) % (flow, flow)
    ranking, verdict = records(analyze(events, "--format", "json", "--flows"))
    epoch = {"v": 1, "epoch_start": 1790000010, "epoch_end": 1790000040}
    assert ranking.pop("background_drop_rate") > 0
    assert ranking == epoch | {
        "type": "ranking",
        "method": "likelihood",
        "flows": 1,
        "total_votes": 1.0,
        "links": [
            {"from": "h0", "to": "t0", "votes": 0.5, "adjusted_votes": 0.5, "flows": 1},
            {"from": "t0", "to": "h1", "votes": 0.5, "adjusted_votes": 0.0, "flows": 1},
        ],
        "switches": [{"name": "t0", "votes": 1.0, "flows": 1}],
        "algorithm1": [{"from": "h0", "to": "t0"}],
        "faults": [],
        "suspected": [],
        "recoveries": [],
        "blamed": [],
        "congested": [],
        "blamed_switches": [],
        "recovering": [],
        "completeness": {
            "hosts": 1,
            "heartbeat_hosts": 1,
            "flows_without_path": 0,
            "partial_paths": 0,
            "samples": 0,
            "empty_paths": 0,
            "unfit_paths": 0,
            "paths_unusable": False,
            "late_events": 0,
            "rejected_events": 0,
            "refused_events": 0,
            "skewed_events": 0,
            "skewed_hosts": [],
        },
    }
    assert verdict == epoch | {
        "type": "verdict",
        "host": "h0",
        "flow": {"src": "10.104.0.0", "sport": 4, "dst": "10.104.0.1", "dport": 443},
        "link": {"from": "h0", "to": "t0"},
        "noise": True,
        "reason": "noise",
        "retransmissions": 3,
        "path": ["h0", "t0", "h1"],
    }


def test_the_default_output_is_a_table_that_names_the_blamed_link_first(analyze):
    done = analyze(lines(WORLD.events(0)), "--flows")
    assert (done.exit_code, done.stderr) == (0, "")
    blamed, voted = done.stdout.split("Most voted")
    assert "a0 → t1" in blamed
    assert "%" in blamed
    assert ":443" in voted


def test_the_table_is_as_long_as_top_says(analyze):
    events = lines(WORLD.events(0))
    assert [analyze(events, *top).stdout.count("→") for top in ([], ["--top", 15])] == [11, 16]


def test_epochs_come_in_order_and_one_of_heartbeats_alone_is_empty(analyze):
    events = [Heartbeat(START + 12, "h0", 5), *traced("h0 t0 h1")]
    rankings = records(analyze(lines(events), "--format", "json", "--epoch", 10))
    assert [(r["epoch_start"] - START, r["flows"]) for r in rankings] == [(0, 1), (10, 0)]
    assert rankings[1]["links"] == rankings[1]["blamed"] == []


def test_a_bad_line_is_reported_with_its_place_and_the_rest_is_analysed(analyze):
    good = lines(traced("h0 t0 h1"))
    done = analyze(b'{"v":1\n' + good + b'{"v":1,"type":"path"}\n', "--format", "json")
    assert done.exit_code == 0
    assert "events.jsonl, line 1: not JSON" in done.stderr
    assert 'events.jsonl, line 4: "ts" is missing' in done.stderr
    assert done.stdout == analyze(good, "--format", "json").stdout


def test_a_file_with_no_valid_line_is_an_error_and_is_not_listed_whole(analyze):
    done = analyze(b"host,count\n" * 500)
    assert (done.exit_code, done.stdout) == (1, "")
    assert len(done.stderr.splitlines()) == 101


def test_gzip_and_a_second_copy_on_standard_input_change_nothing(analyze):
    events = lines(WORLD.events(0))
    expected = analyze(events, "--format", "json").stdout
    assert analyze(gzip.compress(events), "-", "--format", "json", input=events).stdout == expected


def test_an_incident_is_printed_when_it_opens_and_when_it_ends(analyze):
    events = lines(
        event._replace(ts=event.ts + 30 * number)
        for number in range(8)
        for event in WORLD.events(number)
        if number < 3 or type(event) is Heartbeat
    )
    options = ("--incidents", "--close-after", 2, "--unconfirmed-after", "1m")
    rows = records(analyze(events, "--format", "json", *options))
    opened, *_, ended = incidents = [row for row in rows if row["type"] == "incident"]
    assert {row["id"] for row in incidents} == {opened["id"]}
    assert (opened["status"], opened["cause"], ended["status"]) == ("open", "loss", "resolved")
    assert opened["subject"] == {"kind": "link", "from": "a0", "to": "t1"}
    assert rows[rows.index(opened) - 1]["epoch_end"] == opened["last_blamed"]
    assert [row for row in rows if row not in incidents] == records(
        analyze(events, "--format", "json")
    )


def test_the_table_tells_of_an_incident_as_severe_as_the_critical_drop_rate_makes_it(analyze):
    options = (lines(WORLD.events(0)), "--incidents", "--open-after", 1)
    assert "is open (critical): a0 -> t1" in analyze(*options).stdout
    assert "is open (warning): a0 -> t1" in analyze(*options, "--critical-drop-rate=50%").stdout


def test_the_method_comes_from_the_environment_too(analyze):
    done = analyze(lines(WORLD.events(0)), "--format", "json", env={"DROPVOTE_METHOD": "greedy"})
    assert records(done)[0]["method"] == "greedy"


@pytest.mark.parametrize(
    "option", ["--threshold=2", "--threshold=nan", "--top=0", "--method=best", "--time-limit=0"]
)
def test_a_bad_setting_is_refused(analyze, option):
    done = analyze(b"", option)
    assert done.exit_code == 2
    assert option.partition("=")[0] in done.stderr


def shown(ranking, truth=None):
    console = Console(width=200)
    with console.capture() as capture:
        console.print(ranking_table(ranking, truth))
    return capture.get()


def test_the_table_sets_the_truth_beside_the_blame():
    ranking = Analyzer(topology(LAB)).analyze(evidence(WORLD.events(0))).ranking
    failed = [{"from": "a0", "to": "t1"}, {"from": "c0", "to": "a3"}]
    text = shown(ranking, {"type": "truth", "failed": failed})
    assert "failed" in next(line for line in text.splitlines() if "a0 → t1" in line)
    assert "Failed but not blamed: c0 → a3" in text
    assert "healthy" in shown(ranking, [])


def test_names_are_shown_as_text():
    ranking = Analyzer(topology(LAB)).analyze(evidence(WORLD.events(0))).ranking
    ranking.pop("faults", None)
    ranking["blamed"][0] |= {"from": "[red]x[/]\x1b[2J", "services": {"[/b]": 1}}
    assert r"[red]x[/]\x1b[2J → t1" in shown(ranking)
