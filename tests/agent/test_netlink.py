"""The kernel's real answers, cut short at every length."""

import socket
import struct
from contextlib import closing, suppress

import pytest

from dropvote.events import Flow
from producers.kernel import netlink
from producers.kernel.namespace import Namespace
from producers.kernel.netlink import sockdiag
from producers.kernel.netlink.interfaces import Interfaces
from producers.kernel.netlink.statistics import Statistics, parse_link


def test_an_answer_that_is_cut_short_is_left_out_or_raises_oserror(monkeypatch):
    whole = netlink.Netlink._ask
    with closing(Namespace()) as host, socket.create_server(("127.0.0.1", 0)) as server:
        client = host.resources.enter_context(socket.create_connection(server.getsockname()))
        flow = Flow(*client.getsockname(), *client.getpeername())
        statistics = host.resources.enter_context(closing(Statistics()))
        entry, routes = max(host.sockets.entries(), key=len), 0
        for length in range(400):
            monkeypatch.setattr(
                netlink.Netlink, "_ask", lambda *a, n=length: (m[:n] for m in whole(*a))
            )
            with closing(Interfaces()) as interfaces:
                found = (interfaces.addresses, interfaces.links.ports, interfaces.routes_by_socket)
            for read in (sockdiag.parse, sockdiag.glance, sockdiag.was_aborted):
                read(entry[:length])
            with suppress(OSError):
                statistics.queue_drops()
            with suppress(OSError):
                routes += host.routes.toward(flow.dst) == 1

    assert "127.0.0.1" in found[0]
    assert 0 < routes < 400


@pytest.mark.parametrize(
    ("field", "counts"), [(12, (0, 7)), (13, (0, 7)), (15, (7, 0)), (6, (0, 0))]
)
def test_crc_and_frame_errors_are_the_cables_and_missed_packets_the_hosts(field, counts):
    counters = struct.pack("=24Q", *(7 * (n == field) for n in range(24)))
    assert parse_link(counters)[1:] == counts
