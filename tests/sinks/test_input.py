"""What comes from outside: records, searches, times, the Redis URL, the topology file."""

import json
import socket
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console

from dropvote.demo.embedded import free_port
from dropvote.errors import UserError
from dropvote.incidents import Policy, Tracker
from dropvote.redis.store import Store
from dropvote.times import parse_time
from dropvote.topology.watched import WatchedTopology
from sinks.commands.terminal import top_screen
from sinks.ingest.follower import Record
from sinks.ingest.silent_agents import SilentAgents
from sinks.records import BadRecord, parse_ranking
from sinks.search.query import name_query, parse_query
from sinks.status.condition import condition
from sinks.status.freshness import Vitals
from sinks.web.heatmap import heat_map
from tests.support import run_dropvote
from tests.support.sink import START, blame, ranking, verdict

V6 = verdict(src="fd00::2", dst="fd00:9::7")
NO_TOPOLOGY = verdict(link={"from": "172.16.0.1", "to": "172.16.0.2"})


@pytest.mark.parametrize(
    ("text", "flow", "found"),
    [
        (" H1 ", verdict(), True),
        ("h9", verdict(), True),
        ("h", verdict(), False),
        ("web-17", verdict(host="web-17"), True),
        ("10.0.9.7", verdict(), True),
        ("::ffff:10.0.9.7", verdict(), True),
        ("10.0.9.70", verdict(), False),
        ("10.0.9.7:443", verdict(), True),
        ("10.0.9.7:44", verdict(), False),
        ("10.0.5.5", verdict(wire_dst="10.0.5.5"), True),
        ("10.0.1.2 10.0.9.7", verdict(), True),
        ("10.0.1.2:40000 10.0.9.7:443", verdict(), True),
        ("10.0.9.7:443 -> 10.0.1.2:40000", verdict(), True),
        ("10.0.1.2:40000-10.0.9.7:443", verdict(), True),
        ("10.0.1.2.40000 > 10.0.9.7.443", verdict(), True),
        ("10.0.1.2,40000,10.0.9.7,443,tcp", verdict(), True),
        ("10.0.1.2:40001 10.0.9.7:443", verdict(), False),
        ("FD00:0:0::2", V6, True),
        ("[fd00::2]:40000 [fd00:9::7]:443", V6, True),
        ("agg1->tor2", verdict(), True),
        ("tor2 → agg1", verdict(), False),
        ("172.16.0.1 -> 172.16.0.2", NO_TOPOLOGY, True),
        ("agg1", verdict(switch="agg1"), True),
    ],
)
def test_a_search_is_read_as_operators_type_it(text, flow, found):
    assert parse_query(text).matches(flow) is found


@pytest.mark.parametrize(
    "text", ["", "x" * 2_001, "a " * 9, "10.0.1.2:70000", "10.0.0.0/33", ":65536", "->"]
)
def test_a_search_that_cannot_be_read_is_refused(text):
    with pytest.raises(UserError):
        parse_query(text)


@pytest.mark.parametrize(
    "text",
    ["1790000010", "90m", "1h30m ago", "2026-09-21T14:13:30Z", "2026-09-21 16:13:30+02:00"],
)
def test_a_time_has_several_spellings(text):
    assert parse_time(text, now=START + 5_400) == START


@pytest.mark.parametrize("text", ["yesterday", "nan", "1790000010000", "21/09/2026", "-5"])
def test_what_is_no_time_is_refused(text):
    with pytest.raises(UserError, match="is not a time"):
        parse_time(text, now=START)


@settings(derandomize=True, deadline=None)
@given(st.text() | st.text("10.:[]->, ²h/()"))
def test_no_text_crashes_a_search(text):
    with suppress(UserError):
        assert parse_query(text).terms
        parse_query(text).matches(verdict())
    with suppress(UserError):
        assert parse_time(text, START) >= 0


def _places(value):
    items = value.items() if isinstance(value, dict) else enumerate(value)
    for key, inner in items:
        yield value, key
        if isinstance(inner, dict | list):
            yield from _places(inner)


def test_a_name_of_thousands_of_labels_takes_few_look_ups():
    assert len(name_query("a." * 3_000).places[0].as_an_end()) < 130


def test_a_damaged_ranking_is_refused_or_else_safe_to_use():
    entry = blame(services={"web": 1}, candidates=[{"from": "a", "to": "b"}], from_port="p")
    whole = ranking(0, entry, switches=["agg5"])
    console, accepted = Console(quiet=True), 0
    for holder, key in list(_places(whole)):
        original = holder[key]
        for holder[key] in (None, "", -1, 0.5, 1e300, True, [], {}, [None], {"x": None}):
            try:
                checked = parse_ranking(json.dumps(whole).encode())
            except BadRecord:
                continue
            accepted += 1
            tracker = Tracker(Policy(open_after=1))
            tracker.add(checked)
            incidents = [incident.to_json() for incident in tracker.incidents]
            state = condition(checked, Vitals(), incidents, START, None)
            console.print(top_screen({**checked, **state, "incidents": incidents}, rows=5))
            heat_map(checked, None)
        holder[key] = original
    assert accepted


def test_an_epoch_dated_in_the_future_goes_stale_like_any_other():
    future, vitals = ranking(1_000), Vitals(published=START)
    assert condition(future, vitals, [], START + 60, None)["state"] == "healthy"
    assert condition(future, vitals, [], START + 100, None)["state"] == "stale"


def test_a_silent_host_is_named_until_it_is_back_or_a_day_has_passed():
    now = 0
    silent_agents = SilentAgents(lambda: now)
    for now, hosts, silent in [  # noqa: B007
        (0, "a b c", []),
        (30, "a", []),
        (60, "a", ["b", "c"]),
        (90, "a b", ["c"]),
        (90_000, "a b", []),
    ]:
        silent_agents.hear([Record("", 0, 0, 0, host.encode(), b"") for host in hosts.split()], 45)
        assert silent_agents.silent == silent


def test_a_changed_topology_is_picked_up_and_a_broken_one_is_not(tmp_path, caplog):
    file, ticks = tmp_path / "topology.yaml", iter(range(0, 1_000, 2))
    file.write_text("devices: [{name: a, role: switch}]\nlinks: []")
    watched = WatchedTopology(file, lambda: next(ticks))
    first = watched.current()
    file.write_text("devices: [")
    assert watched.current() is watched.current() is first
    assert "topology.yaml" in watched.error
    assert caplog.text.count("Keeping the previous topology") == 1
    file.write_text("devices: [{name: bb, role: switch}]\nlinks: []")
    assert (list(watched.current().devices), watched.error) == (["bb"], None)


@pytest.mark.parametrize(
    "url",
    [
        "redis://:hunter2@127.0.0.1:{closed}",
        "redis://127.0.0.1:{closed}?password=hunter2",
        "redis://user:hunter2@127.0.0.1:{open}",
        "redis://:hunter2@127.0.0.1:{open}",
        "redis://:hunter2/x@127.0.0.1:{closed}",
        "redis://:hunter2#x@127.0.0.1:{closed}",
        "redis://:hunter2@[127.0.0.1:{closed}",
        "redis://127.0.0.1:{closed}?hunter2=1",
        "http://:hunter2@127.0.0.1:{closed}",
    ],
)
def test_no_error_shows_the_redis_password(url, redis_server):
    with pytest.raises(UserError, match="--redis") as error:
        Store(url.format(closed=free_port(), open=redis_server.port)).wait_until_up(0)
    assert "hunter2" not in str(error.value)


def test_a_taken_port_is_one_line():
    closed = f"127.0.0.1:{free_port()}"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        options = ("--broker", closed, "--redis", f"redis://{closed}", "--listen", listen)
        result = run_dropvote("sink", *options)
    assert result.returncode == 1
    assert result.stderr.splitlines() == [
        f"Error: Cannot listen on {listen}: Address already in use. Give another --listen."
    ]


@pytest.mark.parametrize(("open_incidents", "state"), [(0, "partial"), (1, "fault")])
def test_unusable_paths_are_never_healthy_and_every_display_says_why(open_incidents, state):
    completeness = {"paths_unusable": True, "empty_paths": 1_200, "unfit_paths": 30}
    unusable = ranking(0, completeness=completeness)
    incidents = [{"kind": "link", "network": True, "maintenance": None}] * open_incidents
    now = condition(unusable, Vitals(), incidents, START + 31, None)
    assert now["state"] == state
    assert "No router answered 1,200 of them" in now["summary"]
    console = Console(width=300)
    with console.capture() as screen:
        console.print(top_screen({**unusable, **now, "incidents": []}, rows=5))
    assert "The topology does not fit 30 of them" in screen.get()
    assert "Nothing is blamed." not in screen.get()
