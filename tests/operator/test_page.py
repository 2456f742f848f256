"""The page, in headless Chromium."""

import json

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import need_program
from tests.support.sink import Publisher, Sink, blame, ranking, start_so_that_now_is_in, verdict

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
