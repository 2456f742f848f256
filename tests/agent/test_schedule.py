"""Who gets the budget of traces, and which epoch a late DSACK belongs to."""

import asyncio
import socket
from contextlib import closing

from dropvote.events import Flow
from producers.agent.budget import Budget
from producers.agent.reporting.schedule import Need, Schedule
from producers.agent.watching.usage import Ledger
from producers.kernel.namespace import Namespace


def served(slots, wants):
    """Give the wants that get one of a budget's slots, which never come free again."""

    async def run():
        budget, started = Budget(slots, lambda: 0.0), []
        schedule = Schedule(budget, rate=1000)

        async def trace(want):
            budget.spend()
            started.append(want)

        for want in wants:
            schedule.add(*want, lambda want=want: trace(want))
        for _ in range(2 * len(wants)):
            await asyncio.sleep(0.002)
        return started

    return asyncio.run(run())


def test_samples_yield_to_lost_data_and_spurious_flows_leave_half_of_the_budget():
    lost, sample, stalled, spurious = ((0, need) for need in Need)
    assert served(3, [spurious, stalled, sample, lost, lost]) == [lost, lost, sample]
    assert served(6, [spurious] * 6 + [stalled]) == [stalled, spurious, spurious]


def test_an_ended_epochs_samples_go_before_flows_that_have_a_whole_epoch_left():
    assert served(1, [(1, Need.LOST_DATA), (0, Need.SAMPLE)]) == [(0, Need.SAMPLE)]


def test_a_dsack_just_after_the_census_counts_once_and_for_the_epoch_before():
    host = Namespace()
    with closing(host), socket.create_server(("127.0.0.1", 0)) as server:
        ledger = Ledger(host)
        with socket.create_connection(server.getsockname()) as client:
            client.sendall(b"data")
            ledger.census(10**6, None)
            now = host.connection(Flow(*client.getsockname(), *client.getpeername()))
            later = now._replace(retransmitted=1, spurious=3, sack=True)
            host.connection = lambda flow: later

            assert ledger.late_spurious(now.flow, most=5) == 2
            assert ledger.usage(later).spurious == 1
