"""Trace lines as different kernels print them."""

import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dropvote.codec import decode_event, encode_event
from dropvote.events import Flow, Retransmission
from producers.agent.counters import Counters, Loss
from producers.agent.sources.sighting import Sighting
from producers.agent.sources.tracepoint import TracePipe, parse_line

FLOW = Flow("10.0.1.2", 40000, "10.0.9.7", 443)
FIELDS = (
    b"sport=40000 dport=443 saddr=10.0.1.2 daddr=10.0.9.7 "
    b"saddrv6=::ffff:10.0.1.2 daddrv6=::ffff:10.0.9.7"
)
NEW = b"tcp_retransmit_skb: skbaddr=00000000d2 skaddr=000000009e family=AF_INET " + FIELDS
LINE = NEW + b" state=TCP_ESTABLISHED err=0"


@pytest.mark.parametrize(
    "line",
    [
        b"tcp_retransmit_skb: " + FIELDS,
        b"tcp_retransmit_skb: " + FIELDS + b" state=TCP_ESTABLISHED",
        b"  <idle>-0  [001] ..s. 71.5: tcp_retransmit_skb: " + FIELDS + b" state=TCP_ESTABLISHED",
        LINE,
        LINE.replace(b"AF_INET", b"AF_INET6"),
        LINE + b" later=1",
        NEW + b" state=TCP_FIN_WAIT1 err=0",
    ],
    ids=["no-state", "no-family", "context", "err", "mapped", "future", "closing"],
)
def test_every_kernels_line_gives_the_same_flow(line):
    assert parse_line(line) == Sighting(FLOW)


def test_an_ipv6_flow_is_read_from_the_wide_fields():
    line = b"sport=1 dport=2 saddr=127.0.0.6 daddr=127.0.0.6 saddrv6=fd00:0::1 daddrv6=fd00::2"
    assert parse_line(line) == Sighting(Flow("fd00::1", 1, "fd00::2", 2))


def test_a_handshake_and_a_failure_to_send_are_marked():
    assert parse_line(NEW + b" state=TCP_SYN_SENT err=0") == Sighting(FLOW, established=False)
    assert parse_line(NEW + b" state=TCP_ESTABLISHED err=-16") == Sighting(FLOW, sent=False)


def test_split_lines_are_joined_and_lost_and_unreadable_ones_counted():
    counters, (source, sink) = Counters(), os.pipe2(os.O_NONBLOCK)
    pipe = TracePipe(source, counters)

    os.write(sink, b"CPU:1 [LOST 41 EVENTS]\n\xff nonsense\n" + LINE[:90])
    assert list(pipe.read()) == []
    os.write(sink, LINE[90:] + b"\nCPU:0 [LOST EVENTS]\n")
    assert list(pipe.read()) == [Sighting(FLOW)]
    assert (counters.lost[Loss.KERNEL_BUFFER], counters.lost[Loss.UNREADABLE]) == (42, 1)
    os.close(source)
    os.close(sink)


@st.composite
def damaged_lines(draw):
    start = draw(st.integers(0, len(LINE)))
    patch = draw(
        st.binary(max_size=8) | st.text("0123456789abcdef:.= %", max_size=8).map(str.encode)
    )
    return LINE[:start] + patch + LINE[start + draw(st.integers(0, 8)) :]


@settings(derandomize=True, deadline=None, max_examples=1000)
@given(st.binary(max_size=300) | damaged_lines())
def test_no_line_raises_or_gives_a_flow_that_the_stream_would_reject(line):
    if sighting := parse_line(line):
        event = Retransmission(1.0, "h1", sighting.flow, sighting.retransmitted)
        assert decode_event(encode_event(event)) == event
