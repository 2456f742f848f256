"""Whether something that the sink depends on is answering."""

import logging

from dropvote.printable import printable

log = logging.getLogger(__name__)


class Dependency:
    """Logs an outage once, and its end."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.up = True

    def failed(self, cause: str) -> None:
        if self.up:
            log.warning("%s is failing, and will be tried again: %s", self.name, printable(cause))
        self.up = False

    def answered(self) -> None:
        if not self.up:
            log.info("%s is back", self.name)
        self.up = True
