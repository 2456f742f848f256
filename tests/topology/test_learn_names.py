"""What `topology learn` makes of a given file, of LLDP and of DNS, and where it reads events."""

import json
import socket
import time

import pytest
from click.testing import CliRunner

from dropvote.cli import cli
from dropvote.codec import encode_event
from dropvote.kafka.settings import KafkaSettings
from dropvote.topology import Cable, Topology, topology_from_json, topology_to_json
from dropvote.topology.learn import learn_topology
from dropvote.topology.learn.reverse_dns import reverse_names
from producers.publish import Publisher
from tests.support.answering import BACK, INBOUND, LOOPBACK, SAME, Answering, clos, match, shape
from tests.support.cabling import chassis, lldp

FABRIC = clos(tors=3, aggs=2, hosts=2)


def less(topology, *gone, addresses=()):
    """Take out some devices and cables, and the addresses of the devices that begin so."""
    return Topology(
        (
            device._replace(addresses=()) if name.startswith(addresses) else device
            for name, device in topology.devices.items()
            if name not in gone
        ),
        (
            Cable(*cable[:2]) if addresses else cable
            for cable in topology.cables
            if cable[:2] not in gone and {cable.a, cable.b}.isdisjoint(gone)
        ),
    )


def differences(learned):
    return {finding.kind: finding.devices for finding in learned.differences}


@pytest.mark.parametrize("way", [LOOPBACK, INBOUND, BACK])
def test_a_true_file_comes_back_as_it_is(way):
    answering = Answering(clos(pods=2, tors=2, aggs=2, cores=2, hosts=2), way)
    learned = learn_topology(answering.samples(), answering.truth)
    assert topology_to_json(learned.topology) == topology_to_json(answering.truth)
    assert (learned.differences, learned.doubts) == ([], [])


def test_what_a_file_lacks_is_added_and_listed():
    answering = Answering(clos(hosts=2), INBOUND)
    given = less(answering.truth, "h0-1", "a0-2", ("t1a", "a0-0"))
    learned = learn_topology(answering.samples(), given)
    assert match(learned.topology, answering.truth) == SAME
    found = differences(learned)
    assert (found["missing_host"], found["missing_cable"]) == (["h0-1"], ["a0-0", "t1a"])
    assert found["missing_switch"] == ["tier2-172-24-0-9"]


def test_a_host_that_has_moved_shows_as_two_cables():
    answering = Answering(FABRIC, LOOPBACK)
    given = less(FABRIC, ("h0-0", "t0a"))
    given.cables.append(Cable("h0-0", "t1a"))
    assert differences(learn_topology(answering.samples(), given)) == {
        "missing_cable": ["h0-0", "t0a"],
        "unseen_cable": ["h0-0", "t1a"],
    }


def test_an_address_that_the_file_gives_to_another_host_is_a_problem():
    swapped = {"h0-0": ("10.0.0.11",), "h0-1": ("10.0.0.10",)}
    devices = (d._replace(addresses=swapped.get(n, d.addresses)) for n, d in FABRIC.devices.items())
    learned = learn_topology(
        Answering(FABRIC, LOOPBACK).samples(), Topology(devices, FABRIC.cables)
    )
    assert "10.0.0.10 is h0-0's, but the file gives it to h0-1" in learned.differences[0].message


def test_a_file_with_no_addresses_gets_those_that_the_cabling_settles():
    answering = Answering(FABRIC, INBOUND)
    learned = learn_topology(answering.samples(), less(FABRIC, addresses=("h", "t", "a")))
    assert learned.topology.devices.keys() == FABRIC.devices.keys()
    assert set(learned.topology.owners.items()) < set(answering.truth.owners.items())
    assert {name[0] for (name,) in learned.topology.owners.values()} == {"h", "t"}
    assert differences(learned)["unmatched_switch"] == ["a0-0", "a0-1"]


def test_a_new_spine_is_not_taken_for_one_that_is_down():
    devices = dict(FABRIC.devices)
    devices["a0-1"] = devices["a0-1"]._replace(addresses=("172.16.9.9",))
    given = Topology(devices.values(), FABRIC.cables)
    found = differences(learn_topology(Answering(FABRIC, LOOPBACK).samples(), given))
    assert found == {"missing_switch": ["tier2-172-16-0-3"], "unseen_device": ["a0-1"]}


@pytest.mark.parametrize("form", ["et-0-0-{n}.0.{name}.example.net", "{name}-swp{n}.example.net."])
def test_reverse_dns_names_switches_and_settles_ports_that_lead_back(monkeypatch, form):
    answering = Answering(FABRIC, BACK)

    def look_up(address):
        (name,) = answering.truth.owners[address]
        return form.format(n=address.split(".")[3], name=name), [], [address]

    monkeypatch.setattr(socket, "gethostbyaddr", look_up)
    learned = learn_topology(answering.samples(), resolver=reverse_names)
    assert (match(learned.topology, answering.truth), learned.doubts) == (SAME, [])
    assert learned.topology.neighbours["h0-0"] == ("t0a.example.net",)


@pytest.mark.parametrize("form", ["unknown.example.net", "ip-{}.example.net", None])
def test_records_that_name_no_device_are_ignored(monkeypatch, form):
    def look_up(address):
        if not form:
            raise socket.herror
        return form.format(address.replace(".", "-")), [], [address]

    monkeypatch.setattr(socket, "gethostbyaddr", look_up)
    events = list(Answering(FABRIC, LOOPBACK).samples())
    named, plain = (learn_topology(events, resolver=each) for each in (reverse_names, None))
    assert named.topology.devices == plain.topology.devices


def run(*arguments):
    return CliRunner().invoke(cli, ["topology", *map(str, arguments)])


@pytest.fixture
def events(write):
    lines = map(encode_event, Answering(FABRIC, LOOPBACK).samples(30))
    return write("events.jsonl", b"\n".join([*lines, b"junk"]))


def test_the_command_prints_a_file_and_skips_bad_lines(events):
    result = run("learn", events)
    assert match(topology_from_json(json.loads(result.stdout)), FABRIC) == SAME
    assert "Skipped 1 bad line." in result.stderr
    assert result.stderr.endswith("Hosts: 6, switches: 5, cables: 12.\n")
    assert "Give files of events, or --broker" in run("learn").stderr


def test_the_hosts_lldp_names_their_tors_and_ports(events, tmp_path):
    (folder := tmp_path / "lldp").mkdir()
    for host in ("h0-0", "h0-1"):
        (folder / f"{host}.json").write_text(lldp(("eno1", chassis("leaf1"), f"swp{host[-1]}")))
    topology = topology_from_json(json.loads(run("learn", events, "--lldp", folder).stdout))
    assert shape(topology) == shape(FABRIC)
    assert topology.devices["leaf1"].addresses == ("172.16.0.1",)
    assert topology.ports("h0-1", "leaf1") == ("eno1", "swp1")


def test_check_compares_a_file_with_events(events, write):
    true, stale = (
        write(f"{len(each.cables)}.json", json.dumps(topology_to_json(each)))
        for each in (FABRIC, less(FABRIC, ("t1a", "a0-0")))
    )
    assert run("check", true, events).exit_code == 0
    result = run("check", stale, events)
    assert result.exit_code == 1
    assert "problem: Cables that the file lacks: t1a to a0-0." in result.stdout


def test_it_learns_from_the_last_minutes_in_kafka(apache_kafka):
    broker = apache_kafka
    assert "shows none of the topics" in run("learn", "--broker", broker.address).stderr
    publisher = Publisher(KafkaSettings(broker.address), partitions=2)
    publisher.send(e._replace(ts=time.time()) for e in Answering(FABRIC, LOOPBACK).samples(30))
    publisher.flush()
    result = run("learn", "--broker", broker.address)
    assert match(topology_from_json(json.loads(result.stdout)), FABRIC) == SAME
    time.sleep(1.1)
    assert "No trace" in run("learn", "--broker", broker.address, "--last", "1s").stderr
