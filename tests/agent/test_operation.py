"""Storms, outages, signals and privileges."""

import configparser
import os
import re
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path as File

import pytest
from confluent_kafka import KafkaException
from scapy.layers.inet import ICMP, IP, TCP

from dropvote.codec import decode_record
from dropvote.events import Heartbeat, Path, epoch_of
from dropvote.kafka import topics
from dropvote.lab.processes import dropvote_command
from tests.support import need_program, read_topic, wait_for
from tests.support.lab.agent import PORT, WITH_TRACEFS
from tests.support.lab.wire import most_in_a_second

pytestmark = pytest.mark.lab

UNIT = File(__file__).parents[2] / "deploy" / "systemd" / "dropvote-agent.service"


def published(address, topic):
    def read():
        with suppress(KafkaException):  # a partition has no leader yet
            return [read_topic(address, topic)]

    [records] = wait_for(read)
    return [event for record in records for event in decode_record(record)[0]]


def has_instance(agent):
    with agent.instance() as directory:
        return directory is not None


def test_in_a_storm_traces_keep_to_the_rate_and_to_the_range(fabric):
    fabric.lose_first_segments("h4")
    inside, capture = fabric.address("h3"), fabric.capture("tor1")
    agent = fabric.agent("--trace-rate", 10, cidrs=[inside])
    connections = [fabric.connect(dst=dst) for dst in ["h3", "h3", "h3", "h4"] * 400]

    started = time.monotonic()
    for number, connection in enumerate(connections):
        connection.transfer(6000)
        time.sleep(max(0, started + 3.5 * number / len(connections) - time.monotonic()))
    agent.wait_for_skip("outside_cidr", 400)
    agent.stop()

    starts = capture.trace_starts()
    assert len({event.flow for event in agent.events() if hasattr(event, "flow")}) == 1200
    assert len(starts) == len(agent.events(Path)) >= 30
    assert most_in_a_second(list(starts.values())) == 10
    assert {probe.flow.dst for probe in capture.probes()} == {inside}
    assert len(capture.probes()) <= 15 * len(starts)


def test_through_a_broker_outage_it_keeps_watching_and_then_delivers_all(fabric, apache_kafka):
    fabric.lab.relay(apache_kafka.port)
    capture, agent = fabric.capture("tor1"), fabric.agent("--broker", apache_kafka.address, epoch=2)
    flows = [fabric.retransmit().flow]
    wait_for(lambda: published(apache_kafka.address, topics.PATHS))

    apache_kafka.stop()
    flows += [fabric.retransmit().flow for _ in range(5)]
    wait_for(lambda: agent.metric("traced_total") == 6 and agent.metric("queued_events") >= 10)
    apache_kafka.start()

    wait_for(lambda: len(published(apache_kafka.address, topics.PATHS)) >= 6)
    assert agent.metric("lost_total") == 0
    agent.stop()
    for topic in (topics.PATHS, topics.RETRANSMISSIONS):
        assert {event.flow for event in published(apache_kafka.address, topic)} == set(flows)
    epochs = {epoch_of(beat.ts, 2) for beat in published(apache_kafka.address, topics.HEARTBEATS)}
    assert epochs == set(range(min(epochs), max(epochs) + 1, 2))
    assert capture.trace_starts().keys() == set(flows)
    assert "Kafka takes events again" in agent.child.log


def test_it_logs_in_over_tls_and_keeps_the_password_out_of_its_log(fabric, apache_kafka, tmp_path):
    secure = apache_kafka.secure
    fabric.lab.relay(int(secure.address.rpartition(":")[2]))
    (tmp_path / "password").write_text(secure.password + "\n")
    login = ["--sasl-mechanism", "PLAIN", "--sasl-username", secure.username]
    login += ["--sasl-password-file", tmp_path / "password", "--tls-ca", secure.ca_file]
    debug = ["env", "DROPVOTE_LOG_LEVEL=debug"]
    agent = fabric.agent("--broker", secure.address, *login, before=debug)
    flow = fabric.retransmit().flow
    metrics = agent.metrics_text()
    agent.stop()

    assert [path.flow for path in published(apache_kafka.address, topics.PATHS)] == [flow]
    assert secure.password not in agent.child.log + metrics


def test_its_own_connection_to_kafka_is_never_traced(fabric, embedded_kafka):
    """The broker's address is sent across the fabric, over a link that loses a lot."""
    port, far = embedded_kafka.port, fabric.address("h2")
    fabric.lab.relay(port)
    for host, hook, source, target in (
        ("h1", "output", "127.0.0.1", far),
        ("h2", "prerouting", far, "127.0.0.1"),
    ):
        fabric.lab.namespaces[host].sysctl("net.ipv4.conf.all.route_localnet", 1)
        rule = f"type nat hook {hook} priority 0; ip daddr {source} tcp dport {port} dnat {target};"
        out = "type nat hook postrouting priority 0; ip saddr 127.0.0.1 oifname eth0 masquerade;"
        fabric.nft(host, f"table ip nat {{ chain to {{ {rule} }}; chain out {{ {out} }}; }}")
    capture, agent = fabric.capture("tor1"), fabric.agent("--broker", f"127.0.0.1:{port}", epoch=1)
    fabric.lab.set_loss(("tor2", "h2"), 0.3)

    agent.wait_for_skip("own_connection", 2)
    fabric.lab.set_loss(("tor2", "h2"), 0)
    agent.stop()
    assert not capture.probes()
    assert not published(embedded_kafka.address, topics.RETRANSMISSIONS)
    assert published(embedded_kafka.address, topics.HEARTBEATS)


def test_sigterm_flushes_and_cleans_up_and_a_start_cleans_up_after_sigkill(fabric):
    mounts = File("/proc/self/mounts").read_text().count("tracefs")
    killed, bystander = fabric.agent(metrics=False), fabric.agent(host="h2")
    assert has_instance(killed)
    killed.child.kill()

    agent = fabric.agent()
    assert not has_instance(killed)
    assert has_instance(bystander)
    assert has_instance(agent)
    flow = fabric.retransmit().flow
    agent.stop()

    assert not has_instance(agent)
    assert len(agent.path(flow).hops) == 5
    assert agent.reports(flow)
    assert agent.events(Heartbeat)[-1].segments >= 7
    assert File("/proc/self/mounts").read_text().count("tracefs") == mounts


def test_replies_that_match_no_probe_are_counted_and_ignored(fabric):
    fabric.capture_switches()
    agent = fabric.agent()
    flow = fabric.retransmit().flow
    agent.path(flow)
    probe = IP(src=flow.src, dst=flow.dst) / TCP(sport=flow.sport, dport=PORT, seq=1)
    forged = bytes(IP(src=fabric.spare(9), dst=flow.src) / ICMP(type=11) / probe)
    with fabric.lab.inside("tor1"):
        sender = fabric.enter_context(socket.socket(socket.AF_INET, socket.SOCK_RAW, 255))
    for length in range(22, len(forged) + 1):
        sender.sendto(forged[:length], (flow.src, 0))

    fabric.assert_traced_truly(agent, fabric.retransmit().flow)
    assert agent.metric("replies_total", matched="false") == len(forged) - 21
    check = [need_program("promtool"), "check", "metrics"]
    subprocess.run(check, input=agent.metrics_text(), text=True, check=True)


def test_the_units_capabilities_are_enough_even_behind_nat(fabric):
    unit = configparser.ConfigParser()
    unit.read(UNIT)
    names = unit["Service"]["CapabilityBoundingSet"].lower().replace("cap_", "+").split()
    confined = [*WITH_TRACEFS, need_program("setpriv"), "--no-new-privs"]
    confined += [f"--bounding-set=-all,{','.join(names)}"]
    rule = "type nat hook postrouting priority 0; oifname eth0 masquerade fully-random;"
    fabric.nft("h1", f"table ip nat {{ chain out {{ {rule} }}; }}")
    fabric.capture_switches()
    agent = fabric.agent(before=confined)
    connection = fabric.retransmit()

    fabric.assert_traced_truly(agent, connection.flow, connection.as_received)
    status = File(f"/proc/{agent.child.process.pid}/status").read_text()
    assert int(re.search(r"CapEff:\s*(\w+)", status)[1], 16).bit_count() == 2
    assert "through tracefs" in agent.child.log
    agent.stop()
    assert not has_instance(agent)


@pytest.mark.parametrize(
    ("lacking", "options", "remedy"),
    [
        ("net_raw", [], "CAP_NET_RAW"),
        ("sys_admin", ["--netns", os.devnull], "CAP_SYS_ADMIN"),
        (None, ["--source", "tracefs", "--tracefs", os.devnull], "mount -t tracefs"),
        (None, ["--listen", "9472"], "Give --listen another"),
        (None, ["--output", "/"], "Check --output"),
    ],
)
def test_what_stops_it_starting_is_one_line_with_the_remedy(fabric, lacking, options, remedy):
    before = [need_program("setpriv"), f"--bounding-set=-{lacking}"] if lacking else []
    arguments = ["agent", "--trace-cidr", fabric.clos.cidrs[0], "--output", os.devnull, *options]
    with fabric.lab.inside("h1"), socket.create_server(("127.0.0.1", 9472)):
        command = [*before, *dropvote_command(*arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)

    assert done.returncode == 1
    [line] = done.stderr.splitlines()
    assert remedy in line
