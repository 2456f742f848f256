"""Which probes a trace sends and what it makes of the replies, with no network."""

import random

import pytest

from dropvote.events import Flow
from producers.agent.tracing.trace import MAX_PROBES, Trace
from producers.packets.replies import Reply, Segment

FLOW = Flow("10.0.1.2", 40000, "10.0.9.7", 443)
CLOS = tuple(f"10.0.0.{n}" for n in range(1, 6))


def reply(router, ttl, flow=FLOW):
    return Reply(router, Segment(flow, 0xABC0 + ttl, 0))


def run(routers, expected=None, lost=lambda ttl: False):
    """Play a trace out, with the prober's five rounds of retries. Gives it and the TTLs sent."""
    trace, sent = Trace(FLOW, expected), []
    for round_ in range(6):
        ttls = trace.next_wave() if round_ else trace.first_wave()
        for ttl in ttls:
            sent.append(ttl)
            trace.believe(ttl)
            if ttl <= len(routers) and routers[ttl - 1] and not lost(ttl):
                assert trace.hear(reply(routers[ttl - 1], ttl))
        if not ttls:
            break
    assert len(sent) <= MAX_PROBES
    return trace, sent


@pytest.mark.parametrize("length", range(16))
def test_a_path_of_any_length_up_to_fifteen_is_traced(length):
    routers = tuple(f"10.0.0.{n + 1}" for n in range(length))
    assert run(routers)[0].hops() == routers


def test_a_known_path_costs_seven_probes():
    assert run(CLOS, expected=5)[1] == [1, 2, 3, 4, 5, 6, 7]


def test_a_path_that_ends_sooner_than_earlier_ones_is_tried_to_the_last_probe():
    trace, sent = run(CLOS[:2], expected=5)
    assert trace.hops() == CLOS[:2]
    assert len(sent) == MAX_PROBES


@pytest.mark.parametrize("silent", range(9))
def test_a_silent_router_anywhere_does_not_end_a_long_path(silent):
    routers = tuple(None if n == silent else f"10.0.0.{n + 1}" for n in range(10))
    assert run(routers)[0].hops() == routers


@pytest.mark.parametrize("expected", [None, 5])
@pytest.mark.parametrize(("loss", "whole"), [(0.01, 0.999), (0.1, 0.99), (0.3, 0.85)])
def test_loss_on_the_third_link_seldom_leaves_a_hole(expected, loss, whole):
    dice = random.Random(1)
    traces = (
        run(CLOS, expected, lambda ttl: ttl >= 3 and dice.random() < loss) for _ in range(2000)
    )
    assert sum(trace.hops() == CLOS for trace, _ in traces) >= whole * 2000


def test_the_destinations_address_and_stand_ins_name_no_router():
    routers = (FLOW.dst, "192.0.0.8", "10.0.0.3", "10.0.0.3", "0.0.0.0")
    assert run(routers)[0].hops() == (None, None, "10.0.0.3", "10.0.0.3")


def test_a_quoted_probe_that_a_nat_left_translated_still_matches_and_shows_the_wire():
    trace = Trace(FLOW)
    trace.first_wave()
    translated = FLOW._replace(dst="10.0.7.7", dport=8443)

    assert trace.hear(reply("10.0.0.2", 2, translated))
    assert trace.hear(reply("10.0.0.1", 1))
    assert (trace.hops(), trace.flow) == (CLOS[:2], translated)


def test_a_reply_about_another_flow_or_a_probe_not_sent_is_ignored():
    trace = Trace(FLOW)
    trace.first_wave()

    assert not trace.hear(reply("10.0.0.1", 1, Flow("10.0.1.3", 1, "10.0.9.8", 2)))
    assert not trace.hear(reply("10.0.0.1", 0))
    assert not trace.hear(reply("10.0.0.1", 12))
    assert trace.hops() == ()
