"""The hypotheses, with a file for each cause.

A hypothesis is a function that looks at one kind of symptoms, stuck flows (`Stalls`) or places that
lose segments (`Losses`), and yields the claims that might explain some of them. It registers itself
with `@explains`. A new cause takes a file here and a row of CAUSES in dropvote/faults.py.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any, TypeVar

from dropvote.analysis.blame.search import Claim

Symptoms = TypeVar("Symptoms")
Hypothesis = Callable[[Symptoms], Iterable[Claim]]

_hypotheses: dict[type, list[Hypothesis[Any]]] = defaultdict(list)


def explains(kind: type[Symptoms]) -> Callable[[Hypothesis[Symptoms]], Hypothesis[Symptoms]]:
    def register(hypothesis: Hypothesis[Symptoms]) -> Hypothesis[Symptoms]:
        _hypotheses[kind].append(hypothesis)
        return hypothesis

    return register


def claims_about(symptoms: object) -> list[Claim]:
    """Ask the hypotheses in order of name, so that no tie depends on which was imported first."""
    _import_all()
    known = sorted(_hypotheses[type(symptoms)], key=lambda each: (each.__module__, each.__name__))
    return [claim for hypothesis in known for claim in hypothesis(symptoms)]


@cache
def _import_all() -> None:
    for module in iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
