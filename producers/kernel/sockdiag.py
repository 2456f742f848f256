"""The kernel's counters for each TCP connection, through sock_diag. It needs no privilege."""

import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from dropvote.events import Flow
from producers.kernel import netlink
from producers.packets.addresses import family_of, pack, unpack

_BY_FAMILY = 20
_INFO, _TOS, _TCLASS, _MARK = 2, 5, 6, 15
_WITHOUT_COUNTERS = 1 << _TOS - 1 | 1 << _TCLASS - 1
_WITH_COUNTERS = _WITHOUT_COUNTERS | 1 << _INFO - 1
# ESTABLISHED, FIN_WAIT1, CLOSE_WAIT, LAST_ACK and CLOSING: connected, and still able to send.
_SENDING = 1 << 1 | 1 << 4 | 1 << 8 | 1 << 9 | 1 << 11
_CA_LOSS = 4
_NO_COOKIE = b"\xff" * 8

_MESSAGE = struct.Struct("=BB2x4s16s16sIQ8xII4x")  # struct inet_diag_msg
_PORTS = struct.Struct("!HH")
# The fields of struct tcp_info that are named in `_connection`. Older kernels send fewer.
_TCP_INFO = struct.Struct("=xB14xI4xI16xI8xI8xI8xI16xI52xI48xQI16xI")


class Connection(NamedTuple):
    flow: Flow
    cookie: int  # tells this socket from an earlier one with the same five-tuple
    retransmitted: int  # segments, SYNs included
    retransmitted_bytes: int
    spurious: int  # retransmissions that the peer said it already had (DSACK)
    segments: int  # that carried data, retransmissions included
    rtt: float  # smoothed, in seconds
    idle: float  # seconds since it last both sent data and was acknowledged
    queued: int  # bytes written and not yet acknowledged
    window: int  # the most bytes that can be in flight just now
    timed_out: bool  # it is recovering from a retransmission timeout
    rehashes: int  # times that the kernel gave it a new IPv6 flow label
    traffic_class: int
    interface: int  # that it is bound to, or 0
    mark: int
    uid: int


def _connection(message: bytes) -> Connection | None:
    family, state, ports, src, dst, interface, cookie, queued, uid = _MESSAGE.unpack_from(message)
    if not _SENDING >> state & 1:
        return None
    extra = netlink.attributes(message, _MESSAGE.size)
    info = _TCP_INFO.unpack_from(extra.get(_INFO, b"").ljust(_TCP_INFO.size, b"\0"))
    ca_state, mss, unacked, sent_ms, acked_ms, rtt_us, cwnd = info[:7]
    resent, segments, resent_bytes, needless, rehashes = info[7:]
    size = 4 if family == socket.AF_INET else 16
    sport, dport = _PORTS.unpack(ports)
    flow = Flow(unpack(src[:size]), sport, unpack(dst[:size]), dport)
    return Connection(
        flow,
        cookie,
        resent,
        resent_bytes,
        needless,
        segments,
        rtt_us / 1e6,
        max(sent_ms, acked_ms) / 1e3,
        queued,
        min(queued, max(unacked, cwnd) * mss),
        ca_state == _CA_LOSS,
        rehashes,
        extra.get(_TCLASS if ":" in flow.dst else _TOS, b"\0")[0],
        interface,
        struct.unpack("=I", extra.get(_MARK, bytes(4)))[0],
        uid,
    )


def _request(family: int, identity: bytes, counters: bool = True) -> bytes:
    extensions = _WITH_COUNTERS if counters else _WITHOUT_COUNTERS
    return struct.pack("=BBBxI", family, socket.IPPROTO_TCP, extensions, _SENDING) + identity


class SockDiag:
    def __init__(self) -> None:
        self._netlink = netlink.Netlink(netlink.SOCK_DIAG)

    def find(self, flow: Flow, interface: int = 0, counters: bool = True) -> Connection | None:
        """Look up a flow that is bound to no device or to `interface`. None: it has closed.

        Reading the `counters` waits for the socket's lock, which a busy sender can hold for many
        milliseconds. Without them the fields of tcp_info are 0.
        """
        ends = struct.pack("!HH16s16s", flow.sport, flow.dport, pack(flow.src), pack(flow.dst))
        identity = ends + struct.pack("=I", interface) + _NO_COOKIE
        try:
            answer = self._netlink.get(
                _BY_FAMILY, _request(family_of(flow.dst), identity, counters)
            )
        except OSError:
            return None
        return _connection(answer)

    def connections(self) -> Iterator[Connection]:
        """Walk the kernel's whole table. Raises OSError on a kernel without tcp_diag."""
        for family in (socket.AF_INET, socket.AF_INET6):
            for message in self._netlink.dump(_BY_FAMILY, _request(family, bytes(48))):
                if connection := _connection(message):
                    yield connection

    def close(self) -> None:
        self._netlink.close()
