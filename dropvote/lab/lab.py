"""A running lab: its namespaces, its faults and the processes inside it."""

import itertools
import os
import random
import shutil
import socket
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from pathlib import Path
from typing import Any, Self

import orjson

from dropvote.codec import flow_to_json
from dropvote.errors import UserError
from dropvote.events import Flow
from dropvote.lab import loss
from dropvote.lab.clos import Clos, Shape
from dropvote.lab.namespace import Namespace
from dropvote.lab.processes import Child, dropvote_command, stop_all
from dropvote.lab.relay import Relay
from dropvote.lab.traffic import Host, Load
from dropvote.lab.wiring import wire
from dropvote.topology import Link, save_topology


def check_prerequisites() -> None:
    """Raise UserError unless this machine can run the lab."""
    if sys.platform != "linux":
        raise UserError("The lab needs Linux, for its network namespaces.")
    if os.geteuid() != 0:
        raise UserError("The lab needs root, to make network namespaces. Run it with sudo.")
    for program, package in (("ip", "iproute2"), ("tc", "iproute2"), ("nft", "nftables")):
        if not shutil.which(program):
            raise UserError(f"The lab needs `{program}`. Install the package {package}.")


def _claim_block(cleanup: ExitStack) -> int:
    """Take addresses that no other lab has: every agent sees every namespace's retransmissions."""
    claim = cleanup.enter_context(socket.socket(socket.AF_UNIX))
    for block in random.sample(range(200, 250), 50):
        with suppress(OSError):
            claim.bind(f"\0dropvote-lab-{block}")
            return block
    raise UserError("Fifty labs are running on this machine. End one.")


class Lab:
    """Built by `with`, and gone after it. Its files and logs go to `directory`."""

    def __init__(
        self,
        directory: Path,
        shape: Shape | None = None,
        delayed_acks: bool = True,
        congestion_control: str = "cubic",
        generous_icmp: bool = False,
    ) -> None:
        """With `generous_icmp`, switches answer every probe, from the port that it came in by."""
        # CUBIC is Linux's default, but not every machine's. Delayed ACKs draw needless tail loss
        # probes, which a check of paths does without.
        self._tcp = f"congctl {congestion_control}" + ("" if delayed_acks else " quickack 1")
        self._generous_icmp = generous_icmp
        self.directory, self.shape = directory, shape or Shape()
        self.topology_file = directory / "topology.json"
        self.namespaces: dict[str, Namespace] = {}
        self.children: list[Child] = []
        self.losses: dict[Link, float] = {}
        self.bottlenecks: dict[Link, float] = {}
        self._cleanup = ExitStack()
        self._numbers = itertools.count()  # of the logs

    def __enter__(self) -> Self:
        check_prerequisites()
        with ExitStack() as cleanup:
            self.clos = Clos(self.shape, _claim_block(cleanup))
            self.hosts, self.topology = self.clos.hosts, self.clos.topology()
            for device in self.clos.ports:
                self.namespaces[device] = cleanup.enter_context(closing(Namespace()))
            wire(self.clos, self.namespaces, self._tcp, self._generous_icmp)
            self.directory.mkdir(parents=True, exist_ok=True)
            save_topology(self.topology, self.topology_file)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        with self._cleanup:
            stop_all(self.children)

    def add_device(self, name: str) -> None:
        """Make one more namespace, which has no cable yet and is not in the topology."""
        self.namespaces[name] = self._cleanup.enter_context(closing(Namespace()))

    def inside(self, device: str) -> AbstractContextManager[None]:
        return self.namespaces[device].inside()

    def run(self, device: str, command: Sequence[str], stdin: str = "") -> str:
        """Run a command to its end on a device. Raises UserError if it fails."""
        return self.namespaces[device].run(command, stdin)

    def start(self, device: str, command: Sequence[str], name: str = "process") -> Child:
        """Start a process on a device. It ends with the lab at the latest."""
        log_file = self.directory / "logs" / f"{next(self._numbers)}-{device}-{name}.log"
        log_file.parent.mkdir(exist_ok=True)
        with self.inside(device):
            self.children.append(Child(f"The {name} on {device}", command, log_file))
        return self.children[-1]

    def check(self) -> None:
        """Raise UserError if any process of the lab has failed."""
        for child in self.children:
            child.check()

    def _receiver(self, link: Link) -> tuple[Namespace, str]:
        source, target = link
        return self.namespaces[target], self.clos.ports[target][source].name

    def set_loss(self, link: Link, rate: float) -> None:
        """Drop this share of a directed link's packets, from now on. Zero repairs it."""
        loss.set_loss(*self._receiver(link), rate)
        self.losses[link] = rate

    def congest(self, link: Link, megabits: float) -> None:
        """Hold a directed link to this many Mbit/s, behind a queue that drops what overflows."""
        source, target = link
        loss.limit_rate(self.namespaces[source], self.clos.ports[source][target].name, megabits)
        self.bottlenecks[link] = megabits

    def relieve(self, link: Link) -> None:
        source, target = link
        self.run(
            source, ["tc", "qdisc", "del", "dev", self.clos.ports[source][target].name, "root"]
        )
        del self.bottlenecks[link]

    def dropped_segments(self, link: Link) -> Counter[Flow]:
        """Count what each flow has lost on a link that was given to `set_loss`."""
        return loss.dropped_segments(*self._receiver(link))

    def truth(self) -> dict[str, Any]:
        failed = [{"from": a, "to": b, "drop_rate": p} for (a, b), p in self.losses.items() if p]
        truth = {"v": 1, "type": "truth", "failed": failed}
        congested = [{"from": a, "to": b, "megabits": n} for (a, b), n in self.bottlenecks.items()]
        return truth | {"congested": congested} if congested else truth

    def relay(self, port: int) -> None:
        """Make this machine's 127.0.0.1:`port` reachable at that same address on every host."""
        hosts = [self.namespaces[host] for host in self.hosts]
        self._cleanup.enter_context(closing(Relay(hosts, port)))

    def events_file(self, host: str) -> Path:
        return self.directory / "events" / f"{host}.jsonl"

    def gather_events(self) -> Path:
        """Join the stopped agents' files into events.jsonl."""
        whole = self.directory / "events.jsonl"
        with whole.open("wb") as gathered:
            for part in map(self.events_file, self.hosts):
                with part.open("rb") as events:
                    shutil.copyfileobj(events, gathered)
                part.unlink()
        with suppress(OSError):
            part.parent.rmdir()
        return whole

    def write_drops(self) -> None:
        """Write drops.jsonl: what each lossy link has dropped of each flow."""
        with (self.directory / "drops.jsonl").open("wb") as drops:
            for source, target in self.losses:
                for flow, count in self.dropped_segments((source, target)).items():
                    line = {
                        "from": source,
                        "to": target,
                        "flow": flow_to_json(flow),
                        "count": count,
                    }
                    drops.write(orjson.dumps(line) + b"\n")

    def start_agents(
        self,
        *options: object,
        hosts: Iterable[str] | None = None,
        broker_port: int | None = None,
        again: bool = False,
    ) -> list[Child]:
        """Start the real agent on the hosts, and block until all are watching.

        They publish through `relay(broker_port)`, or with no port write to `events_file`.
        Agents that are started `again` add to that file, and nothing waits for them.
        """
        agents = []
        for host in hosts or self.hosts:
            arguments = ["agent", "--host", host, *options]
            for cidr in self.clos.cidrs:
                arguments += ["--trace-cidr", cidr]
            if broker_port:
                arguments += ["--broker", f"127.0.0.1:{broker_port}"]
            else:
                self.events_file(host).parent.mkdir(exist_ok=True)
                if not again:
                    self.events_file(host).unlink(missing_ok=True)
                arguments += ["--output", self.events_file(host)]
            agents.append(self.start(host, dropvote_command(*arguments), "agent"))
        for agent in [] if again else agents:
            agent.wait_for_log("watching", timeout=180)
        return agents

    def start_traffic(self, load: Load) -> Child:
        """Block until the lasting connections are open. The process ends by itself."""
        hosts = [
            Host(
                host,
                self.topology.neighbours[host][0],
                self.clos.address(host, load.version),
                self.namespaces[host].path,
            )._asdict()
            for host in self.hosts
        ]
        plan = {"load": load, "hosts": hosts, "report": str(self.directory / "transfers.jsonl")}
        plan_file = self.directory / "traffic.json"
        plan_file.write_bytes(orjson.dumps(plan))
        program = [sys.executable, "-P", "-c", "from dropvote.lab.traffic import main; main()"]
        traffic = self.start(self.hosts[0], [*program, str(plan_file)], "traffic")
        traffic.wait_for_log("sending")
        return traffic

    def transfers(self) -> list[dict[str, Any]]:
        """Give the last traffic's transfers. Each is intact, corrupt, broken or unfinished."""
        lines = (self.directory / "transfers.jsonl").read_bytes().splitlines()
        return [orjson.loads(line) for line in lines]
