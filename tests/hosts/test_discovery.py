"""Finding containers among a host's processes."""

import os
import subprocess
from contextlib import ExitStack, closing

import pytest

from dropvote.events import Flow
from producers.agent.watching.namespaces import Namespaces
from producers.kernel import discovery
from producers.kernel.discovery import EVERY_PROCESS, Discovery
from tests.support import wait_for


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def settled(tmp_path):
    """A scan of 1,000 files, which have stood for a while. All are links to one."""
    (tmp_path / "host").touch()
    for number in range(1000):
        (tmp_path / f"ns-{number}").symlink_to("host")
    clock = Clock()
    scan = Discovery(str(tmp_path / "ns-*"), clock).scan
    scan()
    clock.now = 10
    assert len(scan()) == 1
    return scan


def move(link):
    link.unlink()
    link.touch()


def test_a_new_namespace_is_found_at_once_with_a_look_at_few_files(settled, tmp_path, monkeypatch):
    looked, identify = [], discovery.identify
    monkeypatch.setattr(discovery, "identify", lambda path: looked.append(path) or identify(path))
    (tmp_path / "ns-new").touch()

    assert str(tmp_path / "ns-new") in settled().values()
    assert len(looked) < 40
    (tmp_path / "ns-new").unlink()
    assert len(settled()) == 1


def test_a_process_that_gets_its_namespace_just_after_it_starts_is_found_at_once(settled, tmp_path):
    (tmp_path / "ns-new").symlink_to("host")
    assert len(settled()) == 1
    move(tmp_path / "ns-new")
    assert len(settled()) == 2


def test_an_old_process_that_moves_is_found_in_its_turn(settled, tmp_path):
    move(tmp_path / "ns-500")
    assert any(len(settled()) == 2 for _ in range(64))


@pytest.mark.lab
def test_a_containers_first_retransmission_finds_it(monkeypatch):
    """No periodic scan runs here. Of this machine's processes, only the test's own is listed."""
    pids, address = [], "192.0.2.7"
    with ExitStack() as stack, monkeypatch.context() as patch:
        patch.setattr(os, "listdir", lambda _: ["self", *pids])
        namespaces = stack.enter_context(closing(Namespaces([EVERY_PROCESS])))
        script = f"ip address add {address}/32 dev lo; echo ready; exec cat"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        box = stack.enter_context(subprocess.Popen(["unshare", "-n", "sh", "-c", script], **pipes))
        box.stdout.readline()
        pids.append(str(box.pid))

        owner = wait_for(lambda: namespaces.owner(Flow(address, 1, "192.0.2.8", 1)), 5)
        assert owner is not namespaces.host
