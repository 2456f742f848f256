"""One worker's life: it starts the app, watches it, and ends it on a signal or a failure."""

import asyncio
import contextlib
import ctypes
import gc
import logging
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import NoReturn

from dropvote.errors import UserError
from dropvote.printable import printable
from streams.access import Access
from streams.app import StreamApp

log = logging.getLogger(__name__)

SILENT = 5.0  # seconds with no answer from Kafka, after which a worker is not ready
STUCK = 300.0  # seconds of not being ready, after which it starts afresh
ACCESS_INTERVAL = 5.0  # between two looks at the user's rights
STOP_TIMEOUT = 4.0
RESTARTED = "_DROPVOTE_STREAM_RESTARTED"
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def tune_heap() -> None:
    """Make glibc use one heap, and never give it back. Call it before any thread starts.

    With a heap for each thread, every one would in time grow to hold a whole epoch. And getting a
    large epoch's memory from the kernel again takes a quarter as long as ranking the epoch.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def tune_collector() -> None:
    """Events form no cycles, so the collector has little to find among them."""
    gc.freeze()
    gc.set_threshold(200_000, 20, 20)


class Worker:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._app: StreamApp | None = None
        self._ticked: float | None = None
        if not log.isEnabledFor(logging.DEBUG):
            # They log each retry, with a traceback. The worker says once what is wrong.
            for library in ("faust", "mode", "aiokafka", "asyncio"):
                logging.getLogger(library).setLevel(logging.CRITICAL + 1)

    def unhealthy(self) -> str | None:
        """Say what only a restart would fix. An absent broker is not such a thing."""
        if self._ticked and time.monotonic() - self._ticked > STUCK:
            return "the event loop is stuck"
        return None

    def unready(self) -> str | None:
        if self._app is None:
            return self._access.obstacle or "starting"
        if not self._app.recovered.is_set() or not self._app.heard:
            return "joining the group and recovering its state"
        if time.time() - self._app.heard > SILENT:
            return "Kafka does not answer"
        return None

    def run(self, build: Callable[[], StreamApp], address: object) -> NoReturn:
        """Work until SIGTERM or SIGINT. After a failure, the process replaces itself."""
        tune_collector()
        loop = asyncio.new_event_loop()
        asyncio.set_event_loop(loop)
        failure = loop.run_until_complete(self._run(build, address))
        if failure is None:
            log.info("Stopped")
        elif isinstance(failure, UserError):
            print(f"Error: {printable(str(failure))}", file=sys.stderr, flush=True)
        else:
            log.error(
                "Starting afresh from the state in Kafka, after: %s", printable(repr(failure))
            )
            log.debug("The failure", exc_info=failure)
            time.sleep(1)
            os.execve(sys.executable, sys.orig_argv, {**os.environ, RESTARTED: "1"})
        # Threads may be waiting for an absent broker, and hold nothing that Kafka does not.
        os._exit(0 if failure is None else 1)

    async def _run(self, build: Callable[[], StreamApp], address: object) -> BaseException | None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        self._app = app = build()
        starting = asyncio.create_task(app.start())
        watching = asyncio.create_task(self._watch(app, starting, address))
        checking = asyncio.create_task(self._check_access())
        stopping = asyncio.create_task(stop.wait())
        done, _ = await asyncio.wait(
            [watching, checking, stopping], return_when=asyncio.FIRST_COMPLETED
        )
        failure = done.pop().exception()
        watching.cancel()
        checking.cancel()
        if failure is None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(app.finish_batches(), STOP_TIMEOUT)
        with contextlib.suppress(Exception):
            await asyncio.wait_for(app.leave_group(), STOP_TIMEOUT / 2)
        return None if stop.is_set() else failure

    async def _check_access(self) -> None:
        while True:
            await asyncio.sleep(ACCESS_INTERVAL)
            await asyncio.to_thread(self._access.check, joined=self.unready() is None)

    async def _watch(self, app: StreamApp, starting: asyncio.Task[None], address: object) -> None:
        """Log each change of state and keep the topology fresh. Raises what the app fails with."""
        state, last_ready = self.unready(), time.monotonic()
        while True:
            await asyncio.sleep(0.1 if state else 0.5)
            if failure := app.failure or (starting.done() and starting.exception()):
                raise failure
            await asyncio.to_thread(app.analyzers.current)
            self._ticked = now = time.monotonic()
            before, state = state, self.unready()
            if state is None:
                last_ready = now
                if before:
                    log.info("The stream is ready. Metrics are at %s/metrics", address)
            elif now - last_ready > STUCK:
                raise TimeoutError(f"{STUCK:.0f} s of: {state}")
            elif state != before:
                log.warning("Epochs stay open for now: %s", state)
