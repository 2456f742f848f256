"""What a host itself drops, by the counters of its IP stack, its TCP, its queues and its NICs."""

import logging
from collections import Counter
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from producers.kernel.namespace import Namespace
from producers.kernel.netlink.statistics import Statistics
from producers.kernel.snmp import group_of

log = logging.getLogger(__name__)

_LOOPBACK = 1  # its index, in every namespace
# Packets that arrive and are not delivered, through no fault of the host's. Among them are other
# hosts' probes, and packets for a pod or an address that has gone.
_NOT_DROPS = (
    "ForwDatagrams",
    "InHdrErrors",
    "InAddrErrors",
    "InNoRoutes",
    "InUnknownProtos",
    "InTooBigErrors",
    "ReasmReqds",
)
_TCP_DROPS = (
    "TCPBacklogDrop",
    "TCPRcvQDrop",
    "TCPOFODrop",
    "TCPZeroWindowDrop",
    "PFMemallocDrop",
    "ListenDrops",
)
_OTHERS = (
    "InReceives",
    "InDelivers",
    "ReasmOKs",
    "OutRequests",
    "OutTransmits",
    "FragCreates",
    "FragOKs",
    "TCPRetransFail",
)
_WANTED = {name.encode() for name in (*_NOT_DROPS, *_TCP_DROPS, *_OTHERS)}


class Drops(NamedTuple):
    """The fields of the same names in a Heartbeat."""

    received: int | None = None
    dropped_in: int | None = None
    dropped_out: int | None = None
    nic_errors: int | None = None


def stack_counters(directory: Path) -> Counter[str]:
    """Read procfs. IPv6's counters are added to IPv4's of the same name. Raises OSError."""
    netstat = (directory / "netstat").read_bytes()
    groups = [group_of((directory / "snmp").read_bytes(), b"Ip:")]
    groups += [group_of(netstat, b"TcpExt:"), group_of(netstat, b"IpExt:")]
    with suppress(FileNotFoundError):  # a kernel without IPv6
        lines = (directory / "snmp6").read_bytes().replace(b"OutForw", b"Forw").splitlines()
        groups.append(dict(line[3:].split() for line in lines if line.startswith(b"Ip6")))
    counters: Counter[str] = Counter()
    for group in groups:
        for name in _WANTED & group.keys():
            counters[name.decode()] += int(group[name])
    return counters


def drops_of(grown: Mapping[str, int]) -> Drops:
    """Work them out from how much each counter has grown. One that is missing must give 0."""
    arrived = grown["InReceives"] + grown["ReasmOKs"]
    undelivered = arrived - grown["InDelivers"] - sum(grown[name] for name in _NOT_DROPS)
    dropped_in = max(0, undelivered) + sum(grown[name] for name in _TCP_DROPS) + grown["missed"]
    if grown["OutTransmits"]:  # Linux counts those since 6.6
        offered = grown["OutRequests"] + grown["ForwDatagrams"] + grown["FragCreates"]
        refused = max(0, offered - grown["FragOKs"] - grown["OutTransmits"])
    else:
        refused = grown["TCPRetransFail"]
    received = max(dropped_in, grown["InReceives"] - grown["looped"] + grown["missed"])
    return Drops(received, dropped_in, refused + grown["queue_drops"], grown["damaged"])


class DropCounters:
    """Of the agent's own namespace."""

    def __init__(self, host: Namespace, directory: Path = Path("/proc/thread-self/net")) -> None:
        self._host, self._directory = host, directory
        self._statistics = host.resources.enter_context(closing(Statistics()))
        self._before: dict[tuple[int, str], int] = {}
        self.take()

    def take(self) -> Drops:
        """Give those since the last call, or none if the counters cannot be read."""
        try:
            now = self._read()
        except (OSError, ValueError) as error:
            log.debug("cannot read the host's drop counters: %s", error)
            now = {}
        before, self._before = self._before, now
        grown: Counter[str] = Counter()
        for key in now.keys() & before.keys():  # a new port brings its past with it
            grown[key[1]] += max(0, now[key] - before[key])
        return drops_of(grown) if grown else Drops()

    def _read(self) -> dict[tuple[int, str], int]:
        """Give each counter by its interface, or 0 for the stack, and its name."""
        found = {(0, name): count for name, count in stack_counters(self._directory).items()}
        found[_LOOPBACK, "looped"] = self._statistics.of_link(_LOOPBACK).received
        queue_drops = self._statistics.queue_drops()
        for port in self._host.interfaces.links.ports:
            with suppress(OSError):  # it has just gone
                link = self._statistics.of_link(port)
                found[port, "missed"], found[port, "damaged"] = link.missed, link.damaged
                found[port, "queue_drops"] = queue_drops.get(port, 0)
        return found
