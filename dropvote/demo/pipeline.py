"""The demo's broker, Redis, stream and sink, each a process on loopback."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from time import monotonic
from typing import Any

import orjson
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from dropvote.demo.embedded import free_port, start_broker, start_redis
from dropvote.endpoints import Endpoint
from dropvote.errors import UserError
from dropvote.kafka import topics
from dropvote.kafka.broker import CLIENT_LOG
from dropvote.lab.processes import Child, dropvote_command, isolated_environment, stop_all

GRACE = 2  # seconds; no clock differs and no network is in the way
_PARTITIONS = 4
_PATIENCE = 120  # seconds past an epoch's end, for its ranking


class Pipeline:
    """Everything that it starts ends when `cleanup` closes."""

    def __init__(
        self, cleanup: ExitStack, directory: Path, epoch: int, broker: str | None, redis: str | None
    ) -> None:
        """Start the embedded broker and Redis, unless others are given."""
        self.directory, self.epoch = directory, epoch
        self._servers: list[Child] = []
        self._stages: list[Child] = []
        if broker is None:
            port = free_port()
            self._servers.append(cleanup.enter_context(start_broker(port, directory)))
            broker = f"127.0.0.1:{port}"
        if redis is None:
            port = free_port()
            self._servers.append(cleanup.enter_context(start_redis(port, directory)))
            redis = f"redis://127.0.0.1:{port}/0"
        self.broker, self.redis = broker, redis
        cleanup.callback(stop_all, self._stages, timeout=5)

    def start(self, name: str, *options: object) -> Child:
        # A Redis URL may hold a password, which a command line would show to every user.
        environment = isolated_environment() | {"DROPVOTE_REDIS": self.redis}
        command = dropvote_command(name, "--broker", self.broker, *options)
        log_file = self.directory / f"{name}.log"
        self._stages.append(Child(f"dropvote {name}", command, log_file, environment))
        return self._stages[-1]

    def start_stages(self, topology_file: Path, listen: Endpoint) -> None:
        """Block until the stream and the sink are consuming."""
        windows = ("--epoch", self.epoch, "--grace", GRACE, "--partitions", _PARTITIONS)
        own_port = ("--listen", f"127.0.0.1:{free_port()}")
        stream = self.start("stream", "--topology", topology_file, *windows, *own_port)
        history = ("--history", self.directory / "history")
        sink = self.start("sink", "--topology", topology_file, "--listen", listen, *history)
        sink.wait_for_log("ready")
        stream.wait_for_log("ready")

    def rankings(self, since: int, check: Callable[[], None]) -> Iterator[dict[str, Any]]:
        """Yield the ranking of each epoch from `since` on, as it reaches Kafka. Blocks.

        Raises UserError when a process fails, when `check` does, or when no ranking comes.
        """
        config = {
            "bootstrap.servers": self.broker,
            "group.id": f"dropvote-demo-{uuid.uuid4()}",
            "enable.auto.commit": False,
            "fetch.wait.max.ms": 100,
            "logger": CLIENT_LOG,
        }
        with closing(Consumer(config)) as consumer:
            consumer.assign([TopicPartition(topics.RANKINGS, 0, OFFSET_BEGINNING)])
            last_heard = monotonic()
            while monotonic() - last_heard < 2 * self.epoch + _PATIENCE:
                check()
                for process in (*self._servers, *self._stages):
                    process.check()
                record = consumer.poll(0.2)
                if record is not None and not record.error() and (value := record.value()):
                    ranking = orjson.loads(value)
                    if ranking["epoch_start"] >= since:
                        since, last_heard = ranking["epoch_end"], monotonic()
                        yield ranking
        raise UserError("The stream published no ranking. Is this machine overloaded?")
