"""The page, in headless Chromium."""

import json
import re

import pytest
from playwright.sync_api import expect, sync_playwright

from dropvote.redis.store import Store
from sinks.store.rankings import DROPS
from tests.operator.site import EPOCHS, QUERIES, TITLE
from tests.support import need_program, run_dropvote
from tests.support.sink import (
    START,
    Publisher,
    Sink,
    blame,
    ranking,
    start_so_that_now_is_in,
    verdict,
)

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    chromium = need_program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    """A tab that fails the test on a script's error, or on a request to another machine."""
    tab, problems = browser.new_page(viewport={"width": 1440, "height": 900}), []
    tab.set_default_timeout(90_000)
    tab.on("pageerror", problems.append)
    tab.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or problems.append(r.url))
    tab.on("console", lambda line: "Security Policy" in line.text and problems.append(line.text))
    yield tab
    tab.close()
    assert problems == []


def search(page, text):
    page.get_by_role("searchbox").fill(text)
    page.keyboard.press("Enter")


def test_the_bad_link_of_4160_is_found_and_a_flow_is_searched(paper, page):
    source, target = paper.link
    page.goto(paper.sink.url)
    expect(page.get_by_role("status")).to_contain_text("1 open incident")
    expect(page.locator("#map .line.blamed title")).to_contain_text(f"{source} → {target}")
    expect(page.locator("#map .badge")).to_have_text("1")
    expect(page.locator("#map .box.folded text")).to_have_text(["40 hosts"] * 40)
    expect(page.locator("#incidents li b")).to_have_text([source, target])
    assert page.evaluate("document.documentElement.scrollWidth") <= 1440

    search(page, "{src}:{sport} {dst}:{dport}".format(**paper.hit["flow"]))
    expect(page.locator("#answer .cause")).to_have_text(f"{source} → {target}")
    expect(page.locator("#answer tbody")).to_contain_text(f"{source} ✕ {target}")
    search(page, "10.0.0.1:99999")
    expect(page.locator("#answer")).to_contain_text("port from 0 to 65535")


def test_the_way_back_leads_to_the_epoch_before_the_fault(paper, page):
    page.goto(paper.sink.url)
    page.get_by_role("button", name="Show its start").click()
    expect(page).to_have_url(f"{paper.sink.url}/#epoch={paper.rankings[2]['epoch_start']}")
    page.get_by_role("button", name="Previous epoch").click()
    expect(page.locator("#blamed")).to_have_text("Nothing.")
    page.reload()
    expect(page.locator("#blamed")).to_have_text("Nothing.")
    page.get_by_role("button", name="Next epoch").click()
    expect(page.locator("#map .line.blamed")).to_have_count(1)
    page.get_by_role("button", name="Latency").click()
    expect(page.locator("#map")).to_contain_text("no ranking for that time")


def test_the_next_epoch_is_found_days_back(embedded_kafka, redis_server, spawn, page):
    with Store(redis_server.url).client() as client, client.pipeline() as pipe:
        for number in range(10_005):
            DROPS.add(pipe, ranking(number), 600)
        pipe.execute()
    sink = Sink(spawn, embedded_kafka, redis_server.url)
    page.goto(f"{sink.url}/#epoch={START}")
    page.get_by_role("button", name="Next epoch").click()
    expect(page).to_have_url(f"{sink.url}/#epoch={START + 30}")


def test_names_stay_text_the_topology_reloads_and_a_dead_pipeline_shows(
    embedded_kafka, redis_server, spawn, page, tmp_path
):
    name = "<img src=x onerror=alert(1)>"
    file = tmp_path / "topology.json"
    file.write_text('{"devices": [], "links": []}')
    publisher = Publisher(embedded_kafka)
    sink = Sink(spawn, embedded_kafka, redis_server.url, "--topology", file, "--stale-after", "1h")
    page.goto(sink.url)
    status = page.get_by_role("status")
    expect(status).to_contain_text("No ranking yet")
    publisher.send(ranking(0))
    expect(status).to_contain_text("Pipeline stale")
    expect(page.locator("#incidents")).to_contain_text("Unknown")

    bad, start = blame(name, services={name: 1}), start_so_that_now_is_in(2)
    publisher.send(ranking(0, bad, start=start), ranking(1, bad, start=start), verdict(host=name))
    devices = [{"name": name, "role": "host"}, {"name": "tor2", "role": "switch"}]
    file.write_text(json.dumps({"devices": devices, "links": [{"a": name, "b": "tor2"}]}))
    expect(page.locator("#map .tier")).to_have_text(["ToR", "Hosts"])
    expect(page.locator("#incidents")).to_contain_text(f"{name} → tor2")
    search(page, name)
    expect(page.locator("#answer tbody")).to_contain_text(name)
    assert page.locator("main img").count() == 0

    group = [{"from": name, "to": "tor2"}, {"from": "tor2", "to": name}]
    slow = [blame(*link.values(), candidates=group, rtt=0.25) for link in group]
    gaps = {"late_events": 3}
    publisher.send(ranking(1, *slow, start=start, type="latency_ranking", completeness=gaps))
    page.get_by_role("button", name="Latency").click()
    expect(page.locator("#map .line.candidate")).to_have_count(2)
    expect(page.locator("#blamed tbody tr")).to_contain_text("250 ms")
    expect(page.locator("#gaps")).to_have_text("This epoch has 3 late events")

    sink.child.kill()
    expect(status).to_contain_text("The sink does not answer")


@pytest.mark.parametrize("query", QUERIES)
def test_every_way_of_asking_finds_the_bad_link(site, page, query):
    page.goto(site.sink.url)
    search(page, query)
    expect(page.locator("#answer .outcome")).to_contain_text("12 blamed on agg6 → tor7")
    expect(page.locator("#answer .cause").first).to_have_text("agg6 → tor7")


def test_an_unknown_name_leads_to_the_nearest_and_only_a_reporting_host_is_cleared(site, page):
    outcome = page.locator("#answer .outcome")
    page.goto(site.sink.url)
    search(page, "agg6 tor77")
    expect(outcome).to_contain_text('"tor77" is unknown')
    page.locator("#answer").get_by_role("button", name="tor7", exact=True).click()
    expect(outcome).to_contain_text("12 blamed on agg6 → tor7")
    page.locator("#range").select_option("epoch")
    search(page, "web-3")
    expect(outcome).to_contain_text("Cannot tell.")
    search(page, "web-2")
    expect(outcome).to_contain_text("All clear.")
    expect(page.locator("#answer .clean")).to_contain_text("web-2 › tor1 › agg5 › tor7 › db-2")  # noqa: RUF001


def test_congestion_is_shown_apart_from_the_blame(site, page):
    page.goto(site.sink.url)
    expect(page.locator("#map .line.congested title")).to_contain_text("tor8 → nas-1: congested")
    expect(page.locator("#congested tbody")).to_contain_text("tor8 → nas-1")
    expect(page.locator("#blamed tbody tr")).to_have_text(re.compile("agg6.*over 3 epochs"))
    search(page, "nfs")
    expect(page.locator("#answer .queue").first).to_have_text("congestion at tor8 → nas-1")


def test_an_incident_has_a_page_of_its_own(site, page):
    page.context.grant_permissions(["clipboard-read"])
    page.goto(site.sink.url)
    page.get_by_role("link", name="Details").click()
    expect(page.locator("#overview h2")).to_contain_text("tor7 (swp56) drops 0.4% of packets")
    expect(page.locator("#why")).to_contain_text("It lost about 120 of 30,000 segments")
    expect(page.locator("#peers tbody .name")).to_have_text(["agg6 → tor7", "agg5 → tor7"])
    expect(page.locator("#checks li b")).to_have_text(["tor7 swp56", "agg6 swp7"])
    expect(page.locator("#history circle")).to_have_count(EPOCHS)
    expect(page.locator("#hit tbody tr")).to_have_count(3)
    page.get_by_role("button", name="Copy").click()
    copied = page.evaluate("navigator.clipboard.readText()")
    assert copied.startswith(f"Link {TITLE} drops")
    assert copied.strip().endswith(page.url)
    page.get_by_role("link", name="Runbook").click()
    expect(page.locator("#dropvoteblamedlink")).to_be_visible()

    assert page.goto(f"{site.sink.url}/incidents/none").status == 404
    expect(page.locator("#overview")).to_contain_text("no such incident")


def test_on_a_phone_the_incidents_come_first_and_nothing_scrolls_sideways(site, page):
    def overflow(selector):
        return page.locator(selector).evaluate("e => e.scrollWidth - e.clientWidth")

    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(site.sink.url)
    expect(page.get_by_role("link", name="Details")).to_be_in_viewport()
    search(page, "agg6")
    expect(page.locator("#answer .cause").first).to_be_in_viewport(ratio=1)
    assert (overflow("html"), overflow("#answer .scroll")) == (0, 0)
    page.get_by_role("link", name="Incident: agg6").click()
    expect(page.locator("#hit tbody tr")).to_have_count(3)
    assert (overflow("html"), overflow("#peers .scroll")) == (0, 0)


def test_a_folded_rack_opens_and_closes(paper, page):
    page.goto(paper.sink.url)
    page.locator("#map .box.folded").first.click()
    expect(page.locator("#map .tier").last).to_have_text("Hosts")
    expect(page.locator("#map .box text").last).to_have_text("h40")
    page.get_by_role("button", name="Show the whole fabric").click()
    expect(page.locator("#map .box.folded")).to_have_count(40)


def test_maintenance_a_black_hole_unusable_paths_and_the_end_of_an_incident_are_shown(
    embedded_kafka, redis_server, spawn, page
):
    publisher, start = Publisher(embedded_kafka), start_so_that_now_is_in(8)
    hole, worn = blame("agg2", "tor3", 5, reason="black_hole"), blame(flows=90)
    publisher.send(*(ranking(n, hole, worn, start=start) for n in (0, 1)))
    sink = Sink(spawn, embedded_kafka, redis_server.url, "--stale-after", "1h")
    page.goto(sink.url)
    expect(page.locator("#incidents li")).to_contain_text(["black hole", "agg1 → tor2"])

    window = ("agg1", "tor2", "--for", "2h", "--reason", "<b>new optic</b>")
    run_dropvote("maintenance", "start", *window, "--redis", redis_server.url, check=True)
    expect(page.locator("#maintenance")).to_contain_text("<b>new optic</b>")
    expect(page.get_by_role("status")).to_contain_text("2 open incidents, 1 in maintenance")
    expect(page.locator("#incidents li")).to_contain_text(["black hole", "In maintenance"])
    expect(page.locator("#blamed tbody tr")).to_contain_text(["1agg2 → tor3", "2agg1 → tor2"])
    expect(page.locator("#map .badge.planned")).to_have_text("2")
    assert "<b>new optic</b>" in run_dropvote("top", "--redis", redis_server.url).stdout

    recovering = [
        {"from": "agg2", "to": "tor3", "repaired": True, "clean_segments": 9_000},
        {"from": "agg1", "to": "tor2", "repaired": False, "clean_segments": 0},
    ]
    publisher.send(*(ranking(n, start=start, recovering=recovering) for n in range(2, 7)))
    expect(page.locator("#incidents .ended")).to_contain_text("Repaired")
    unusable = {"heartbeat_hosts": 16, "paths_unusable": True, "unfit_paths": 70}
    publisher.send(ranking(7, start=start, completeness=unusable))
    expect(page.get_by_role("status")).to_contain_text("The topology does not fit 70 of them")
    expect(page.locator("#blamed")).to_contain_text("proves little")
    page.locator("#incidents .open").get_by_role("link", name="Details").click()
    expect(page.locator("#overview")).to_contain_text("waiting for traffic to confirm a repair")
    expect(page.locator("#overview")).to_contain_text("It pages nobody until")
