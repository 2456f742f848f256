"""Real agents of three releases watch one fabric together."""

import time

import orjson
import pytest

from dropvote.events import epoch_of
from dropvote.lab import Lab, Load, Shape
from dropvote.lab.processes import stop_all
from tests.support import release, run_dropvote

pytestmark = [pytest.mark.lab, pytest.mark.soak]

EPOCH = 10
FAULT = ("agg1", "tor2")


def test_this_release_and_the_previous_blame_the_link_from_agents_of_all_three(
    tmp_path, monkeypatch
):
    releases = [release.unpack(each, tmp_path / each) for each in (release.FIRST, release.PREVIOUS)]
    releases.append({})  # this one
    with Lab(tmp_path, Shape(hosts=2)) as lab:
        for number, environment in enumerate(releases):
            with monkeypatch.context() as patch:
                for name, value in environment.items():
                    patch.setenv(name, value)
                lab.start_agents("--epoch", EPOCH, hosts=lab.hosts[number :: len(releases)])
        lab.set_loss(FAULT, 0.01)
        lab.start_traffic(Load(5 * EPOCH))
        last = epoch_of(time.time(), EPOCH) + 3 * EPOCH
        time.sleep(last + EPOCH + 1 - time.time())
        stop_all(lab.children)
        lab.check()

    files = list(map(lab.events_file, lab.hosts))
    assert [b'"sample"' in file.read_bytes() for file in files[:3]] == [False, True, True]
    options = ["--topology", lab.topology_file, "--epoch", EPOCH, "--format", "json"]
    for environment in releases[1:]:
        done = run_dropvote("analyze", *files, *options, env=environment, check=True)
        assert "bad line" not in done.stderr
        rankings = {r["epoch_start"]: r for r in map(orjson.loads, done.stdout.splitlines())}
        assert rankings[last]["completeness"]["heartbeat_hosts"] == len(lab.hosts)
        # In how many epochs it is blamed depends on how much traffic the machine can send.
        blamed = {(link["from"], link["to"]) for r in rankings.values() for link in r["blamed"]}
        assert blamed == {FAULT}
