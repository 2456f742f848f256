"""`--fabric`: names that let several fabrics share one Kafka and one Redis."""

import re
from collections.abc import Iterator

import click
from prometheus_client import CollectorRegistry, Metric

_PRODUCT = "dropvote"
# No dot and no colon: they end the prefix of a topic and of a Redis key, so no fabric's prefix
# can cover another's names. Nothing here is special in a key pattern or a label either.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}")

FABRIC_HELP = "Use this fabric's own topics, group, Redis keys and label."


def scoped(name: str, fabric: str | None) -> str:
    """Give a fabric's own topic, group or Redis key: dropvote.paths is dropvote-FABRIC.paths."""
    return f"{_PRODUCT}-{fabric}{name.removeprefix(_PRODUCT)}" if fabric else name


def check_fabric(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    if value and not _NAME.fullmatch(value):
        raise click.BadParameter(
            f"{value!r} is not a fabric's name. Use up to 63 letters, digits, - and _, "
            "and begin with a letter or a digit."
        )
    return value or None


# For a command without Kafka's options, which include it.
fabric_option = click.option("--fabric", metavar="NAME", callback=check_fabric, help=FABRIC_HELP)


class _Labelled:
    def __init__(self, registry: CollectorRegistry, fabric: str) -> None:
        self._registry, self._label = registry, {"fabric": fabric}

    def collect(self) -> Iterator[Metric]:
        for family in self._registry.collect():
            labelled = Metric(family.name, family.documentation, family.type, family.unit)
            labelled.samples = [s._replace(labels=s.labels | self._label) for s in family.samples]
            yield labelled


def with_fabric_label(registry: CollectorRegistry, fabric: str | None) -> CollectorRegistry:
    """Give a registry to serve in place of `registry`, with the fabric's name on every series."""
    if not fabric:
        return registry
    labelled = CollectorRegistry()
    labelled.register(_Labelled(registry, fabric))
    return labelled
