"""The options that describe a fabric by its numbers, shared by `plan` and the simulator."""

import functools
from collections.abc import Callable
from typing import Any

import click

_SHAPE = {
    "pods": "Pods (the paper's n_pod).",
    "tors": "ToRs in each pod (n0).",
    "tier1": "Tier-1 switches in each pod (n1).",
    "tier2": "Tier-2 switches (n2).",
    "hosts_per_tor": "Hosts in each rack (H).",
}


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
        return command(shape={name: n for name, n in given.items() if n is not None}, **kwargs)

    decorated: Callable[..., Any] = with_shape
    for name, summary in reversed(_SHAPE.items()):
        flag = "--" + name.replace("_", "-")
        decorated = click.option(flag, type=click.IntRange(1), metavar="N", help=summary)(decorated)
    return decorated
