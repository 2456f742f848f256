"""Whether a worker may run: its rights in Kafka, and the epoch of the workers already there."""

import logging
import re
import time
from contextlib import suppress

from confluent_kafka import KafkaException

from dropvote.errors import UserError
from dropvote.kafka import topics
from dropvote.kafka.broker import NotAllowed, connect
from dropvote.kafka.rights import Right, denial, denied
from dropvote.kafka.settings import KafkaSettings
from dropvote.printable import printable
from streams.faust_internals.group import view_group
from streams.layout import GROUP, SESSION_TIMEOUT, create_topics, needed_rights
from streams.metrics import Metrics

log = logging.getLogger(__name__)

RETRY = 2.0


class AccessChanged(Exception):
    """The worker has to start afresh, to wait for a right or to read other topics."""


class Access:
    def __init__(self, kafka: KafkaSettings, epoch: int, metrics: Metrics) -> None:
        self._kafka, self._epoch, self._metrics = kafka, epoch, metrics
        self.client_id = f"{GROUP}-epoch-{epoch}"  # the other workers see it in the group
        self.obstacle: str | None = "connecting to Kafka"  # what `wait` is waiting out
        self.inputs: tuple[str, ...] = ()  # the topics of events to read, by their names in Kafka
        self._needed = needed_rights(kafka)
        self._samples = Right("Read", "topic", kafka.scoped(topics.SAMPLES))
        self._dead_letters = Right("Write", "topic", kafka.scoped(topics.DEAD_LETTERS))
        self._lacking: list[Right] = []

    def wait(self, partitions: int, restarted: bool) -> None:
        """Create the topics, and block until the worker has the rights that it needs.

        Raises UserError for anything else. But a worker that has run before waits for that too.
        """
        while True:
            try:
                self._prepare(partitions)
            except UserError as error:
                if not (restarted or isinstance(error, NotAllowed)):
                    raise
                if self.obstacle != (obstacle := printable(str(error))):
                    log.warning("%s This worker waits.", obstacle)
                self.obstacle = obstacle
                time.sleep(RETRY)
            else:
                self.obstacle = None
                return

    def check(self, joined: bool) -> None:
        """Blocks. Raises AccessChanged."""
        try:
            with suppress(KafkaException):  # an outage is for others to tell of
                self._check_rights(of_group=not joined)
                if self._readable_inputs() != self.inputs:
                    raise AccessChanged(f"a change in the access to {self._samples.name}")
        except NotAllowed as error:
            raise AccessChanged(str(error)) from None

    def check_epoch(self, patience: float = 0.0) -> None:
        """Raises UserError if the group has a worker with another epoch for `patience` seconds."""
        deadline = time.monotonic() + patience
        while others := self._epochs_in_group() - {self._epoch}:
            if time.monotonic() >= deadline:
                raise UserError(
                    f"This worker has --epoch {self._epoch}, and those in the group "
                    f"{self._kafka.scoped(GROUP)} have --epoch {min(others)}. Use theirs, "
                    "stop them all first, or give this one a --fabric of its own."
                )
            time.sleep(0.5)

    def _epochs_in_group(self) -> set[int]:
        found = (re.search(r"-epoch-(\d{1,4})$", id) for id in view_group(self._kafka).client_ids)
        return {int(match[1]) for match in found if match}

    def _prepare(self, partitions: int) -> None:
        self._admin = connect(self._kafka)
        # Kafka hides the topics on which a user has no right, so they would look missing.
        self._check_rights(of_group=True)
        self.check_epoch(patience=SESSION_TIMEOUT + 2)  # a killed worker is a member until then
        create_topics(self._admin, self._kafka, partitions)
        self._check_rights(of_group=False)
        try:
            self.inputs = self._readable_inputs()
        except KafkaException as error:
            raise UserError(f"Kafka did not list its topics: {error.args[0].str()}") from None
        if self._samples.name not in self.inputs and self._samples not in self._lacking:
            log.warning("Ranking without samples until there is a topic %s.", self._samples.name)

    def _check_rights(self, of_group: bool) -> None:
        """Raises NotAllowed."""
        optional = {self._samples: "Ranking without samples", self._dead_letters: "No dead letters"}
        try:
            lacking = denied(self._admin, [*self._needed, *optional])
        except KafkaException as error:
            log.debug("Kafka did not tell this user's rights: %s", error)
            return
        if of_group and view_group(self._kafka).denied:
            lacking.insert(0, Right("Read", "group", self._kafka.scoped(GROUP)))
        for right, consequence in optional.items():
            if right in lacking and right not in self._lacking:
                log.warning("%s. %s until that is granted.", denial([right]), consequence)
        self._lacking = lacking
        self._metrics.missing_rights.set(len(lacking))
        if needed := [right for right in lacking if right not in optional]:
            raise NotAllowed(f"{denial(needed)}. Grant that.")

    def _readable_inputs(self) -> tuple[str, ...]:
        inputs = tuple(map(self._kafka.scoped, topics.INPUTS))
        present = self._samples.name in self._admin.list_topics(timeout=5).topics
        readable = present and self._samples not in self._lacking
        return (*inputs, self._samples.name) if readable else inputs
