"""The counters of interfaces and of their queues."""

import struct
from typing import NamedTuple

from producers.kernel import netlink

_GET_STATISTICS, _GET_QUEUE = 94, 38
_REQUEST = struct.Struct("=4xII")  # struct if_stats_msg
_LINK_64 = 1
# Of struct rtnl_link_stats64: rx_packets, and the over, CRC, frame, FIFO and missed errors.
_LINK = struct.Struct("=Q80x5Q")
_QUEUE = struct.Struct("=4xI4xI4x")  # of struct tcmsg, the interface and the parent
_ROOT, _QUEUE_STATISTICS = 0xFFFFFFFF, 3
_QUEUE_DROPS = struct.Struct("=12xI")  # of struct tc_stats


class LinkCounters(NamedTuple):
    received: int
    missed: int  # for want of room in the NIC or its ring
    damaged: int


def parse_link(counters: bytes) -> LinkCounters:
    received, over, crc, frame, fifo, missed = _LINK.unpack_from(counters.ljust(_LINK.size, b"\0"))
    return LinkCounters(received, max(over, fifo, missed), crc + frame)  # drivers repeat the first


class Statistics:
    """It stays in the network namespace in which it was made. Its methods raise OSError."""

    def __init__(self) -> None:
        self._netlink = netlink.Netlink(netlink.ROUTE)

    def of_link(self, interface: int) -> LinkCounters:
        answer = self._netlink.get(_GET_STATISTICS, _REQUEST.pack(interface, 1 << _LINK_64 - 1))
        return parse_link(netlink.attributes(answer, _REQUEST.size).get(_LINK_64, b""))

    @netlink.decoder
    def queue_drops(self) -> dict[int, int]:
        """Give what each interface's root qdisc has dropped, which takes in its children's."""
        drops = {}
        for message in self._netlink.dump(_GET_QUEUE, bytes(_QUEUE.size)):
            interface, parent = _QUEUE.unpack_from(message)
            counters = netlink.attributes(message, _QUEUE.size).get(_QUEUE_STATISTICS, b"")
            if parent == _ROOT and len(counters) >= _QUEUE_DROPS.size:
                drops[interface] = _QUEUE_DROPS.unpack_from(counters)[0]
        return drops

    def close(self) -> None:
        self._netlink.close()
