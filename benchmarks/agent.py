"""What the agent costs a host: CPU, memory, and the delay from retransmission to first probe.

    sudo python -m benchmarks.agent

The real agent runs in the lab, serving metrics and publishing to a broker. CPU is that of all its
threads, kernel time included; over veth that takes in the switches' work on its probes.
With --compare, the previous release runs each case at the same time, in a lab of its own.
"""

import itertools
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click

from dropvote.errors import UserError
from dropvote.lab import Load
from producers.agent.sources.tracepoint import source_filter
from producers.kernel.tracefs import EVENT
from tests.support import release
from tests.support.lab.agent import WITH_TRACEFS, Agent, Fabric
from tests.support.lab.wire import most_in_a_second
from tests.support.servers import EmbeddedKafka

MASQUERADE = """
table ip nat {
    chain out { type nat hook postrouting priority 0; oifname eth0 masquerade fully-random; }
}
"""
STORM_FLOWS = 2000  # open at once; each is replaced after one loss
OPEN_FLOWS = 5000
CHURN = 200  # short connections a second
EPOCH = 30


def cpu_seconds(agent):
    threads = Path(f"/proc/{agent.child.process.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def paced(rate, seconds):
    """Yield `rate` times a second, or as often as the caller keeps up with."""
    start = time.monotonic()
    for step in itertools.count():
        time.sleep(max(0, start + step / rate - time.monotonic()))
        if time.monotonic() >= start + seconds:
            return
        yield step


@contextmanager
def running(before, source="tracefs", nat=False, epoch=EPOCH, trace_rate=10):
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = EmbeddedKafka(directory)
        stack.callback(broker.stop)
        fabric = stack.enter_context(Fabric(directory))
        fabric.lab.relay(broker.port)
        if nat:
            fabric.nft("h1", MASQUERADE)
        options = ["--broker", broker.address, "--source", source, "--trace-rate", trace_rate]
        agent = fabric.agent(*options, epoch=epoch, before=before)
        with agent.instance() as instance:
            if instance:  # or it would read the retransmissions of every lab on the machine
                own = source_filter([fabric.address("h1")])
                (instance / EVENT / "filter").write_text(own)
        yield fabric, agent


class Meter:
    """Measures an agent's share of a core, from when it is made."""

    def __init__(self, agent):
        self._agent, self._cpu, self._start = agent, cpu_seconds(agent), time.monotonic()

    def read(self):
        share = (cpu_seconds(self._agent) - self._cpu) / (time.monotonic() - self._start)
        return Cost(share, self._agent.memory() / 1e6)


class Cost(NamedTuple):
    share: float  # of a core
    megabytes: float

    def __str__(self):
        return f"{self.share:7.2%}{self.megabytes:7.1f} MB"


class Row(NamedTuple):
    name: str
    cost: Cost | str
    notes: Sequence[str] = ()


def delays(capture):
    """Give the seconds from each flow's first repeated segment to its first probe, at the ToR."""
    seen, repeated = set(), {}
    for packet in capture.packets():
        if packet.size and (packet.flow, packet.sequence) in seen:
            repeated.setdefault(packet.flow, packet.time)
        elif packet.size:
            seen.add((packet.flow, packet.sequence))
    # A sample is traced with no retransmission, and one may start in the middle of a segment.
    starts = capture.trace_starts()
    return [starts[flow] - at for flow, at in repeated.items() if starts.get(flow, 0) > at]


def describe(waits, seconds):
    if len(waits) < 2:
        return ["too few traces to time"]
    return [
        f"{len(waits) / seconds:.1f} traces/s",
        f"first probe after {1e3 * statistics.median(waits):.2f} ms",
        f"p95 {1e3 * statistics.quantiles(waits, n=20)[-1]:.2f} ms",
    ]


def idle(seconds, before, source="tracefs"):
    with running(before, source) as (_, agent):
        time.sleep(2)
        meter = Meter(agent)
        time.sleep(seconds)
        return Row(f"idle, {source}", meter.read())


def open_connections(seconds, before, busy):
    """Every connection sends in every epoch if `busy`. Otherwise only 50 do."""
    with running(before) as (fabric, agent):
        connections = [fabric.connect(dst=f"h{2 + n % 3}") for n in range(OPEN_FLOWS)]
        for connection in connections:
            connection.transfer(100)
        time.sleep(-time.time() % EPOCH + 2)
        meter, probes = Meter(agent), agent.metric("probes_total")
        for step in paced(250, seconds):
            connections[step % (OPEN_FLOWS if busy else 50)].transfer(100)
        cost, probes = meter.read(), agent.metric("probes_total") - probes
        name = f"{OPEN_FLOWS} open, {'all' if busy else 50} in use"
        return Row(name, cost, [f"{probes * EPOCH / seconds:.0f} probes an epoch"])


def short_connections(seconds, before):
    with running(before) as (fabric, agent):
        meter, done = Meter(agent), 0
        for _ in paced(CHURN, seconds):
            connection = fabric.connect()
            connection.transfer(100)
            connection.close()
            done += 1
        return Row("short connections", meter.read(), [f"{done / seconds:.0f} a second"])


def tracing(seconds, before, source="tracefs", nat=False):
    # A limit of ten would refuse any trace that came a moment early.
    with running(before, source, nat, trace_rate=30) as (fabric, agent):
        fabric.lose_first_segments()
        capture = fabric.capture("tor1")
        fabric.retransmit()
        time.sleep(2)
        meter = Meter(agent)
        for _ in paced(10, seconds):
            fabric.retransmit()
        cost, notes = meter.read(), []
        notes += describe(delays(capture), seconds)
        return Row(f"tracing, {source}" + ", NAT" * nat, cost, notes)


def bulk(seconds, before):
    """Flows with much in flight, of which the agent overhears a segment before it probes."""
    with running(before, trace_rate=30) as (fabric, agent):
        fabric.lab.set_loss(("tor1", "agg1"), 0.004)
        fabric.lab.set_loss(("tor1", "agg2"), 0.004)
        capture = fabric.capture("tor1")
        ends = {"senders": ("h1",), "receivers": ("h3",), "lasting_connections": 0}
        load = Load(seconds, rate=13, segments=400, pinned=True, seed=1, **ends)
        # The core that sends also does all the switches' work, as no real host's would.
        busy = os.sched_getaffinity(fabric.lab.start_traffic(load).process.pid)
        os.sched_setaffinity(agent.child.process.pid, os.sched_getaffinity(0) - busy or busy)
        meter = Meter(agent)
        time.sleep(seconds)
        cost, notes = meter.read(), []
        notes.append(f"{agent.metric('seen_total') / seconds:.0f} retransmissions/s")
        notes += describe(delays(capture), seconds)
        return Row("tracing, bulk flows", cost, notes)


def storm(seconds, before):
    seconds *= 3
    # Short epochs, so that the run fills and empties the agent's tables many times.
    with running(before, nat=True, epoch=5) as (fabric, agent):
        fabric.lose_first_segments()
        capture = fabric.capture("tor1", probes_only=True)
        connections = [fabric.connect() for _ in range(STORM_FLOWS)]
        memory = {}
        meter = Meter(agent)
        start = time.monotonic()
        for step in paced(1000, seconds):
            slot = step % STORM_FLOWS
            if step >= STORM_FLOWS:
                connections[slot].reset()
                connections[slot] = fabric.connect()
            if slot == 0:
                fabric.lose_again()
            connections[slot].transfer(6000)
            if step % 100 == 0:
                memory[int(6 * (time.monotonic() - start) / seconds)] = agent.memory()
                capture.packets()
        cost, notes = meter.read(), []
        starts = [probe.time for probe in capture.probes() if probe.ttl == 1]
        notes.append(f"{agent.metric('seen_total') / seconds:.0f} retransmissions/s")
        notes.append(f"at most {most_in_a_second(starts)} traces in a second")
        notes.append("MB by sixths: " + " ".join(f"{size / 1e6:.1f}" for size in memory.values()))
        return Row("storm, NAT", cost, notes)


def tcpretrans(seconds, before):
    """Measure bcc's tool, which watches the same tracepoint and traces nothing.

    It compiles against kernel headers; BCC_KERNEL_SOURCE says where they are.
    """
    program = shutil.which("tcpretrans-bpfcc") or shutil.which("tcpretrans")
    if not program:
        return Row("bcc tcpretrans", "not installed")
    with tempfile.TemporaryDirectory() as directory, Fabric(Path(directory)) as fabric:
        fabric.lose_first_segments()
        child = fabric.lab.start("h1", [*WITH_TRACEFS, "env", "PYTHONUNBUFFERED=1", program])
        try:
            child.wait_for_log("Tracing retransmits")
        except UserError as error:
            return Row("bcc tcpretrans", f"does not run here: {error}")
        meter = Meter(Agent(fabric, "h1", child, None))
        for _ in paced(10, seconds):
            fabric.retransmit()
        return Row("bcc tcpretrans, 10/s", meter.read())


CASES = {
    "idle": idle,
    "idle-sock-diag": partial(idle, source="sock_diag"),
    "open": partial(open_connections, busy=False),
    "open-busy": partial(open_connections, busy=True),
    "short": short_connections,
    "tracing": tracing,
    "tracing-nat": partial(tracing, nat=True),
    "tracing-sock-diag": partial(tracing, source="sock_diag"),
    "tracing-bulk": bulk,
    "storm": storm,
    "tcpretrans": tcpretrans,
}


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option(
    "--seconds", type=click.IntRange(2, 600), default=30, help="Of each case. Whole epochs are 30."
)
@click.option("--compare", is_flag=True, help="Add the previous release's figures, and the ratio.")
def main(cases, seconds, compare):
    print(f"{'case':<26}{'core':>7}{'resident':>10}")
    with tempfile.TemporaryDirectory() as directory, ProcessPoolExecutor(2) as pool:
        launchers = [()]
        if compare:
            environment = release.unpack(release.PREVIOUS, Path(directory))
            launchers.append(("env", *map("=".join, environment.items())))
        for case in cases or CASES:
            row, *earlier = pool.map(partial(CASES[case], seconds), launchers)
            print(f"{row.name:<26}{row.cost}  {'; '.join(row.notes)}", flush=True)
            for old in earlier if case != "tcpretrans" else ():
                notes = [f"ratio {row.cost.share / old.cost.share:.2f}", *old.notes]
                print(f"{'  previous release':<26}{old.cost}  {'; '.join(notes)}", flush=True)


if __name__ == "__main__":
    main()
