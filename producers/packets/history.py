"""What a flow's captured packets tell of the way that it leaves the host."""

import socket
import struct
from collections.abc import Iterator
from itertools import islice, tee
from typing import NamedTuple

from dropvote.events import Flow
from producers.packets.addresses import pack
from producers.packets.replies import Segment, parse_datagram, parse_segment
from producers.packets.ring import Frame, Ring
from producers.packets.tunnels import Tunnel, parse_tunnel

_LOOK_BACK = 256  # frames of a flow, for its last loss
_FRESH = 2.0  # seconds within which a trace is taken to be for the last retransmission
_TCP = struct.Struct("!4xIIBB")
_SYN = 0x02
_ICMP = (socket.IPPROTO_ICMP, socket.IPPROTO_ICMPV6)


class Way(NamedTuple):
    """How one packet left: all that a switch could choose its path by."""

    interface: int
    link_header: bytes
    tunnel: Tunnel | None
    segment: Segment
    traffic_class: int

    def is_like(self, other: "Way", labels: bool) -> bool:
        """`labels` says whether switches hash the IPv6 flow label."""
        return self._key(labels) == other._key(labels)

    def _key(self, labels: bool) -> object:
        label = (self.tunnel or self.segment).label
        return self.interface, self.link_header, self.tunnel and self.tunnel.outer, labels and label


class History(NamedTuple):
    way: Way  # of the segment that was just lost, or else of the last one
    live_sequence: int
    is_right: bool | None  # False: the flow has gone another way too. None: it may have
    is_current: bool = True  # its last packet went this way


class UnknownTunnel(Exception):
    """The flow's packets leave inside a header that probes cannot copy."""


class _Sent(NamedTuple):
    frame: Frame
    start: int  # of the flow's own IP header
    sequence: int
    size: int  # of its data
    flags: int


def _packets(ring: Ring, flow: Flow, newest_first: bool, since: float) -> Iterator[_Sent]:
    # Wherever a tunnel puts them, the addresses end the IP header and the ports follow at once.
    addresses = pack(flow.src) + pack(flow.dst)
    before = 8 if ":" in flow.dst else 12
    needle = addresses + struct.pack("!HH", flow.sport, flow.dport)
    for frame in islice(ring.search(needle, newest_first, since), _LOOK_BACK):
        start, tcp = frame.found_at - before, frame.found_at + len(addresses)
        if start >= 0 and len(frame.packet) >= tcp + _TCP.size:
            sequence, acknowledged, words, flags = _TCP.unpack_from(frame.packet, tcp)
            # A probe acknowledges nothing, and what it may be padded with is no data.
            size = frame.length - tcp - 4 * (words >> 4) if acknowledged else 0
            yield _Sent(frame, start, sequence, size, flags)


def _with_data(packets: Iterator[_Sent]) -> Iterator[_Sent]:
    """Leave out probes, and the resets and last ACKs that the kernel sends by another socket."""
    return (each for each in packets if each.size > 0 and not each.flags & _SYN)


def _way(sent: _Sent) -> Way | None:
    """Give None where the bytes matched but are no packet of the flow, as in an ICMP error."""
    frame = sent.frame
    header, packet = frame.packet[: sent.start], frame.packet[sent.start :]
    segment, outer = parse_segment(packet), parse_datagram(frame.packet)
    if not segment or not outer or outer.protocol in _ICMP:
        return None
    tunnel = parse_tunnel(header) if header else None
    if header and not tunnel:
        raise UnknownTunnel
    traffic_class = int.from_bytes(packet[:2]) >> 4 & 0xFF if packet[0] >> 4 == 6 else packet[1]
    return Way(frame.interface, frame.link_header, tunnel, segment, traffic_class)


def _last_loss(newest: _Sent, older: Iterator[_Sent], since: float) -> tuple[_Sent, _Sent] | None:
    """Find the last segment that was sent again `since` a time: the lost copy, and the next."""
    again, later = None, newest
    for sent in older:
        if again is None and later.frame.time < since:
            return None
        if again is None and (sent.sequence + sent.size - 1 - later.sequence) % 2**32 < 2**31:
            again = later  # the numbers went back
        if again and (again.sequence - sent.sequence) % 2**32 < sent.size:
            return sent, again
        later = sent
    return None


def read_history(ring: Ring, flow: Flow, labels: bool, now: float, period: float) -> History | None:
    """Tell of the last `period` seconds. None: no data in twice that. Raises UnknownTunnel.

    After a timeout Linux gives a socket a new hash, and with it a new flow label, tunnel port or
    bond member. The segment that was lost went the old way, so that is the one to trace.
    """
    since = now - period
    recent = _with_data(_packets(ring, flow, True, since - period))
    if not (newest := next(recent, None)) or not (way := _way(newest)):
        return None
    if (loss := _last_loss(newest, recent, since)) and (lossy := _way(loss[0])):
        if lossy.is_like(way, labels):
            return History(way, newest.sequence, loss[0].frame.time > ring.overflowed or None)
        return History(lossy, newest.sequence, loss[1].frame.time > now - _FRESH, is_current=False)
    oldest, packets = tee(_packets(ring, flow, False, since))
    first = _way(next(_with_data(packets), newest))
    if first and not way.is_like(first, labels):
        return History(way, newest.sequence, False)
    start = next(oldest, newest)
    opened = start.frame.time if start.flags & _SYN else since
    # Only then can no timeout have gone unseen.
    return History(way, newest.sequence, ring.whole_since <= opened or None)
