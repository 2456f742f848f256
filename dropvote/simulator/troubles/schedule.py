"""When and where a scenario's troubles happen, for one seed."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from dropvote.simulator.fabric import Fabric
from dropvote.simulator.flows import EPOCH
from dropvote.simulator.scenario import Scenario, Traffic, Trouble
from dropvote.simulator.troubles.kinds import KINDS, Effect
from dropvote.simulator.troubles.site import Site

AFTERMATH = 120.0  # seconds: TCP's longest wait between two retries
_STREAM = 1  # keeps these draws apart from those of an epoch


class Happening(NamedTuple):
    """A trouble with its place, and its times in seconds since the first epoch began."""

    trouble: Trouble
    effect: Effect
    start: float
    end: float

    def to_json(self) -> dict[str, Any]:
        return {
            "kind": self.trouble.kind,
            "cause": self.effect.cause,
            "subjects": msgspec.to_builtins([names[0] for names in self.effect.things]),
            "rate": self.trouble.rate,
            "from_epoch": round(self.start / EPOCH, 2),
            "to_epoch": round(self.end / EPOCH, 2) if math.isfinite(self.end) else None,
        }


class Schedule:
    """Raises UserError when the troubles do not fit in the fabric."""

    def __init__(self, fabric: Fabric, scenario: Scenario, seed: int) -> None:
        self._fabric, self._troubles, self._seed = fabric, scenario.troubles, seed
        self._taken: set[int] = set()
        if self._troubles and scenario.traffic is not Traffic.PRODUCTION:
            raise ValueError("Troubles need production's traffic.")
        if any(trouble.every and math.isinf(trouble.seconds) for trouble in self._troubles):
            raise ValueError("A trouble that comes again must end. Give it `seconds`.")
        # Those that happen once keep clear of each other. The rest may meet.
        self.single = tuple(
            self._place(number, 0, self._taken)
            for number, trouble in enumerate(self._troubles)
            if not trouble.every
        )

    def between(self, first: float, last: float) -> list[Happening]:
        """List the troubles that last for some of the time between two times."""
        found = list(self.single)
        for number, trouble in enumerate(self._troubles):
            if trouble.every:
                since, step = trouble.epoch * EPOCH, trouble.every * EPOCH
                earliest = max(0, int((first - trouble.seconds - since) // step))
                turns = range(earliest, int((last - since) // step) + 1)
                found += [self._place(number, turn, set(self._taken)) for turn in turns]
        return [each for each in found if each.start < last and first < each.end]

    def felt_in(self, number: int) -> list[Happening]:
        return self.between(number * EPOCH - AFTERMATH, (number + 1) * EPOCH)

    def _place(self, number: int, turn: int, taken: set[int]) -> Happening:
        trouble = self._troubles[number]
        seeds = np.random.SeedSequence(self._seed, spawn_key=(_STREAM, number, turn))
        rng = np.random.default_rng(seeds)
        start = EPOCH * (trouble.epoch + (turn + rng.random()) * (trouble.every or 1))
        end = start + trouble.seconds
        effect = KINDS[trouble.kind](Site(self._fabric, trouble, rng, taken))
        rules = tuple(
            replace(
                rule,
                rate=trouble.rate,
                start=start,
                end=end,
                period=trouble.period,
                pulse=trouble.pulse,
            )
            for rule in effect.rules
        )
        return Happening(trouble, effect._replace(rules=rules), start, end)
