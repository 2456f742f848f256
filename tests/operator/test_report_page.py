"""The report's page, and what the history and names add to the others, in headless Chromium."""

import pytest
from playwright.sync_api import expect

from dropvote.demo.embedded import free_port, start_redis
from dropvote.lab.processes import Child, dropvote_command
from tests.operator.test_page import browser, page  # noqa: F401
from tests.support.history import eventful_history
from tests.support.servers import EmbeddedKafka
from tests.support.sink import Publisher, Sink, start_so_that_now_is_in

KUBECONFIG = """
clusters: [{name: away, cluster: {server: "https://127.0.0.1:%d"}}]
contexts: [{name: away, context: {cluster: away}}]
current-context: away
"""


@pytest.fixture(scope="module")
def sink(tmp_path_factory):
    """A sink with a history, an empty Redis, and an API server that is away."""
    directory, port = tmp_path_factory.mktemp("report"), free_port()
    eventful_history(directory / "history", start_so_that_now_is_in(200))
    (directory / "kubeconfig").write_text(KUBECONFIG % free_port())
    options = ("--history", directory / "history", "--kubeconfig", directory / "kubeconfig")

    def spawn(*arguments):
        return Child("sink", dropvote_command(*arguments), directory / "sink.log")

    kafka = EmbeddedKafka(directory)
    with kafka.server, start_redis(port, directory):
        Publisher(kafka)
        sink = Sink(spawn, kafka, f"redis://127.0.0.1:{port}", *options)
        with sink.child:
            yield sink


def section(tab, heading):
    return tab.locator("section", has=tab.get_by_role("heading", name=heading))


def test_the_report_leads_to_a_links_past_and_on_to_an_old_incident(page, sink):  # noqa: F811
    page.goto(sink.url)
    expect(page.locator("#status")).to_contain_text("Kubernetes names are stale.")
    page.get_by_role("link", name="Report").click()
    expect(page.locator("#summary")).to_contain_text("The history has 90 min of these 30 days")
    expect(section(page, "Repeat offenders")).to_contain_text("agg1 ↔ tor2")
    expect(section(page, "Worst links")).to_contain_text("=$<b[red]")
    expect(page.locator(".chart .series-unwatched").first).to_be_visible()
    section(page, "Worst links").get_by_role("link", name="agg1 → tor2").click()
    expect(page.locator("#summary h2")).to_have_text("The past of agg1 ↔ tor2")
    expect(section(page, "Worst drop rate").locator("svg")).to_be_visible()
    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    assert "worst_links" in download.value.path().read_text()
    section(page, "Incidents").get_by_role("link", name="agg1 → tor2").click()
    expect(page.locator("#overview")).to_contain_text("Repaired")
    page.get_by_role("link", name="Its past").click()
    expect(page.locator("#summary h2")).to_have_text("The past of agg1 ↔ tor2")
    assert len(sink.get("/api/incidents", since="3h", status="resolved")["incidents"]) == 3


def test_on_a_phone_a_harmed_workload_leads_to_its_flows(page, sink):  # noqa: F811
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(sink.url + "/report")
    workload = section(page, "Workloads harmed").get_by_role("link", name="shop/checkout")
    expect(workload).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert workload.bounding_box()["height"] >= 44
    workload.click()
    expect(page.locator(".outcome")).to_contain_text("The network dropped packets.")
    expect(page.locator("#answer")).to_contain_text("shop/checkout-1 → shop/orders-1")
