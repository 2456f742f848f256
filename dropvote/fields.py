"""The words in which a record's fields are defined, and what is read back from a definition.

A field is annotated with its type, which has its limits, and with `about`, which has its meaning.
Its validation, its rule in error messages, its column and its JSON Schema are made from those.
"""

from enum import Enum, auto
from typing import Annotated, Any, NamedTuple

from msgspec import NODEFAULT, Meta, inspect

from dropvote import limits


class Join(Enum):
    """How one value is made from an epoch's reports of a flow, or its heartbeats of a host."""

    SUM = auto()  # of the events that give it
    SUM_OF_ALL = auto()  # which is unknown unless every event gives it
    LATEST = auto()  # from the latest event that gives it
    GREATEST = auto()
    LONGEST_QUEUE = auto()  # from the event whose `rtt` is the furthest above its `min_rtt`


def about(
    description: str,
    join: Join | None = None,
    *,
    goes_with: str | None = None,
    part_of: str | None = None,
    among: tuple[str, ...] = (),
    key: str | None = None,
) -> Meta:
    """Say what a field means.

    With `goes_with`, its joined value comes from the same event as that other field's does.
    With `part_of`, it may be no greater than that other field.
    With `among`, it is one of those texts, and its column has the place of that one.
    `key` is its name in JSON and in a table, if that differs from its name in Python.
    """
    extra = {"join": join, "goes_with": goes_with, "part_of": part_of, "among": among, "key": key}
    return Meta(description=description, extra={k: v for k, v in extra.items() if v})


def _ruled(words: str, **constraints: Any) -> Meta:
    """Give limits whose rule cannot be put into words from the numbers alone."""
    return Meta(extra={"rule": words}, **constraints)


_IP = {"anyOf": [{"format": "ipv4"}, {"format": "ipv6"}]}

Address = Annotated[str, Meta(extra={"address": True}, extra_json_schema=_IP)]
Port = Annotated[int, _ruled("a port from 0 to 65535", ge=0, le=65535)]
Time = Annotated[float, _ruled("Unix time in seconds", ge=0, lt=limits.MAX_TIMESTAMP)]
RoundTrip = Annotated[float, _ruled("a round-trip time in seconds", ge=0, lt=limits.MAX_RTT)]
Seconds = Annotated[float, Meta(ge=0, le=limits.MAX_RTT)]
Count = Annotated[int, Meta(ge=0, le=limits.MAX_COUNT)]
Size = Annotated[int, Meta(ge=0, le=2**32 - 1)]  # of a packet, in bytes
Name = Annotated[str, Meta(min_length=1, max_length=limits.MAX_NAME_LENGTH)]
Label = Annotated[str, Meta(min_length=1, max_length=limits.MAX_SERVICE_LENGTH)]


class Field(NamedTuple):
    """One field of an event, as its definition has it."""

    name: str
    key: str
    type: inspect.Type  # of a value that is given
    default: object  # NODEFAULT if the field is required
    rule: str  # what a value must be, in words
    description: str | None = None
    address: bool = False
    join: Join | None = None
    goes_with: str | None = None
    part_of: str | None = None
    among: tuple[str, ...] = ()

    @property
    def required(self) -> bool:
        return self.default is NODEFAULT


def fields_of(record: type) -> tuple[Field, ...]:
    """Read the definition of a named tuple."""
    defined = inspect.type_info(record)
    assert isinstance(defined, inspect.NamedTupleType)
    fields = []
    for field in defined.fields:
        given, extra = _unwrapped(field.type)
        extra = {"key": field.name, "rule": _in_words(given, extra)} | extra
        fields.append(Field(field.name, type=given, default=field.default, **extra))
    return tuple(fields)


def _unwrapped(kind: inspect.Type) -> tuple[inspect.Type, dict[str, Any]]:
    """Give a type without its annotations and its `| None`, and what the annotations say."""
    if isinstance(kind, inspect.Metadata):
        inner, extra = _unwrapped(kind.type)
        if description := (kind.extra_json_schema or {}).get("description"):
            extra["description"] = description
        return inner, extra | (kind.extra or {})
    if isinstance(kind, inspect.UnionType):
        (given,) = (each for each in kind.types if not isinstance(each, inspect.NoneType))
        return _unwrapped(given)
    return kind, {}


def listed(words: list[str], last: str) -> str:
    """Give "a, b or c"."""
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if words[1:] else words[0]


def _in_words(kind: inspect.Type, extra: dict[str, Any]) -> str:
    match kind:
        case inspect.StrType() if "address" in extra:
            return "an IP address"
        case inspect.StrType() if "among" in extra:
            return listed(list(extra["among"]), "or")
        case inspect.StrType():
            return f"a name of {kind.min_length} to {kind.max_length} characters"
        case inspect.IntType() | inspect.FloatType():
            whole = "whole " if isinstance(kind, inspect.IntType) else ""
            most = f"the {extra['part_of']}" if "part_of" in extra else kind.le
            return f"a {whole}number from {kind.ge} to {most}"
        case inspect.BoolType():
            return "true or false"
        case inspect.NamedTupleType():
            return f"an object with {listed([field.name for field in kind.fields], 'and')}"
        case inspect.VarTupleType():
            return "a list of IP addresses and nulls"
    raise TypeError(f"an event cannot have a field of {kind}")
