"""The options that describe a fabric by its numbers, shared by `plan` and the simulator."""

import functools
from collections.abc import Callable
from typing import Any

import click

from dropvote.limits import MAX_COUNT

_SHAPE = {
    "pods": "Pods (the paper's n_pod).",
    "tors": "ToRs in each pod (n0).",
    "tier1": "Tier-1 switches in each pod (n1).",
    "tier2": "Tier-2 switches (n2). 0 is a leaf-spine: one pod, with --tier1 spines.",
    "hosts_per_tor": "Hosts in each rack (H).",
}


class Count(click.IntRange):
    """A whole number from some least one. Its limit is too far off to show in the help."""

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        count: int = super().convert(value, param, ctx)
        if count > MAX_COUNT:
            self.fail(f"the most is {MAX_COUNT:,}", param, ctx)
        return count


class Rate(click.ParamType):
    """A share from 0 to 1, as a fraction or a percentage."""

    name = "RATE"

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        text = str(value).strip()
        try:
            rate = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            rate = -1
        if not 0 <= rate <= 1:
            self.fail(f"{value!r} is not a rate from 0 to 1, such as 0.01 or 1%", param, ctx)
        return rate


def clos_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add an option for each field of a Clos. The command gets those given as the dict `shape`."""

    @functools.wraps(command)
    def with_shape(**kwargs: Any) -> Any:
        given = {name: kwargs.pop(name) for name in _SHAPE}
        shape = {name: n for name, n in given.items() if n is not None}
        if shape.get("tier2") == 0 and shape.setdefault("pods", 1) > 1:
            raise click.UsageError(
                "--tier2 0 is a leaf-spine, which has one pod. Leave out --pods, and give the "
                "leaves as --tors and the spines as --tier1."
            )
        return command(shape=shape, **kwargs)

    decorated: Callable[..., Any] = with_shape
    for name, summary in reversed(_SHAPE.items()):
        flag = "--" + name.replace("_", "-")
        count = Count(0 if name == "tier2" else 1)
        decorated = click.option(flag, type=count, metavar="N", help=summary)(decorated)
    return decorated
