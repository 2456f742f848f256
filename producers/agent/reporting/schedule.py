"""Shares the budget of traces among the flows that wait for one."""

import asyncio
import heapq
import itertools
import random
from collections.abc import Callable, Coroutine
from enum import IntEnum
from typing import NamedTuple

from producers.agent.budget import Budget
from producers.agent.tracing.rations import Rations

Job = Coroutine[None, None, None]

_LOOK_AGAIN = 0.05  # seconds, while a slot is only reserved or is being kept for others
_SAMPLE_SPACING = 0.7  # of 1 / rate, or every host's samples would reach the switches in one burst
_BACKLOG = 3  # flows that lost data, which can go first and still leave replies for samples


class Need(IntEnum):
    """Why a flow wants a trace, the most pressing first."""

    SIZE = 0  # it is stalled, and its path is known
    SCARCE_SAMPLE = 1  # flows that lost data have had all the switches' replies, and want more
    LOST_DATA = 2
    SAMPLE = 3
    STALLED = 4  # it sent nothing this epoch, or had to repeat its SYN
    NEXT_SAMPLE = 5  # it was picked too late, and may be picked again
    SPURIOUS = 6


class _Waiting(NamedTuple):
    epoch: int
    need: Need
    turn: int
    start: Callable[[], Job | None]


class Schedule:
    """An ended epoch's flows go first, having a second left. Then the need decides.

    A job is started on a reserved slot of the budget, which it must spend or release.
    """

    def __init__(self, budget: Budget, rate: float, rations: Rations) -> None:
        self._budget, self._rations, self._spacing = budget, rations, _SAMPLE_SPACING / rate
        self._waiting: list[_Waiting] = []
        self._turns = itertools.count()
        self._timer: asyncio.TimerHandle | None = None
        self._running: dict[asyncio.Task[None], int] = {}
        self._saving_from = float("inf")

    def save_replies(self, after: float) -> None:
        """In some seconds, begin to leave the switches' replies for the coming samples."""
        self._saving_from = asyncio.get_running_loop().time() + after

    def need_of_samples(self) -> Need:
        backlog = sum(each.need is Need.LOST_DATA for each in self._waiting)
        return Need.SCARCE_SAMPLE if self._rations.limited and backlog > _BACKLOG else Need.SAMPLE

    def reserve_spare(self) -> bool:
        """Reserve a slot that nobody waits for. Half are kept for flows that prove to have lost."""
        if self._waiting or self._rations.wait(spare=True):
            return False
        return self._budget.reserve(leaving=self._budget.slots // 2)

    def stagger(self, within: float) -> None:
        """Pause for a random time, since every host's epoch ends at the same instant."""
        if self._timer:
            self._timer.cancel()
        self._pause(random.uniform(0, min(self._spacing, _SAMPLE_SPACING * within)))

    def run(self, epoch: int, job: Job) -> None:
        self._rations.note_start()
        task = asyncio.create_task(job)
        self._running[task] = epoch
        task.add_done_callback(self._running.pop)

    def add(self, epoch: int, need: Need, start: Callable[[], Job | None]) -> None:
        """Wait for a slot. `start` gives None if the trace is no longer wanted by then."""
        heapq.heappush(self._waiting, _Waiting(epoch, need, next(self._turns), start))
        if not self._timer:
            self._timer = asyncio.get_running_loop().call_later(0, self._serve)

    async def settle(self, epoch: int, until: float) -> None:
        """Serve an epoch's flows `until` that time of the loop, and let their traces end."""
        clock = asyncio.get_running_loop().time
        while clock() < until:
            if any(each.epoch == epoch for each in self._waiting[:1]):
                await asyncio.sleep(min(2 * _LOOK_AGAIN, until - clock()))
            elif tasks := self._tasks(epoch):  # one of them may ask for another trace
                await asyncio.wait(tasks, timeout=until - clock())
            else:
                return
        while True:
            self._waiting = sorted(each for each in self._waiting if each.epoch != epoch)
            if not (tasks := self._tasks(epoch)):
                return
            await asyncio.wait(tasks)

    def _tasks(self, epoch: int) -> list[asyncio.Task[None]]:
        return [task for task, of in self._running.items() if of == epoch and not task.done()]

    def _serve(self) -> None:
        self._timer = None
        while self._waiting:
            epoch, need, _, start = self._waiting[0]
            spare = need >= Need.NEXT_SAMPLE
            saving = need is not Need.SIZE and asyncio.get_running_loop().time() > self._saving_from
            if wait := self._rations.wait(spare or saving):
                return self._pause(min(wait, 5 * _LOOK_AGAIN))  # a greater need may come
            if not self._budget.reserve(self._budget.slots // 2 if spare else 0):
                return self._pause(self._budget.wait() or _LOOK_AGAIN)
            heapq.heappop(self._waiting)
            if job := start():
                self.run(epoch, job)
                if need in (Need.SAMPLE, Need.SCARCE_SAMPLE):
                    return self._pause(min(self._spacing, 1.0))
            else:
                self._budget.release()

    def _pause(self, seconds: float) -> None:
        self._timer = asyncio.get_running_loop().call_later(seconds, self._serve)
