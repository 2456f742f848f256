"""Reads the table of scenarios. The head of table.toml says what a row holds."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct


class Step(Struct, frozen=True, forbid_unknown_fields=True):
    act: str
    on: dict[str, Any]  # the act's arguments
    at: float = 0  # seconds into the scenario
    seconds: float | None = None  # or to its end
    every: float | None = None


class Finding(Struct, frozen=True, forbid_unknown_fields=True):
    cause: str  # or several, with " or " between them
    subject: str  # the same
    alarm: Literal["critical", "warning", "either", "none"]
    ports: tuple[str, ...] = ()  # what may be named of parallel cables: a port, or "both"

    @property
    def causes(self) -> list[str]:
        return self.cause.split(" or ")

    @property
    def subjects(self) -> list[str]:
        return self.subject.split(" or ")


class Scenario(Struct, frozen=True, forbid_unknown_fields=True):
    about: str
    do: tuple[Step, ...] = ()
    must: tuple[Finding, ...] = ()
    may: tuple[Finding, ...] = ()
    outage: bool = False
    seconds: float = 35
    where: Literal["anywhere", "one-port host", "three-port host", "twin cables"] = "anywhere"
    together: tuple[str, ...] = ()


@cache
def scenarios() -> dict[str, Scenario]:
    rows = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
    return msgspec.convert(rows, dict[str, Scenario])
