"""The kernel's counters for each TCP connection, through sock_diag. It needs no privilege."""

import socket
import struct
import sys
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
_SYN_SENT, _FIN_WAIT2, _CLOSE = 2, 5, 7
_AFTER_FIN = (4, 5, 9, 11)  # FIN_WAIT1, FIN_WAIT2, LAST_ACK and CLOSING
_OPEN = _SENDING | 1 << _SYN_SENT | 1 << _FIN_WAIT2
_CA_LOSS = 4
_OPTION_TIMESTAMPS, _OPTION_SACK = 1, 2
_TIMESTAMPS_SIZE = 12
_STALL_SILENCE = 0.5  # seconds
_NO_RTT = 2**32 - 1
_NO_COOKIE = b"\xff" * 8

_MESSAGE = struct.Struct("=BB2x4s16s16sIQ8xII4x")  # struct inet_diag_msg
_PORTS = struct.Struct("!HH")
# The fields of struct tcp_info that are named in `parse`. Older kernels send fewer.
_TCP_INFO = struct.Struct("=xBB2xB10xI4xI16xI8xI8xI8xI16xI36xI4xI4xI48xQI16xIH")
_COOKIE, _LENGTH = struct.Struct("=44xQ"), struct.Struct("=H")
_GLANCE = struct.Struct("=2xH2xB97xI52xI")  # an attribute's kind, and what `glance` gives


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
    min_rtt: float  # the least of the last minutes, or 0 before the first measurement
    timeouts: int  # in a row, with nothing acknowledged since
    silence: float  # seconds since it last sent data
    connecting: bool  # its SYN is unanswered
    sack: bool  # without which the peer cannot say that a retransmission was needless
    expiries: int = 0  # of its retransmission timer. Before Linux 6.7, only those in a row
    packet_size: int = 0  # in bytes, of the next that it would send again, with its headers
    closing: bool = False  # it has sent its FIN

    @property
    def stalled(self) -> bool:
        """Whether what it sent again after a timeout has gone unanswered too."""
        return self.timeouts > 1 or (self.timeouts == 1 and self.silence >= _STALL_SILENCE)


def parse(message: bytes) -> Connection | None:
    """Read a socket's entry. None: it only waits out its time, or the entry is cut short."""
    if len(message) < _MESSAGE.size:
        return None
    family, state, ports, src, dst, interface, cookie, queued, uid = _MESSAGE.unpack_from(message)
    extra = netlink.attributes(message, _MESSAGE.size)
    if state == _FIN_WAIT2 and _INFO not in extra:
        return None
    given = extra.get(_INFO, b"")
    info = _TCP_INFO.unpack_from(given.ljust(_TCP_INFO.size, b"\0"))
    ca_state, timeouts, options, mss, unacked, sent_ms, acked_ms, rtt_us, cwnd = info[:9]
    resent, received, least_us, segments, resent_bytes, needless, rehashes, expiries = info[9:]
    size = 4 if family == socket.AF_INET else 16
    sport, dport = _PORTS.unpack(ports)
    flow = Flow(unpack(src[:size]), sport, unpack(dst[:size]), dport)
    headers = (60 if ":" in flow.dst else 40) + _TIMESTAMPS_SIZE * (options & _OPTION_TIMESTAMPS)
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
        int.from_bytes(extra.get(_TCLASS if ":" in flow.dst else _TOS, b"")[:1]),
        interface,
        int.from_bytes(extra.get(_MARK, b"")[:4], sys.byteorder),
        uid,
        0.0 if least_us == _NO_RTT else least_us / 1e6,
        timeouts,
        sent_ms / 1e3,
        state == _SYN_SENT or (state == _CLOSE and not received),
        bool(options & _OPTION_SACK),
        expiries if len(given) >= _TCP_INFO.size else timeouts,
        headers + min(mss, queued),
        state in _AFTER_FIN,
    )


def glance(message: bytes) -> tuple[int, int, int]:
    """Give an entry's cookie, timeouts, and segments plus retransmissions, faster than `parse`."""
    if len(message) < _MESSAGE.size:
        return 0, 0, 0
    offset, end = _MESSAGE.size, len(message) - _GLANCE.size
    while offset <= end:
        kind, timeouts, resent, segments = _GLANCE.unpack_from(message, offset)
        if kind == _INFO:
            return _COOKIE.unpack_from(message)[0], timeouts, segments + resent
        offset += max(4, _LENGTH.unpack_from(message, offset)[0] + 3 & ~3)
    return _COOKIE.unpack_from(message)[0], 0, 0


def was_aborted(message: bytes) -> bool:
    """Closing with SO_LINGER at 0 disconnects a socket, which clears its peer and its counters."""
    return any(message[4:6]) and message[6:8] == b"\0\0"  # its own port, and the peer's


def _request(family: int, identity: bytes, counters: bool = True) -> bytes:
    extensions = _WITH_COUNTERS if counters else _WITHOUT_COUNTERS
    return struct.pack("=BBBxI", family, socket.IPPROTO_TCP, extensions, _OPEN) + identity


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
        return parse(answer) if _OPEN >> answer[1] & 1 else None

    def entries(self) -> Iterator[bytes]:
        """Walk the kernel's whole table. Raises OSError on a kernel without tcp_diag."""
        for family in (socket.AF_INET, socket.AF_INET6):
            yield from self._netlink.dump(_BY_FAMILY, _request(family, bytes(48)))

    def connections(self) -> Iterator[Connection]:
        return filter(None, map(parse, self.entries()))

    def close(self) -> None:
        self._netlink.close()
