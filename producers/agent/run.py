"""Starts the agent's parts, keeps time for them, and stops them on a signal."""

import asyncio
import logging
import signal
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from dropvote.errors import UserError
from dropvote.kafka_settings import KafkaSettings
from dropvote.options import Endpoint
from dropvote.printable import printable
from producers.agent.counters import Counters
from producers.agent.namespaces import Namespaces
from producers.agent.outputs import FileOutput, Output
from producers.agent.watch import Settings, Watch
from producers.kernel import privileges
from producers.kernel.tracefs import Instance
from producers.sources.polling import SlowFlows, SockDiagSource
from producers.sources.tracepoint import Tracepoint

log = logging.getLogger(__name__)

_TICK = 2.0  # seconds between looks at addresses, containers and Kafka's receipts


@dataclass(frozen=True)
class Wiring:
    """Where the agent reads from and writes to."""

    destination: KafkaSettings | str
    source: str = "auto"
    tracefs: Path | None = None
    namespaces: tuple[str, ...] = ()
    rtt_threshold: float | None = None  # seconds
    listen: Endpoint | None = None


async def run(settings: Settings, wiring: Wiring) -> None:
    """Run until SIGTERM or SIGINT. Raises UserError if the agent cannot start."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    privileges.require_probing()
    if wiring.namespaces:
        privileges.require_entering()
    counters = Counters()
    with ExitStack() as stack:
        output = stack.enter_context(closing(_open_output(wiring, settings.host, counters)))
        namespaces = stack.enter_context(closing(Namespaces(wiring.namespaces)))
        source = _open_source(wiring, namespaces, counters, stack)
        if wiring.listen:
            from producers.agent.metrics import serving  # spares the others its memory

            stack.enter_context(serving(wiring.listen, counters, source.name))
        watch = Watch(settings, namespaces, output, counters)
        slow = SlowFlows(namespaces, wiring.rtt_threshold) if wiring.rtt_threshold else None
        # Other namespaces' flows are read only if they are to be traced, or counted in metrics.
        unfiltered = bool(wiring.namespaces or wiring.listen)
        addresses = namespaces.host.addresses
        if not unfiltered:
            source.keep_only(addresses)
        source.start(watch.on_sighting)
        if slow:
            slow.start(watch.on_slow)
        log.info(
            "watching retransmissions on %s through %s, tracing toward %s",
            *(printable(settings.host), source.name, settings.scope.trace),
        )
        while not stop.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(min(_TICK, -time.time() % settings.epoch)):
                    await stop.wait()
            watch.turn_epoch()
            output.send(())
            namespaces.refresh()
            if not unfiltered and addresses != namespaces.host.addresses:
                source.keep_only(addresses := namespaces.host.addresses)
        if slow:
            slow.stop()
        source.stop()
        await watch.finish()
    log.info("stopped: %s", counters.summary())


def _open_output(wiring: Wiring, host: str, counters: Counters) -> Output:
    if isinstance(wiring.destination, str):
        return FileOutput(wiring.destination, counters)
    from producers.agent.kafka import KafkaOutput  # likewise

    return KafkaOutput(wiring.destination, host, counters)


def _open_source(
    wiring: Wiring, namespaces: Namespaces, counters: Counters, stack: ExitStack
) -> Tracepoint | SockDiagSource:
    if wiring.source != "sock_diag":
        try:
            return Tracepoint(stack.enter_context(closing(Instance(wiring.tracefs))), counters)
        except OSError as error:
            problem = f"cannot use tracefs ({error.strerror})"
            if wiring.source == "tracefs":
                raise UserError(f"The agent {problem}. {privileges.TRACEFS_REMEDY}") from None
            log.warning("%s: polling sock_diag instead, which misses short flows", problem)
    try:
        return SockDiagSource(namespaces)
    except OSError as error:
        raise UserError(
            f"The agent cannot use sock_diag ({error.strerror}). Run: modprobe tcp_diag"
        ) from None
