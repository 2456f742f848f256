"""What tracing costs on the hosts that need more than routes: the capture, and finding containers.

    sudo python -m benchmarks.tracing

It runs in PID and network namespaces of its own, so that the agent finds no other container.
"""

import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing, nullcontext
from pathlib import Path

import click

from benchmarks.agent import Meter, show
from dropvote.events import Flow
from producers.kernel.discovery import EVERY_PROCESS
from producers.packets.history import read_history
from producers.packets.ring import SLOTS, Ring
from tests.support import wait_for
from tests.support.lab.agent import Fabric
from tests.support.lab.hosts import Overlay

PROCESSES = 1000
BATCH = SLOTS // 4


def cpu_time(work, repeats):
    start = time.thread_time()
    for _ in range(repeats):
        work()
    return (time.thread_time() - start) / repeats


def ring_costs(fabric):
    """Send datagrams that the ToR drops on arrival, with the ring and without, in turns."""
    fabric.lab.set_loss(("h1", "tor1"), 1)
    costs = {False: [], True: []}
    with fabric.lab.inside("h1"), socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.connect((fabric.address("h2"), 9))
        port, payload = socket.if_nametoindex("eth0"), bytes(1400)
        for captured in [False, True] * 20:
            with closing(Ring([port])) if captured else nullcontext():
                costs[captured].append(cpu_time(lambda: sender.send(payload), BATCH))
        with closing(Ring([port])) as ring:
            cpu_time(lambda: sender.send(payload), SLOTS)
            ring.make_room()
            absent = Flow(fabric.address("h1"), 40000, fabric.address("h3"), 443)
            search = cpu_time(lambda: read_history(ring, absent, True, 0, 30), 50)
    without, with_ring = (1e6 * statistics.median(costs[each]) for each in (False, True))
    print(f"a packet sent: {without:.2f} µs, and {with_ring:.2f} µs with the capture")
    print(f"a search of the whole capture: {1e3 * search:.2f} ms")
    fabric.lab.set_loss(("h1", "tor1"), 0)


def idle(fabric, name, seconds, *options):
    agent = fabric.agent(*options, epoch=30, metrics=False)
    time.sleep(5)
    meter = Meter(agent)
    time.sleep(seconds)
    show(name, meter.read())
    return agent


def seconds_to_find_a_container(agent):
    started = time.monotonic()
    with subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE) as box:
        file, home = f"/proc/{box.pid}/ns/net", os.readlink("/proc/self/ns/net")
        wait_for(lambda: os.readlink(file) != home, interval=0.001)
        wait_for(lambda: os.readlink(file) in agent.open_files(), interval=0.01)
        return time.monotonic() - started


@click.command()
@click.option("--seconds", default=20, help="For each measure of an idle agent.")
def main(seconds):
    if os.getpid() != 1:
        apart = ["unshare", "--pid", "--kill-child", "--mount-proc", "--net"]
        os.execvp("unshare", [*apart, sys.executable, "-m", "benchmarks.tracing", *sys.argv[1:]])
    with tempfile.TemporaryDirectory() as directory, Fabric(Path(directory)) as fabric:
        ring_costs(fabric)
        idle(fabric, "idle", seconds).stop()

        for _ in range(PROCESSES):  # they end with the PID namespace
            os.posix_spawnp("sleep", ["sleep", "3600"], os.environ)
        agent = idle(fabric, f"idle, {PROCESSES} processes", seconds, "--netns", EVERY_PROCESS)
        waits = [seconds_to_find_a_container(agent) for _ in range(10)]
        print(f"a new container is found in {max(waits):.2f} s at most, of {len(waits)}")
        agent.stop()

        Overlay(fabric.lab)
        idle(fabric, "idle, capturing", seconds).stop()


if __name__ == "__main__":
    main()
