"""How traces become paths, seen through the votes and verdicts that they give."""

import pytest

from dropvote.analysis import Analyzer
from dropvote.analysis.paths.fabric import FabricArrays
from dropvote.events import Flow
from dropvote.topology import HOST, SWITCH, Device, Topology
from tests.support.model.fabric import LAB, address, evidence, network, topology, traced

CLOS = topology(LAB)  # h0-h3 on t0, h4-h7 on t1, under a0 and a1; t2 and t3 under a2 and a3
LINE = network(("h0", "t0"), ("t0", "a0"), ("a0", "t1"), ("t1", "h1"))


def resolved(fabric, *paths, **fields):
    """Give the votes by link, and the verdicts' paths."""
    flows = (traced(path, port, **fields) for port, path in enumerate(paths))
    result = Analyzer(fabric).analyze(evidence(*flows))
    votes = {f"{link['from']}>{link['to']}": link["votes"] for link in result.ranking["links"]}
    return votes, [verdict["path"] for verdict in result.verdicts()]


def each(share, links):
    return pytest.approx(dict.fromkeys(links.split(), share))


def with_addresses(fabric, **addresses):
    devices = [
        d._replace(addresses=addresses.get(d.name, d.addresses)) for d in fabric.devices.values()
    ]
    return Topology(devices, fabric.cables)


def test_a_path_votes_for_each_of_its_links_with_both_host_links():
    votes, paths = resolved(CLOS, "h0 t0 a1 t1 h4")
    assert votes == each(1 / 4, "h0>t0 t0>a1 a1>t1 t1>h4")
    assert paths == [["h0", "t0", "a1", "t1", "h4"]]


def test_a_silent_hop_is_filled_in_where_only_one_device_fits():
    assert resolved(LINE, "h0 t0 * t1 h1") == resolved(LINE, "h0 t0 a0 t1 h1")
    assert resolved(LINE, "h0 * * t1 h1") == resolved(LINE, "h0 t0 a0 t1 h1")


def test_no_link_is_invented_where_several_devices_fit():
    votes, paths = resolved(CLOS, "h0 t0 * t1 h4")
    assert votes == each(1 / 4, "h0>t0 t1>h4")
    assert paths == [["h0", "t0", None, "t1", "h4"]]


def test_no_link_is_invented_between_devices_with_no_cable():
    votes, _ = resolved(CLOS, "h0 t0 t1 h4")
    assert set(votes) == {"h0>t0", "t1>h4"}


def test_a_short_trace_votes_as_far_as_the_one_link_that_can_follow():
    votes, _ = resolved(CLOS, "h0 t0 a1 h4")
    assert votes == each(1 / 4, "h0>t0 t0>a1 a1>t1")


def test_a_short_trace_does_not_choose_among_next_links():
    votes, paths = resolved(CLOS, "h0 t0 a1 h8")
    assert votes == each(1 / 6, "h0>t0 t0>a1")
    assert paths == [["h0", "t0", "a1", None, None, "t2", "h8"]]


def test_a_trace_that_nobody_answered_votes_for_the_hosts_own_link():
    assert set(resolved(CLOS, "h0 h4")[0]) == {"h0>t0"}


def test_an_unknown_address_is_placed_where_one_device_fits_and_otherwise_is_a_name():
    assert resolved(LINE, "h0 t0 192.0.2.9 t1 h1") == resolved(LINE, "h0 t0 a0 t1 h1")
    votes, _ = resolved(CLOS, "h0 t0 192.0.2.9 t1 h4")
    assert votes == each(1 / 4, "h0>t0 t0>192.0.2.9 192.0.2.9>t1 t1>h4")


def test_a_shared_address_is_resolved_by_its_place_in_the_path():
    shared = ("192.0.2.1",)
    fabric = with_addresses(CLOS, t0=shared, t1=shared, a0=shared, a2=shared)
    _, paths = resolved(fabric, "h0 192.0.2.1 192.0.2.1 192.0.2.1 h4")
    assert paths == [["h0", "t0", "a0", "t1", "h4"]]


def test_a_shared_address_that_several_devices_fit_is_a_gap():
    fabric = with_addresses(CLOS, a0=("192.0.2.1",), a1=("192.0.2.1",))
    assert set(resolved(fabric, "h0 t0 192.0.2.1 t1 h4")[0]) == {"h0>t0", "t1>h4"}


def test_a_dual_homed_host_is_reached_through_either_switch():
    fabric = network(
        *[("h0", "t0"), ("h0", "t1"), ("h1", "t2"), ("h1", "t3")],
        *[(tor, "a0") for tor in ("t0", "t1", "t2", "t3")],
    )
    assert resolved(fabric, "h0 t1 a0 t3 h1")[0] == each(1 / 4, "h0>t1 t1>a0 a0>t3 t3>h1")
    assert resolved(fabric, "h0 * a0 t2 h1")[0] == each(1 / 4, "a0>t2 t2>h1")


def test_a_host_is_never_taken_to_forward():
    fabric = network(
        ("h0", "t0"), ("h1", "t1"), ("h2", "t0"), ("h2", "t1"), ("t0", "a0"), ("a0", "t1")
    )
    assert resolved(fabric, "h0 t0 * t1 h1")[1] == [["h0", "t0", "a0", "t1", "h1"]]


def test_a_first_hop_that_answers_from_the_destinations_address_is_silent():
    assert resolved(CLOS, "h0 h4 a1 t1 h4") == resolved(CLOS, "h0 t0 a1 t1 h4")
    assert resolved(None, "h0 h4 a1 t1 h4") == resolved(None, "h0 * a1 t1 h4")


@pytest.mark.parametrize("fabric", [CLOS, None])
def test_a_destination_that_answers_is_not_a_hop(fabric):
    assert resolved(fabric, "h0 t0 a1 t1 h4 h4") == resolved(fabric, "h0 t0 a1 t1 h4")


def test_a_destination_outside_the_topology_hangs_only_from_a_racks_switch():
    outside = address("x1")
    assert f"t1>{outside}" in resolved(CLOS, "h0 t0 a1 t1 x1")[0]
    assert set(resolved(CLOS, "h0 t0 a1 c0 x1")[0]) == {"h0>t0", "t0>a1", "a1>c0"}


def test_a_sender_is_found_by_its_hosts_name_when_its_address_is_unknown():
    fabric = with_addresses(CLOS, h0=())
    assert resolved(fabric, "h0 t0 a1 t1 h4") == resolved(CLOS, "h0 t0 a1 t1 h4")


def test_a_flow_to_a_virtual_address_ends_at_the_real_one():
    wire = Flow(address("h0"), 0, address("h4"), 443)
    result = Analyzer(CLOS).analyze(evidence(traced("h0 t0 a1 t1 v1", wire=wire)))
    (verdict,) = result.verdicts()
    assert verdict["path"][-1] == "h4"
    assert (verdict["flow"]["dst"], verdict["wire_dst"]) == (address("v1"), address("h4"))


def test_a_routing_loop_counts_its_flow_once_on_each_link():
    ranking = Analyzer(CLOS).analyze(evidence(traced("h0 t0 a0 t0 a0 t1 h4"))).ranking
    assert ranking["total_votes"] == pytest.approx(1)
    assert {entry["flows"] for entry in ranking["links"] + ranking["switches"]} == {1}


def test_with_no_topology_addresses_stand_as_names_and_gaps_stay_open():
    h0, t0, a1, t1, h4 = map(address, ["h0", "t0", "a1", "t1", "h4"])
    whole = f"{h0}>{t0} {t0}>{a1} {a1}>{t1} {t1}>{h4}"
    assert resolved(None, "h0 t0 a1 t1 h4")[0] == each(1 / 4, whole)
    assert resolved(None, "h0 t0 * t1 h4")[0] == each(1 / 4, f"{h0}>{t0} {t1}>{h4}")
    assert resolved(None, "h0 h4")[0] == {}


def test_with_no_topology_a_longer_trace_to_the_destination_shows_a_short_one_up():
    votes, _ = resolved(None, "h0 t0 a1 t1 h4", "h1 t0 a1 h4")
    assert f"{address('a1')}>{address('h4')}" not in votes


def test_a_topology_with_no_cables_gives_no_links():
    fabric = Topology(
        [Device("h0", HOST, (address("h0"),)), Device("t0", SWITCH, (address("t0"),))], []
    )
    assert resolved(fabric, "h0 t0 h0")[0] == {}


def test_completeness_counts_partial_paths_and_flows_with_none():
    events = traced("h0 t0 a1 t1 h4"), traced("h1 t0 * t1 h4"), traced("h2 t0 a1 t1 h4")[:1]
    result = Analyzer(CLOS).analyze(evidence(*events))
    completeness = result.ranking["completeness"]
    assert (completeness["partial_paths"], completeness["flows_without_path"]) == (1, 1)
    untraced = list(result.verdicts())[2]
    assert (untraced["link"], untraced["path"], untraced["noise"]) == (None, None, False)


@pytest.mark.parametrize(
    ("listed", "agent", "found"),
    [
        ("srv1 srv2", "SRV1.dc1.example.net.", "srv1"),
        ("Srv1.example.net srv2.example.net", "srv1", "Srv1.example.net"),
        ("srv1.example.net srv2.example.net", "srv1.local", "srv1.example.net"),
        ("srv1.dc1 srv1.dc2", "srv1.dc2.example.net", "srv1.dc2"),
        ("srv1.dc1 srv1.dc2", "srv1", None),
        ("srv1.dc1 srv2.dc2", "srv1.dc2", None),
        ("10.0.0.1", "10.0.0.2", None),
        ("srv1 SRV1", "SRV1", "SRV1"),
    ],
)
def test_an_agents_name_may_differ_in_case_and_domain_if_one_host_fits(listed, agent, found):
    fabric = FabricArrays(Topology([Device(name, HOST) for name in listed.split()], []))
    assert fabric.host_number(agent) == fabric.numbers.get(found, -1)
