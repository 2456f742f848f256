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


def place_at_random(site: Site, name: str, dice: random.Random) -> tuple[Part, ...]:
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


def play(site: Site, name: str, parts: tuple[Part, ...], seconds: float | None = None) -> Played:
    """Block while the scenario lasts, which `seconds` may shorten or lengthen."""
    steps = [step for part in parts for step in part.scenario.do]
    length = seconds or length_of(name)
    changes = (change for n, step in enumerate(steps) for change in _changes(n, step, length))
    under_way = [ExitStack() for _ in steps]
    start = time.time()
    for at, begins, number in sorted(changes):
        time.sleep(max(0, start + at - time.time()))
        if begins:
            under_way[number].enter_context(ACTS[steps[number].act](site, **steps[number].on))
        else:
            under_way[number].close()
    return Played(name, parts, start, time.time())
