"""An all-clear needs evidence that the traffic asked about was seen, and was well."""

import json
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dropvote.incidents import Policy, Tracker
from dropvote.redis.store import Store
from sinks.store import hosts
from tests.operator import site
from tests.sinks.test_search import ask, write
from tests.support.sink import START, fault, subject, verdict, with_faults

POD = "10.244.0.5"  # on web-1
ADDRESSES = site.ADDRESSES | {POD: POD, "10.9.9.9": "10.9.9.9"}
SERVICES = {5432: "postgres", 443: "web"}
STATES = {
    "noise": {"noise": True, "retransmissions": 1},
    "spurious": {"reason": "spurious", "retransmissions": 9},
    "stalled": {"noise": True, "stalled": True},
    "retried its SYN": {"noise": True, "stalled": False, "syn_retries": 1},
    "timed out, by an old agent": {"noise": True, "retransmissions": 8},
    "untraced": {"link": None, "path": None},
    "blamed": {},
    "dead peer": {"link": None, "cause": "down", "subject": subject("address 10.9.9.9")},
}
WELL = ("sampled", "noise", "spurious")


@pytest.fixture
def client(redis_server):
    with Store(redis_server.url).client() as client:
        yield client


def host_of(sender):
    return "web-1" if sender == POD else sender


def store(client, flows, beats):
    """Store three epochs. The second has `flows`: a sender, a receiver, a port and a state."""
    client.flushall()
    hosts.write_devices(client, site.topology(), 60)
    records = []
    for n, (sender, receiver, port, state) in enumerate(flows):
        ends = {"src": ADDRESSES[sender], "sport": 40_000 + n, "dst": ADDRESSES[receiver]}
        shared = {
            "host": host_of(sender),
            "flow": ends | {"dport": port},
            "service": SERVICES[port],
        }
        if state == "sampled":
            sample = {"v": 1, "type": "sample", "ts": START + 31, "hops": [], "segments": 900}
            records.append(sample | shared | {"weight": 1})
        else:
            path = [host_of(sender), "tor1", "agg5", "tor7", receiver]
            records.append(verdict(1, **shared | {"path": path} | STATES[state]))
    verdicts = sum(record["type"] == "verdict" for record in records)
    for n in range(3):
        records.append(with_faults(n, flows=verdicts * (n == 1)))
        beat = {"v": 1, "type": "heartbeat", "ts": START + 30 * n}
        records += [beat | {"host": host, "segments": sent} for host, sent in beats.items()]
    write(client, records)


SENDERS, RECEIVERS = ["web-1", "db-1", POD], ["db-1", "web-1", "10.9.9.9"]
FLOWS = st.tuples(
    st.sampled_from(SENDERS),
    st.sampled_from(RECEIVERS),
    st.sampled_from(list(SERVICES)),
    st.sampled_from([*WELL, *WELL, *STATES]),
)
BEATS = st.just({"web-1": 900, "db-1": 900}) | st.dictionaries(
    st.sampled_from(["web-1", "db-1"]), st.sampled_from([0, 900])
)
FAR_ENDS = ["", "-> db-1", "db-1", "-> 10.9.9.9", "-> nas-1", "-> agg6", "-> postgres", ":443"]
FAR_ENDS += ["10.9.0.0/16", "192.168.0.0/16"]


def is_asked_about(flow, near, far):
    """Say what a question means, without the search's own terms."""
    sender, receiver, port, _ = flow
    ends = {sender, host_of(sender), receiver}
    if far.startswith("-> "):
        return near in (sender, host_of(sender)) and far[3:] in (receiver, SERVICES[port])
    if "/" in far:
        return near in ends and ip_address(ADDRESSES[receiver]) in ip_network(far)
    return near in ends and far in ("", f":{port}", *ends)


@settings(
    derandomize=True,
    max_examples=25,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(FLOWS, max_size=4), BEATS)
def test_all_clear_means_that_the_traffic_was_seen_was_watched_and_was_well(client, flows, beats):
    store(client, flows, beats)
    for near, far in ((near, far) for near in ("web-1", POD) for far in FAR_ENDS):
        if ask(client, f"{near} {far}")["outcome"] == "clear":
            asked = [flow for flow in flows if is_asked_about(flow, near, far)]
            assert asked or (not far and beats.get(near)), (near, far)
            assert all(state in WELL for *_, state in asked), (near, far)
            assert "web-1" in beats


@pytest.mark.parametrize("question", ["web-1", "web-1 db-1", "web-1 -> postgres", "web-1 5432"])
@pytest.mark.parametrize("state", WELL)
def test_traffic_that_was_seen_to_be_well_is_cleared(client, question, state):
    store(client, [("web-1", "db-1", 5432, state)], {"web-1": 900, "db-1": 900})
    answer = ask(client, question)
    assert (answer["outcome"], answer["network"]) == ("clear", False)


@pytest.mark.parametrize("state", ["stalled", "retried its SYN", "timed out, by an old agent"])
@pytest.mark.parametrize("sender", ["web-1", POD])
def test_a_flow_in_trouble_is_never_passed_off_as_background_loss(client, sender, state):
    store(client, [(sender, "db-1", 443, state)], {"web-1": 900})
    answer = ask(client, sender)
    assert (answer["outcome"], answer["network"]) == ("inconclusive", None)
    assert "1 flow timed out" in answer["summary"]


def test_a_host_that_sent_nothing_is_not_cleared(client):
    store(client, [], {"web-1": 0, "db-1": 900})
    assert [ask(client, name)["outcome"] for name in ("web-1", "db-1")] == ["inconclusive", "clear"]


@pytest.mark.parametrize("where", ["agg5>tor7", "switch agg5", "fabric"])
def test_a_flow_that_lost_packets_across_an_incident_is_not_cleared(client, where):
    store(client, [("web-1", "db-1", 443, "noise")], {"web-1": 900})
    (incident,) = Tracker(Policy(open_after=1)).add(with_faults(1, fault("loss", where)))
    client.set(client.key("incidents"), json.dumps([incident.to_json()]))
    answer = ask(client, "web-1")
    assert (answer["outcome"], incident.id in answer["summary"]) == ("inconclusive", True)
    assert bool(answer["incidents"]) == (where != "fabric") != bool(answer["other_incidents"])


def test_what_is_not_the_network_is_named_and_kept_apart(client):
    dead = ("web-1", "10.9.9.9", 443, "dead peer")
    store(client, [dead], {"web-1": 900})
    answer = ask(client, "web-1")
    assert (answer["outcome"], answer["network"]) == ("inconclusive", False)
    assert answer["headline"].startswith("Something other than the network dropped")
    assert answer["notes"][0].endswith("address 10.9.9.9: it is down. That is not the network.")
    store(client, [dead, dead, ("web-1", "db-1", 443, "blamed")], {"web-1": 900})
    answer = ask(client, "web-1")
    assert (answer["outcome"], answer["network"]) == ("fault", True)
    assert "1 blamed on agg1 -> tor2, 2 blamed on address 10.9.9.9." in answer["headline"]
    assert [c["cause"] for c in answer["culprits"]] == ["agg1 -> tor2", "address 10.9.9.9"]


def test_a_peer_that_was_sampled_long_ago_is_still_known_to_have_been_talked_to(client):
    flows = [("web-1", "10.9.9.9", 443, "sampled"), *[("web-1", "db-1", 443, "sampled")] * 99]
    store(client, flows, {"web-1": 900})
    assert ask(client, "web-1 -> 10.9.9.9")["outcome"] == "clear"
