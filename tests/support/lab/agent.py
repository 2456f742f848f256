"""A small lab in which connections lose a segment on demand, and agents to watch them."""

import os
import resource
import signal
import socket
import struct
import time
from collections import defaultdict
from contextlib import ExitStack, closing, contextmanager, suppress

from prometheus_client.parser import text_string_to_metric_families

from dropvote.addresses import canonical_address
from dropvote.codec import decode_event
from dropvote.events import Flow, Path, Retransmission
from dropvote.lab import Lab, Shape
from dropvote.lab.processes import dropvote_command
from producers.kernel import tracefs
from tests.support import wait_for
from tests.support.lab.wire import Capture

PORT = 5001
METRICS_PORT = 9472
PATTERN = bytes(range(251)) * 200
LONG_EPOCH = 3600

# Runs a command with tracefs mounted, as systemd has it. The mount is private, and ends with it.
_MOUNT = 'mountpoint -q "$0" || mount -t tracefs tracefs "$0"; exec "$@"'
WITH_TRACEFS = ["unshare", "--mount", "sh", "-c", _MOUNT, "/sys/kernel/tracing"]

_GENEROUS = {
    "ipv4.icmp_ratemask": 0,
    "ipv4.icmp_errors_use_inbound_ifaddr": 1,
    "ipv6.icmp.ratemask": "\n",
}
_AS_LINUX_COMES = {
    "ipv4.icmp_ratemask": 6168,
    "ipv4.icmp_ratelimit": 1000,
    "ipv4.icmp_errors_use_inbound_ifaddr": 0,
}

# The first full segment of each connection is lost at the far end, so the path itself is sound.
_LOSE_FIRST_SEGMENT = """
table inet lose {
    set done { type inet_service . inet_service; flags dynamic; size 65535; }
    chain arrive {
        type filter hook prerouting priority raw;
        meta length > 1000 tcp sport . tcp dport != @done add @done { tcp sport . tcp dport } drop
    }
}
"""


@contextmanager
def paused(child):
    child.process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, child.process.pid, os.WSTOPPED)
    try:
        yield
    finally:
        child.process.send_signal(signal.SIGCONT)


class Connection:
    def __init__(self, client, server):
        self.client, self.server = client, server
        (src, sport), (dst, dport) = client.getsockname()[:2], client.getpeername()[:2]
        self.flow = Flow(canonical_address(src), sport, canonical_address(dst), dport)

    def transfer(self, size=10_000):
        """Send bytes, and check that just those arrive and that neither end saw an error."""
        self.client.sendall(PATTERN[:size])
        self.receive(size)

    def receive(self, size):
        received = b""
        while len(received) < size:
            received += (chunk := self.server.recv(size - len(received)))
            assert chunk, "the connection closed"
        assert received == PATTERN[:size]
        for end in (self.client, self.server):
            assert end.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0

    @property
    def as_received(self):
        """The flow as the far end sees it, after any NAT."""
        back = self.reversed().flow
        return Flow(back.dst, back.dport, back.src, back.sport)

    def kernel_counts(self):
        """Give tcpi_total_retrans and tcpi_data_segs_out."""
        info = self.client.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 160)
        return struct.unpack_from("=100xI52xI", info)

    def reset(self):
        """End it at once, with no TIME_WAIT."""
        self.client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def close(self):
        self.client.close()
        self.server.close()

    def reversed(self):
        return Connection(self.server, self.client)


class Agent:
    def __init__(self, fabric, host, child, file):
        self.fabric, self.host, self.child, self.file = fabric, host, child, file

    def events(self, kind=object):
        lines = self.file.read_bytes().split(b"\n")[:-1]
        return [event for event in map(decode_event, lines) if isinstance(event, kind)]

    def path(self, flow, kind=Path):
        """Wait for the flow's path."""
        return wait_for(lambda: self.of(flow, kind), 20, "a path")[0]

    def reports(self, flow):
        """Stop the agent, which ends its epoch, and give the flow's retransmission events."""
        self.stop()
        return self.of(flow, Retransmission)

    def of(self, flow, kind):
        return [event for event in self.events(kind) if event.flow == flow]

    def metrics_text(self):
        with self.fabric.lab.inside(self.host):
            scrape = socket.create_connection(("127.0.0.1", METRICS_PORT), 20)
        with scrape:
            scrape.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
            return scrape.makefile().read().partition("\n\n")[2]

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.metrics_text())
        samples = (sample for family in families for sample in family.samples)
        wanted = (s for s in samples if s.name == f"dropvote_agent_{name}")
        return sum(s.value for s in wanted if labels.items() <= s.labels.items())

    def wait_for_skip(self, reason, count=1):
        wait_for(lambda: self.metric("skipped_total", reason=reason) >= count, 20, reason)

    def paused(self):
        """Hold the agent still, so that it learns only afterwards of what happens meanwhile."""
        return paused(self.child)

    @contextmanager
    def instance(self):
        """Give the directory of its tracefs instance, or None."""
        with tracefs.mounted() as root:
            yield next((root / "instances").glob(f"dropvote-{self.child.process.pid}-*"), None)

    def open_files(self):
        names = []
        for entry in os.scandir(f"/proc/{self.child.process.pid}/fd"):
            with suppress(FileNotFoundError):
                names.append(os.readlink(entry))
        return names

    def memory(self):
        """Give the resident bytes."""
        with open(f"/proc/{self.child.process.pid}/statm") as statm:
            return int(statm.read().split()[1]) * resource.getpagesize()

    def stop(self):
        assert self.child.stop() == 0
        assert "Traceback" not in self.child.log


class Fabric(ExitStack):
    """One host a rack. h1 reaches h2 through three switches, and h3 and h4 through five.

    Its switches answer every probe, from the port that it came in by, until `limit_replies`.
    """

    def __init__(self, directory):
        super().__init__()
        self.lab = self.enter_context(Lab(directory, Shape(hosts=1), delayed_acks=False))
        self.clos, self.address = self.lab.clos, self.lab.clos.address
        self.switches = self.clos.tors + self.clos.tier1 + self.clos.tier2
        self._set_on_switches(_GENEROUS)
        self.agents = []
        self._listeners, self._captures = {}, {}
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    def limit_replies(self):
        self._set_on_switches(_AS_LINUX_COMES)

    def _set_on_switches(self, settings):
        for switch in self.switches:
            for name, value in settings.items():
                self.lab.namespaces[switch].sysctl(f"net.{name}", value)

    def spare(self, last, version=4):
        """Give an unused address inside the lab's --trace-cidr."""
        block = self.clos.block
        return f"10.{block}.100.{last}" if version == 4 else f"fd00:{block}:0:6400::{last}"

    def nft(self, device, rules):
        self.lab.run(device, ["nft", "-f", "-"], rules)

    def ip(self, device, *commands):
        self.lab.run(device, ["ip", "-batch", "-"], "\n".join(commands) + "\n")

    def kernel_counter(self, host, name):
        return int(self.lab.run(host, ["nstat", "-asz", name]).split()[-2])

    def lose_first_segments(self, host="h3"):
        self.nft(host, _LOSE_FIRST_SEGMENT)

    def lose_again(self, host="h3"):
        self.nft(host, "flush set inet lose done")

    def agent(self, *options, host="h1", cidrs=None, epoch=LONG_EPOCH, before=(), metrics=True):
        """Start an agent and wait until it watches. `before` is a command that runs it."""
        if epoch == LONG_EPOCH and -time.time() % epoch < 120:
            epoch = next(n for n in range(epoch, 0, -1) if -time.time() % n >= 120)
        file = self.lab.directory / f"events-{len(self.agents)}.jsonl"
        arguments = ["agent", "--host", host, "--epoch", epoch, *options]
        arguments += ["--trace-cidr", ",".join(cidrs or self.clos.cidrs)]
        arguments += [] if "--broker" in options else ["--output", file]
        arguments += ["--listen", METRICS_PORT] if metrics else []
        child = self.lab.start(host, [*before, *dropvote_command(*arguments)], "agent")
        self.agents.append(Agent(self, host, child, file))
        child.wait_for_log("watching")
        return self.agents[-1]

    def connect(self, src="h1", dst="h3", *, version=4, to=None, port=PORT, prepare=None):
        """Connect to `port` on `dst`, by way of the address and port `to` if given."""
        if (dst, port) not in self._listeners:
            with self.lab.inside(dst):
                listener = socket.create_server(
                    ("::", port), family=socket.AF_INET6, dualstack_ipv6=True
                )
            listener.settimeout(30)
            self._listeners[dst, port] = self.enter_context(listener)
        to = to or (self.address(dst, version), port)
        with self.lab.inside(src):
            client = socket.socket(socket.AF_INET6 if ":" in to[0] else socket.AF_INET)
        self.enter_context(client).settimeout(30)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if prepare:
            prepare(client)
        client.connect(to)
        server = self.enter_context(self._listeners[dst, port].accept()[0])
        server.settimeout(30)
        return Connection(client, server)

    def retransmit(self, *arguments, **options):
        """Open a connection and make it lose a segment."""
        connection = self.connect(*arguments, **options)
        connection.transfer()
        return connection

    def capture(self, device, probes_only=False):
        if device not in self._captures:
            capture = Capture(self.lab, device, probes_only)
            self._captures[device] = self.enter_context(closing(capture))
        return self._captures[device]

    def capture_switches(self):
        for switch in self.switches:
            self.capture(switch)

    def switches_crossed(self, flow):
        """Name the switches at which the flow's data was captured, in order of falling TTL."""
        seen = defaultdict(set)
        for device, capture in self._captures.items():
            for packet in capture.packets():
                if packet.flow == flow and packet.size and device not in self.lab.hosts:
                    seen[packet.ttl].add(device)
        assert seen, f"no data of {flow} was captured"
        assert all(len(devices) == 1 for devices in seen.values()), "the data took several paths"
        return [seen[ttl].pop() for ttl in sorted(seen, reverse=True)]

    def named(self, hops):
        owners = {a: d.name for d in self.lab.topology.devices.values() for a in d.addresses}
        return [owners.get(hop, hop) for hop in hops]

    def assert_traced_truly(self, agent, flow, wire=None):
        """Wait for the flow's path, and compare it with the captures of `capture_switches`."""
        path = agent.path(flow)
        assert path.wire == wire
        assert self.named(path.hops) == self.switches_crossed(wire or flow)
        return path
