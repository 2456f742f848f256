"""The files in deploy/, on a real Prometheus and Alertmanager."""

import json
import re
import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from dropvote.demo.embedded import free_port, start_server
from dropvote.lab.processes import stop_all
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.topology import save_topology
from sinks.web.metric_names import METRICS
from sinks.web.runbook import runbook_files
from tests.support import need_program, wait_for
from tests.support.sink import (
    Publisher,
    Sink,
    blame,
    fault,
    fetch,
    start_so_that_now_is_in,
    with_faults,
)

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
PROMETHEUS, ALERTMANAGER, SINK, STREAM, AGENT, WEBHOOK = 9090, 9093, 9470, 9471, 9472, 9479

KUBE_PROMETHEUS_INHIBITS = """
inhibit_rules:
  - source_matchers: [severity = critical]
    target_matchers: [severity =~ warning|info]
    equal: [namespace, alertname]
"""


def dashboard_queries():
    for file in sorted(DEPLOY.glob("grafana/dashboards/*.json")):
        for panel in json.loads(file.read_text())["panels"]:
            for target in panel["targets"]:
                yield f"{file.stem}: {panel['title']}", target["expr"]


class Monitoring:
    """Runs the shipped files, with free ports and shorter intervals."""

    def __init__(self, directory):
        self.notifications = notifications = []

        class Webhook(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                notifications.append(json.loads(body)["alerts"])
                self.send_response(200)
                self.end_headers()

        self._webhook = ThreadingHTTPServer(("127.0.0.1", 0), Webhook)
        threading.Thread(target=self._webhook.serve_forever, daemon=True).start()
        self.ports = {port: free_port() for port in (PROMETHEUS, ALERTMANAGER, SINK, STREAM, AGENT)}
        self.ports[WEBHOOK] = self._webhook.server_port
        self._directory = directory
        shutil.copy(DEPLOY / "prometheus/rules.yml", directory)
        alertmanager = [f"--storage.path={directory}/alerts", "--cluster.listen-address="]
        self._servers = [
            self._start("prometheus-alertmanager", "alertmanager", ALERTMANAGER, *alertmanager),
            self._start(
                "prometheus", "prometheus", PROMETHEUS, f"--storage.tsdb.path={directory}/db"
            ),
        ]

    def address(self, port):
        return f"127.0.0.1:{self.ports[int(port)]}"

    def _start(self, program, name, port, *options):
        text = (DEPLOY / name / f"{name}.yml").read_text()
        text = re.sub(r"127\.0\.0\.1:(\d+)", lambda match: self.address(match[1]), text)
        text += KUBE_PROMETHEUS_INHIBITS * (name == "alertmanager")
        config = self._directory / f"{name}.yml"
        config.write_text(re.sub(r"(_interval|_wait): \d+s", r"\1: 1s", text))
        options += (f"--config.file={config}", f"--web.listen-address={self.address(port)}")
        return start_server(
            name, [shutil.which(program), *options], self.ports[port], config.parent
        )

    def query(self, expression):
        url = f"http://{self.address(PROMETHEUS)}/api/v1/query"
        status, text = fetch(url, query=expression)
        assert status in (200, 503), text
        return json.loads(text)["data"]["result"] if status == 200 else []

    def stop(self):
        stop_all(self._servers)
        self._webhook.shutdown()
        self._webhook.server_close()


@pytest.fixture
def monitoring(tmp_path):
    for program in ("prometheus", "prometheus-alertmanager", "promtool"):
        need_program(program)
    running = Monitoring(tmp_path)
    yield running
    running.stop()


def promtool(*arguments, text=None):
    command = [need_program("promtool"), *arguments]
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_rules_pass_their_own_tests():
    promtool("check", "config", DEPLOY / "prometheus/prometheus.yml")
    promtool("test", "rules", DEPLOY / "prometheus/rules_test.yml")


def test_every_alert_links_to_its_own_part_of_the_runbook_that_the_sink_serves():
    (group,) = yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"]
    page = runbook_files()["/runbook"].body.decode()
    for rule in filter(lambda rule: "alert" in rule, group["rules"]):
        anchor = rule["alert"].lower()
        assert rule["annotations"]["runbook_url"].endswith(f"/runbook#{anchor}")
        assert f'<h2 id="{anchor}">{rule["alert"]}</h2>' in page
    for link in re.findall(r'<a href="([^"]*)"', page):
        assert link == "./" or f'id="{link[1:]}"' in page, "the sink serves no other manual page"


def test_every_query_of_a_dashboard_keeps_to_one_fabric():
    for name, expression in dashboard_queries():
        assert not re.search(r'dropvote_\w+\b(?!{fabric="\$fabric")', expression), name


def test_each_event_notifies_once_however_it_is_refined_and_a_storm_once_for_all(
    embedded_kafka, redis_server, monitoring, spawn
):
    publisher, start, numbers = Publisher(embedded_kafka), start_so_that_now_is_in(20), count()
    Sink(
        spawn, embedded_kafka, redis_server.url, "--stale-after=1h", listen=monitoring.address(SINK)
    )

    def send(*faults, epochs=2, **fields):
        publisher.send(
            *(with_faults(next(numbers), *faults, start=start, **fields) for _ in range(epochs))
        )

    def summaries():
        url = f"http://{monitoring.address(ALERTMANAGER)}/api/v2/alerts"
        alerts = json.loads(fetch(url, inhibited="false")[1])
        return sorted((a["labels"]["alertname"], a["annotations"]["summary"]) for a in alerts)

    def now_says(text):
        alerts = json.loads(fetch(f"http://{monitoring.address(PROMETHEUS)}/api/v1/alerts")[1])
        return any(text in alert["annotations"]["summary"] for alert in alerts["data"]["alerts"])

    others = [fault("loss", "c>d", drop_rate=1e-5), fault("down", "host h\x1b7")]
    others += [fault("mtu", "fabric"), fault("down", "address 10.0.0.9")]
    send(fault("black_hole", "a>b", "a>x"), *others, suspected=[fault("loss", "s>t")])
    wait_for(lambda: len(monitoring.notifications) == 4)
    assert summaries() == [
        ("DropvoteBlamedLink", "All packets of some flows are dropped at link a -> b or a -> x."),
        ("DropvoteBlamedLink", "Link c -> d is dropping packets"),
        (
            "DropvoteFabricFault",
            "Large packets are dropped at the fabric, and small ones pass.",
        ),
        ("DropvoteNotTheNetwork", r"Nothing gets to or through host h\x1b7: it is down."),
    ]
    send(fault("loop", "a<>b"), *others, epochs=5)
    wait_for(lambda: now_says("Packets go round in a loop at link a <-> b."))
    holes = [fault("black_hole", f"tor{n}>agg7") for n in range(300)]
    send(fault("loop", "a<>b"), *others, *holes, blamed=[blame("unvoted", "link")])
    wait_for(lambda: monitoring.notifications[4:])
    ((storm,),) = monitoring.notifications[4:]
    assert (storm["labels"]["alertname"], storm["labels"]["severity"]) == (
        "DropvoteIncidentStorm",
        "critical",
    )
    assert (
        "300 incidents are open (black hole: 300). 300 of them are at agg7."
        in storm["annotations"]["summary"]
    )

    # Grafana offers a link that has no votes, as one that is blamed or has an incident may not.
    variables = json.loads((DEPLOY / "grafana/dashboards/link.json").read_text())["templating"]
    for variable, offered in zip(variables["list"][1:], ({"c", "unvoted"}, {"d"}), strict=True):
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        found = monitoring.query(series.replace("$fabric", "").replace("$source", "c"))
        assert offered <= {each["metric"].get(label) for each in found}


def test_a_fault_pages_once_outlives_the_sink_and_resolves_after_the_repair(
    embedded_kafka, redis_server, monitoring, spawn, tmp_path
):
    simulation = Simulation(SCENARIOS["demo-one"], seed=7)
    ((source, target),) = simulation.truth.links
    save_topology(simulation.topology, tmp_path / "topology.json")
    common = ("--broker", embedded_kafka.address, "--epoch", 1, "--fabric", "east")
    options = ("--topology", tmp_path / "topology.json", "--listen", monitoring.address(STREAM))
    stream = spawn("stream", *common, "--grace", 1, *options)

    def start_sink():
        return Sink(
            spawn, embedded_kafka, redis_server.url, *common[-2:], listen=monitoring.address(SINK)
        )

    def feed(scenario):
        return spawn("feed", *common, "--scenario", scenario, "--seed", 7, "--epochs", 250)

    def panel(name):
        expression = dict(dashboard_queries())[name].replace("$fabric", "east")
        return float(monitoring.query(expression)[0]["value"][1])

    sink = start_sink()
    stream.wait_for_log("is ready")
    feeding = feed("demo-healthy")
    wait_for(lambda: monitoring.query("changes(dropvote_ranking_timestamp_seconds[5m]) >= 3"))
    assert monitoring.notifications == []
    assert panel("fabric: Open incidents") == 0

    feeding.stop()
    feeding = feed("demo-one")
    ((alert,),) = wait_for(lambda: monitoring.notifications, what="the page")
    source_port, target_port = simulation.topology.ports(source, target)
    assert alert["annotations"]["summary"] == (
        f"Link {source} ({source_port}) -> {target} ({target_port}) is dropping packets"
    )
    assert "Services hit: " in alert["annotations"]["description"]
    assert (alert["status"], alert["labels"]["from"]) == ("firing", source)
    assert (alert["labels"]["severity"], alert["labels"]["fabric"]) == ("critical", "east")
    assert (
        alert["annotations"]["incident_url"]
        == f"{sink.url}/incidents/{alert['labels']['incident']}"
    )
    assert fetch(alert["annotations"]["incident_url"])[0] == 200
    assert "DropvoteBlamedLink" in fetch(alert["annotations"]["runbook_url"])[1]
    promtool("check", "metrics", text=fetch(sink.url + "/metrics")[1])

    for name, expression in dashboard_queries():
        asked = expression.replace("$source", source).replace("$target", target)
        asked = asked.replace("$fabric", "east")
        wait_for(lambda asked=asked: monitoring.query(asked), timeout=10, what=name)
    assert panel("fabric: Open incidents") == 1
    # A query that joins two metrics with "or" would give data with one of them misspelled.
    exported = {series["metric"]["__name__"] for series in monitoring.query('{job=~"dropvote.*"}')}
    exported.update(f"dropvote_{name}" for name in METRICS)
    queries = str(list(dashboard_queries())) + (DEPLOY / "prometheus/rules.yml").read_text()
    assert set(re.findall(r"dropvote_(?!agent)\w+", queries)) <= exported
    for family in text_string_to_metric_families(fetch(sink.url + "/metrics")[1]):
        for sample in filter(lambda s: s.name.startswith("dropvote_"), family.samples):
            declared, _ = METRICS[sample.name.removeprefix("dropvote_")]
            assert set(sample.labels) <= {"fabric", *declared.split(", ")}, sample

    sink.child.kill()
    wait_for(lambda: monitoring.query('max_over_time(up{job="dropvote-sink"}[3s]) == 0'))
    assert panel("fabric: Open incidents") == -1
    assert monitoring.query('ALERTS{alertname="DropvoteBlamedLink", alertstate="firing"}')
    assert monitoring.notifications == [[alert]]

    start_sink()
    feeding.stop()
    feed("demo-healthy")
    wait_for(lambda: monitoring.notifications[1:], what="the resolution")
    assert [
        [(a["fingerprint"], a["status"]) for a in sent] for sent in monitoring.notifications
    ] == [
        [(alert["fingerprint"], "firing")],
        [(alert["fingerprint"], "resolved")],
    ]
