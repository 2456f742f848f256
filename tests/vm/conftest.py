"""Tests of what the build machine's kernel lacks. They exist only inside `make vm-test`."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from dropvote import events
from dropvote.lab.namespace import Namespace
from tests.support import wait_for
from tests.support.lab.agent import LONG_EPOCH, Agent, Fabric
from tests.support.lab.hosts import Witness

if not Path("/etc/dropvote-vm").exists():
    collect_ignore_glob = ["test_*.py"]

UNIT = "dropvote-agent"
EVENTS = Path("/var/lib/dropvote/events.jsonl")


def run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


class Unit(Agent):
    """The shipped unit, with a drop-in that puts it on h1 and gives it a place for its events."""

    def __init__(self, fabric):
        super().__init__(fabric, "h1", None, EVENTS)
        on_h1 = f"NetworkNamespacePath={fabric.lab.namespaces['h1'].path}"
        drop_in = ["[Service]", on_h1, "StateDirectory=dropvote"]
        settings = {
            "TRACE_CIDR": ",".join(fabric.clos.cidrs),
            "HOST": "h1",
            "OUTPUT": EVENTS,
            "EPOCH": LONG_EPOCH,
            "TRACE_RATE": 100,
        }
        files = {
            f"/etc/systemd/system/{UNIT}.service.d/lab.conf": drop_in,
            "/etc/dropvote/agent.env": [f"DROPVOTE_{k}={v}" for k, v in settings.items()],
        }
        for name, lines in files.items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text("\n".join(lines) + "\n")
        EVENTS.unlink(missing_ok=True)
        run("systemctl", "daemon-reload")
        run("systemctl", "start", UNIT)
        fabric.callback(self.stop)
        # One reader that waits: under emulation, polling would leave the agent no time to start.
        this_run = f"_SYSTEMD_INVOCATION_ID={self._show('InvocationID')}"
        self._journal = ["journalctl", "-o", "cat", this_run]
        with subprocess.Popen([*self._journal, "-f"], stdout=subprocess.PIPE, text=True) as lines:
            started = next(line for line in lines.stdout if "capturing" not in line)
            lines.terminate()
        assert "through tracefs" in started, self.log

    @property
    def log(self):
        return run(*self._journal)

    def path(self, flow):
        return wait_for(lambda: self.of(flow, events.Path), 120, "a path", interval=0.3)[0]

    @contextmanager
    def paused(self):
        run("systemctl", "kill", "--signal=STOP", UNIT)
        try:
            yield
        finally:
            run("systemctl", "kill", "--signal=CONT", UNIT)

    def stop(self):
        run("systemctl", "stop", UNIT)
        print(log := self.log)
        assert self._show("Result") == "success"
        assert "Traceback" not in log
        assert "stopped:" in log  # so it was never restarted

    def _show(self, name):
        return run("systemctl", "show", "--value", "-p", name, UNIT).strip()


@pytest.fixture(scope="class")
def fabric(tmp_path_factory):
    """The agent's lab, for a class of tests: starting it and the unit is most of their time."""
    run("modprobe", "-a", "ipip", "tcp_diag")
    sysctl = Namespace.sysctl
    with pytest.MonkeyPatch.context() as patch:
        # Before Linux 6.11 switches cannot have seeds of their own.
        patch.setattr(Namespace, "sysctl", lambda *set_: "seed" in set_[1] or sysctl(*set_))
        fabric = Fabric(tmp_path_factory.mktemp("lab"))
    with fabric:
        for host in fabric.lab.hosts[1:]:
            fabric.lose_first_segments(host)
        yield fabric


@pytest.fixture(scope="class")
def agent(fabric, host):
    """The unit, started once the class's own fixture `host` has set h1 up."""
    return Unit(fabric)


@pytest.fixture(scope="class")
def witness(fabric, host):
    return Witness(fabric)
