"""Whether the first switches on the way to an address limit their ICMP replies."""

import socket
import time
from contextlib import suppress

from dropvote.icmp import ICMP_BURST
from producers.doctor.finding import Finding, Status
from producers.packets.addresses import family_of

_HOPS, _PROBES = 2, 2 * ICMP_BURST  # a leaf and a spine, and twice what Linux would answer
_PATIENCE = 0.3  # seconds
_DISCARD_PORT = 9
# The level, and the options for the TTL and for queueing errors.
_OPTIONS = {
    socket.AF_INET: (socket.IPPROTO_IP, socket.IP_TTL, 11),
    socket.AF_INET6: (socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 25),
}
_TIME_EXCEEDED = (b"\x02\x0b", b"\x03\x03")  # the origin and type in struct sock_extended_err
_REMEDY = (
    "The agent paces itself to that, and reports the other flows with no path. "
    "On Linux switches, set net.ipv4.icmp_ratelimit=100 and net.ipv6.icmp.ratelimit=100."
)


def check_replies(toward: str | None) -> Finding:
    if toward is None:
        detail = "Linux switches answer each host once a second; --probe ADDRESS tries yours"
        return Finding("replies", Status.SKIP, detail)
    try:
        counts = [_replies(toward, ttl) for ttl in range(1, _HOPS + 1)]
    except OSError as error:
        detail = f"cannot probe toward {toward}: {error.strerror}"
        return Finding(
            "replies", Status.WARN, detail, "Give the address of a host in another rack."
        )
    detail = f"of {_PROBES} probes each, " + " and ".join(
        f"hop {ttl} answered {count}" for ttl, count in enumerate(counts, 1)
    )
    if any(0 < count <= ICMP_BURST + 1 for count in counts):
        limit = "; Linux's default limit allows about one trace a second through each switch"
        return Finding("replies", Status.WARN, detail + limit, _REMEDY)
    if not all(counts):
        remedy = "Give a host in another rack, and try again after ten seconds."
        return Finding("replies", Status.WARN, detail, remedy)
    return Finding("replies", Status.OK, detail)


def _replies(toward: str, ttl: int) -> int:
    """Send empty datagrams that expire at one hop, and count the answers. Raises OSError."""
    level, ttl_option, errors_option = _OPTIONS[family_of(toward)]
    with socket.socket(family_of(toward), socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as probe:
        probe.setsockopt(level, ttl_option, ttl)
        probe.setsockopt(level, errors_option, 1)
        probe.connect((toward, _DISCARD_PORT))
        sent = 0
        for _ in range(2 * _PROBES):
            with suppress(OSError):  # each answer makes the next call fail, and send nothing
                sent += sent < _PROBES and probe.send(b"") == 0
        time.sleep(_PATIENCE)
        count = 0
        with suppress(BlockingIOError):
            while True:
                _, errors, _, _ = probe.recvmsg(0, 512, socket.MSG_ERRQUEUE)
                count += any(error[4:6] in _TIME_EXCEEDED for _, _, error in errors)
        return count
