"""Plays a scenario at a random place, and says what was done."""

import random
import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import msgspec
from msgspec import Struct

from dropvote.lab.scenarios.acts import ACTS
from dropvote.lab.scenarios.site import Place, Site
from dropvote.lab.scenarios.table import Scenario, Step, scenarios


class Part(Struct, frozen=True):
    """A row of the table, at one place."""

    name: str
    place: dict[str, str]

    @property
    def scenario(self) -> Scenario:
        """The row, with the place's names filled in."""
        text = msgspec.json.encode(scenarios()[self.name]).decode()
        for role, name in self.place.items():
            text = text.replace(f"{{{role}}}", name)
        return msgspec.json.decode(text, type=Scenario)


class Played(Struct, frozen=True):
    """The truth about one event."""

    name: str
    parts: tuple[Part, ...]
    start: float
    end: float


class _Change(NamedTuple):
    at: float
    begins: bool
    number: int  # of the step


def _suits(site: Site, place: Place, where: str) -> bool:
    if ((place.spine, place.leaf) == site.twins) != (where == "twin cables"):
        return False
    one_port = place.host in site.one_port_hosts
    return where != ("three-port host" if one_port else "one-port host")


def _place_at_random(site: Site, name: str, dice: random.Random) -> tuple[Part, ...]:
    """Choose a place for each part of a scenario, each in another rack."""
    parts = []
    free = [site.place(host, spine) for host in site.lab.hosts for spine in site.spines]
    for part in scenarios()[name].together or (name,):
        place = dice.choice([p for p in free if _suits(site, p, scenarios()[part].where)])
        free = [other for other in free if other.leaf != place.leaf]
        parts.append(Part(part, place._asdict()))
    return tuple(parts)


def length_of(name: str) -> float:
    return max(scenarios()[part].seconds for part in scenarios()[name].together or (name,))


def _changes(number: int, step: Step, length: float) -> Iterator[_Change]:
    at = step.at
    while at < length:
        yield _Change(at, True, number)
        yield _Change(min(at + (step.seconds or length), length), False, number)
        at += step.every or length


class Play:
    """A scenario under way. Nothing happens but in `advance` and `finish`."""

    def __init__(
        self, site: Site, name: str, dice: random.Random, start: float, seconds: float | None = None
    ) -> None:
        """It begins at the Unix time `start`. `seconds` replaces its own length."""
        length = seconds or length_of(name)
        self.truth = Played(name, _place_at_random(site, name, dice), start, start + length)
        self._site = site
        self._steps = [step for part in self.truth.parts for step in part.scenario.do]
        self._under_way = [ExitStack() for _ in self._steps]
        self._changes = sorted(
            change for n, step in enumerate(self._steps) for change in _changes(n, step, length)
        )

    def _wait(self) -> float:
        return max(0, self.truth.start + self._changes[0].at - time.time())

    def advance(self) -> None:
        """Do what is due by now. Raises UserError."""
        while self._changes and not self._wait():
            _, begins, number = self._changes.pop(0)
            step, undo = self._steps[number], self._under_way[number]
            if begins:
                undo.enter_context(ACTS[step.act](self._site, **step.on))
            else:
                undo.close()

    def finish(self) -> None:
        """Block until all is done and undone. Raises UserError."""
        while self._changes:
            time.sleep(self._wait())
            self.advance()
