"""The limits on rates, tables and queues."""

import random
import socket
from contextlib import closing

import pytest

from dropvote.events import Flow, Heartbeat
from dropvote.kafka import topics
from producers.agent.budget import Budget
from producers.agent.counters import Counters, Loss
from producers.agent.publishing.kafka import KafkaOutput
from producers.agent.publishing.outputs import FileOutput
from producers.agent.recent import Recent
from producers.agent.watching.usage import Ledger
from producers.kernel.namespace import Namespace
from tests.support import read_topic, wait_for
from tests.support.lab.agent import paused
from tests.support.lab.wire import most_in_a_second


@pytest.mark.parametrize(("rate", "most", "total"), [(10, 10, 180), (6.25, 6, 110), (0.25, 1, 5)])
def test_no_second_holds_more_traces_than_the_rate_however_they_are_delayed(rate, most, total):
    dice, now, waiting, starts = random.Random(1), 0.0, 0, []
    budget = Budget(rate, lambda: now)
    while now < 20:
        now += dice.expovariate(500)
        waiting += budget.reserve()
        if dice.random() < 0.05:
            for _ in range(waiting):
                budget.spend()
                starts.append(now)
            waiting = 0

    assert most_in_a_second(starts) == most
    assert total <= len(starts) <= 20 * rate + 1


def test_a_slot_that_is_released_is_free_at_once_and_slow_flows_leave_some():
    budget = Budget(4, lambda: 0.0)
    assert [budget.reserve(leaving=2) for _ in range(3)] == [True, True, False]
    assert [budget.reserve() for _ in range(3)] == [True, True, False]
    budget.release()
    assert budget.reserve()


def test_a_cache_forgets_what_was_set_longest_ago():
    cache = Recent(2)
    for key in "abac":
        cache[key] = None
    assert list(cache) == ["a", "c"]


def test_a_census_that_has_no_room_for_a_socket_does_not_take_it_for_new():
    host = Namespace()
    with closing(host), socket.create_server(("127.0.0.1", 0)) as server:
        ledger = Ledger(host)
        with socket.create_connection(server.getsockname()) as client:
            client.sendall(b"before")
            flow = Flow(*client.getsockname(), *client.getpeername())
            ledger.census(0, None)
            assert ledger.usage(host.connection(flow)) is None

            ledger.census(10**6, None)
            now = host.connection(flow)
            wrapped = now._replace(segments=0)
            assert ledger.usage(now).segments == 0
            assert ledger.usage(wrapped).segments == 2**32 - now.segments


def test_a_full_queue_drops_and_counts_and_the_rest_arrives(embedded_kafka):
    counters = Counters()
    output = KafkaOutput(embedded_kafka.settings, "h1", counters, queue_bytes=2048)
    with paused(embedded_kafka.server):
        for second in range(100):
            output.send([Heartbeat(second, "h1", 0)])
    held = counters.queued
    wait_for(lambda: output.send([]) or not counters.queued)
    output.send([Heartbeat(100, "h1", 0)])
    output.close()

    assert 0 < held < 50
    assert counters.lost[Loss.QUEUE_FULL] == 100 - held
    assert (
        len(read_topic(embedded_kafka.address, topics.HEARTBEATS)) == counters.published == held + 1
    )


def test_a_full_disk_loses_events_and_not_the_agent():
    counters = Counters()
    output = FileOutput("/dev/full", counters)
    output.send([Heartbeat(1, "h1"), Heartbeat(2, "h1")])
    output.close()

    assert (counters.published, counters.lost[Loss.UNDELIVERED]) == (0, 2)
