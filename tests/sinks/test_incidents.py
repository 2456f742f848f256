import json
from itertools import pairwise
from random import Random

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dropvote.incidents import Policy, Tracker
from dropvote.incidents.tracker import KEPT_INCIDENTS, REVISABLE_EPOCHS
from tests.support.sink import START, blame, ranking, recovery


def epochs(pattern, first=0):
    """An x blames agg1 -> tor2, and a dot nothing."""
    return [ranking(n, *[blame()] * (mark == "x")) for n, mark in enumerate(pattern, first)]


def track(rankings):
    tracker = Tracker(Policy())
    news = [incident.status for one in rankings for incident in tracker.add(one)]
    return [incident.to_json() for incident in tracker.incidents], news


def candidates(*links):
    group = [{"from": source, "to": target} for source, target in links]
    return [blame(*link, candidates=group) for link in links]


def test_a_lone_blame_opens_nothing():
    assert track(epochs("x....x....x")) == ([], [])


def test_an_epoch_published_twice_counts_once():
    assert track(epochs("x") * 3) == ([], [])


def test_blames_on_either_side_of_a_long_outage_do_not_add_up():
    assert track(epochs("x") + epochs("x", first=100)) == ([], [])


def test_a_fault_that_comes_and_goes_is_one_incident():
    (incident,), news = track(epochs(".x.x...x..x...."))
    assert news == ["open", "resolved"]
    assert (incident["start"], incident["end"]) == (START + 30, START + 330)
    assert (incident["epochs"], incident["flows"]) == (4, 240)


def test_a_fault_that_returns_after_its_repair_is_a_new_incident():
    incidents, _ = track(epochs("xx....xx"))
    assert [incident["status"] for incident in incidents] == ["open", "resolved"]
    assert incidents[0]["id"] != incidents[1]["id"]


def test_missing_epochs_are_not_clean_epochs():
    (incident,), _ = track(epochs("xx") + epochs(".", first=1000))
    assert incident["status"] == "open"


def test_silent_agents_do_not_resolve_an_incident_until_they_are_back():
    blind = epochs("xx") + [ranking(n, hosts=3) for n in range(2, 30)]
    assert track(blind)[1] == ["open"]
    assert track(blind + epochs("....", first=30))[1] == ["open", "resolved"]


def test_traces_that_fail_do_not_resolve_an_incident():
    completeness = {"heartbeat_hosts": 16, "flows_without_path": 60}
    untraced = [ranking(n, flows=60, completeness=completeness) for n in range(2, 9)]
    assert track(epochs("xx") + untraced)[1] == ["open"]


def test_a_fleet_that_shrank_for_good_is_the_norm_after_a_day():
    smaller = [ranking(n, hosts=3) for n in range(2, 3_200, 20)]
    assert track(epochs("xx") + smaller)[1] == ["open", "resolved"]


def test_without_heartbeats_a_quiet_epoch_is_clean():
    rankings = epochs("xx....")
    for one in rankings:
        one["completeness"] = {"hosts": one["flows"], "heartbeat_hosts": 0}
    assert track(rankings)[1] == ["open", "resolved"]


def test_a_corrected_epoch_withdraws_the_incident_that_it_opened():
    assert track([*epochs("xx"), ranking(1)]) == ([], ["open", "withdrawn"])


def test_incidents_are_ordered_by_the_harm_that_they_do_now():
    old = blame("agg1", "tor1", flows=20, services={"web": 15, "db": 5})
    new = blame("agg2", "tor2", flows=90)
    incidents, _ = track([ranking(n, old, *[new] * (n >= 48)) for n in range(50)])
    assert [(i["title"], i["impact"]) for i in incidents] == [
        ("agg2 -> tor2", 90),
        ("agg1 -> tor1", 20),
    ]
    assert incidents[1]["services"] == {"web": 750, "db": 250}


def titles(rankings):
    return [incident["title"].split()[0] for incident in track(rankings)[0]]


def test_the_order_of_repair_follows_severity_and_then_the_packets_lost():
    worst_first = [
        blame("hole", flows=2, reason="black_hole", lost_per_second=0.1),
        blame("bulk", flows=5, lost_per_second=900),
        blame("mice", flows=400, lost_per_second=20),
        blame("unknown", flows=800),
        blame("faint", flows=900, lost_per_second=2_000, drop_rate=1e-5),
    ]
    rankings = [ranking(n, *reversed(worst_first)) for n in range(2)]
    assert titles(rankings) == [entry["from"] for entry in worst_first]


def test_one_odd_epoch_leaves_the_order_and_a_fault_that_has_stopped_sinks():
    def epoch(number, **losses):
        entries = (blame(name, lost_per_second=lost) for name, lost in losses.items())
        return ranking(number, *entries, recovering=[])

    steady = [epoch(0, a=100, b=70), epoch(1, a=100, b=70)]
    assert titles([*steady, epoch(2, a=60, b=90)]) == ["a", "b"]
    assert titles([*steady, epoch(2, a=None, b=70)]) == ["a", "b"]
    assert titles([*steady, epoch(2, b=70), epoch(3, b=70)]) == ["b", "a"]


def test_candidates_are_one_incident_which_narrows_and_never_widens():
    group = candidates(("agg1", "core1"), ("agg1", "core2"))
    rankings = [ranking(0, *group), ranking(1, *group)]
    (wide,), _ = track(rankings)
    assert (wide["title"], wide["link"]) == ("agg1 -> core1 or agg1 -> core2", None)
    assert wide["flows"] == 120

    (narrow,), news = track([*rankings, ranking(2, blame("agg1", "core2")), ranking(3, *group)])
    assert (narrow["id"], narrow["title"], narrow["epochs"]) == (wide["id"], "agg1 -> core2", 4)
    assert news == ["open", "open"]


def test_a_fault_whose_candidates_change_stays_one_incident():
    a, b, c = (("agg1", f"core{n}") for n in range(3))
    steps = [candidates(a, b), candidates(a, b), [blame(*a)], [blame(*b)], candidates(b, c)]
    steps += [candidates(a, c), [blame(*c)], [blame(*c)]]
    (incident,), _ = track(ranking(n, *blamed, recovering=[]) for n, blamed in enumerate(steps))
    assert (incident["title"], incident["epochs"]) == ("agg1 -> core2", len(steps))


def test_candidates_that_both_prove_faulty_become_two_incidents():
    links = ("agg1", "core1"), ("agg1", "core2")
    apart = [blame(*link) for link in links]
    rankings = [ranking(n, *(candidates(*links) if n < 2 else apart)) for n in range(4)]
    assert {i["title"] for i in track(rankings)[0]} == {"agg1 -> core1", "agg1 -> core2"}


def test_blame_that_moves_to_the_switch_is_the_same_incident():
    incidents, news = track(epochs("xx") + [ranking(n, switches=["agg1"]) for n in range(2, 9)])
    assert [(i["kind"], i["status"], i["start"]) for i in incidents] == [("switch", "open", START)]
    assert news == ["open", "open"]


def test_a_critical_incident_comes_before_a_warning_that_hits_more_flows():
    faint, heavy = blame("agg1", flows=90, drop_rate=1e-5), blame("agg2", flows=5)
    incidents, _ = track([ranking(n, faint, heavy) for n in range(2)])
    assert [i["severity"] for i in incidents] == ["critical", "warning"]


def rates(*drop_rates, first=0, **fields):
    entries = [blame(drop_rate=rate, **fields) for rate in drop_rates]
    return [ranking(n, entry, recovering=[]) for n, entry in enumerate(entries, first)]


@pytest.mark.parametrize(
    ("rankings", "severity"),
    [
        (rates(2e-5, 9e-4), "warning"),
        (rates(2e-5, 1e-3), "critical"),
        (rates(2e-5, 2e-5, reason="black_hole"), "critical"),
        (rates(None, None), "critical"),
        (rates(2e-5, None), "warning"),
        (rates(0.01, *[9e-4] * 19), "critical"),
        (rates(0.01, *[9e-4] * 20), "warning"),
        (rates(*[0.01, 9e-4] * 30), "critical"),
        (rates(0.01, 0.01) + [ranking(n, recovering=[]) for n in range(2, 60)], "critical"),
    ],
)
def test_severity_rises_at_once_and_falls_only_after_lasting_mild_loss(rankings, severity):
    assert [incident["severity"] for incident in track(rankings)[0]] == [severity]


def test_a_fault_that_worsens_is_announced_again():
    assert track(rates(2e-5, 2e-5, 3e-5, 0.01, 0.02))[1] == ["open", "open"]


def test_the_history_of_the_drop_rate_is_bounded_and_spans_the_incident():
    (incident,), _ = track(rates(*(n / 1e4 for n in range(1, 601)), lost_per_second=7.5))
    history = incident["drop_rate_history"]
    assert (history[0], history[-1]) == ([START + 30, 1e-4], [START + 600 * 30, 0.06])
    assert len(history) == 60
    assert max(b[0] - a[0] for a, b in pairwise(history)) <= 3 * 600 * 30 / 60
    assert incident["lost_per_second"] == 7.5


def test_the_totals_of_absurd_counts_can_still_be_stored():
    absurd = blame(flows=2**62, retransmissions=2**62, services={"web": 2**62})
    (incident,), _ = track([ranking(n, absurd) for n in range(5)])
    assert orjson.loads(orjson.dumps(incident))["retransmissions"] == 2**53


def test_what_is_kept_is_bounded():
    tracker = Tracker(Policy())
    for n in range(1_500):
        tracker.add(ranking(n, blame(f"agg{n // 2}")))
    assert KEPT_INCIDENTS <= len(tracker.incidents) <= KEPT_INCIDENTS + REVISABLE_EPOCHS
    assert len(tracker.to_json()["recent"]) == REVISABLE_EPOCHS


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.text("x..", min_size=30, max_size=60), st.integers())
def test_disorder_corrections_and_restarts_do_not_change_the_incidents(pattern, seed):
    random = Random(seed)
    final = epochs(pattern)
    for one in final if seed % 2 else ():
        one["recovering"] = [recovery(random.random() < 0.3, random.randrange(100))]
    drafts = epochs("".join(random.choice("x.") for _ in pattern))
    arrivals = [(n + random.uniform(0, 5), draft) for n, draft in enumerate(drafts)]
    arrivals += [(n + random.uniform(6, 12), one) for n, one in enumerate(final)]
    tracker = Tracker(Policy())
    for _, one in sorted(arrivals, key=lambda arrival: arrival[0]):
        tracker.add(one)
        if random.random() < 0.1:
            tracker = Tracker.from_json(json.loads(json.dumps(tracker.to_json())), Policy())
    assert [incident.to_json() for incident in tracker.incidents] == track(final)[0]
