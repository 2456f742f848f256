"""What makes a line a valid event. msgspec checks the rules of events.py as it parses."""

import re
from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Annotated, Any, Literal, get_type_hints

from msgspec import NODEFAULT, DecodeError, Meta, Struct, defstruct, inspect, json, structs

from dropvote import limits
from dropvote.addresses import canonical_address
from dropvote.events import TYPES, Event, Flow, Hops
from dropvote.fields import Field, fields_of, listed

VERSION = 1
_MAX_CACHED_ADDRESSES = 500_000
_TOO_DEEP = f"the event nests deeper than the limit of {limits.MAX_NESTING}"

_new = tuple.__new__  # skips a named tuple's Python-level constructor

# Each field's rule in words, for the reason of a rejection.
_RULES = {
    "v": f"{VERSION}, the format version that this release reads",
    "type": listed(list(TYPES.values()), "or"),
    **{field.key: field.rule for record in (Flow, *TYPES) for field in fields_of(record)},
}


class BadEvent(ValueError):
    """A line that is no valid event. The message is the reason."""


def _bad(field: str, value: object) -> BadEvent:
    found = "missing" if value is None else repr(value)[:60]
    return BadEvent(f'"{field}" is {found}; it must be {_RULES[field.rpartition(".")[2]]}')


class _Addresses(dict[str | None, Any]):
    """Gives an address's one spelling, and None for what is no address."""

    def __missing__(self, text: str | None) -> str | None:
        if text is None:
            return None
        try:
            address = canonical_address(text)
        except ValueError:
            return None
        if len(self) >= _MAX_CACHED_ADDRESSES:
            self.clear()
        self[address] = address
        return address


checked_address = _Addresses().__getitem__


def _address(key: str, given: str) -> str:
    address: str | None = checked_address(given)
    if not address:
        raise _bad(key, given)
    return address


def _flow(key: str, given: Any) -> Flow:
    src, dst = checked_address(given.src), checked_address(given.dst)
    if src and dst:
        return _new(Flow, (src, given.sport, dst, given.dport))
    raise _bad(f"{key}.dst", given.dst) if src else _bad(f"{key}.src", given.src)


def _hops(key: str, given: Hops) -> Hops:
    hops = tuple(map(checked_address, given))
    if all(hops):
        return hops
    for text, hop in zip(given, hops, strict=True):
        if text is not None and not hop:
            raise _bad(key, text)
    while hops and hops[-1] is None:
        hops = hops[:-1]
    return hops


def _check_of(field: Field) -> Callable[[str, Any], object] | None:
    """Give the function that checks a field's addresses and respells them, if it has any."""
    if isinstance(field.type, inspect.NamedTupleType):
        return _flow
    if isinstance(field.type, inspect.VarTupleType):
        return _hops
    return _address if field.address else None


def _line_type(record: type, **options: Any) -> type[Struct]:
    """Make the struct that msgspec parses a JSON object into. It has the record's attributes."""
    hints, fields = get_type_hints(record, include_extras=True), []
    for field in fields_of(record):
        hint = hints[field.name]
        if isinstance(field.type, inspect.NamedTupleType):  # which msgspec takes for an array
            hint = _in_place_of(field, _FLOW)
        elif field.among:
            hint = _in_place_of(field, Literal[field.among])
        fields.append((field.name, hint, field.default))
    if "tag" in options:
        fields.append(("v", Annotated[float, Meta(ge=VERSION, le=VERSION)], NODEFAULT))
    keys = {field.name: field.key for field in fields_of(record)}
    options |= {"rename": keys, "namespace": {"__doc__": record.__doc__}}
    return defstruct(record.__name__, fields, kw_only=True, gc=False, **options)


def _in_place_of(field: Field, hint: Any) -> Any:
    """Give the hint for a field that is parsed as another type than its record holds."""
    return Annotated[hint if field.required else hint | None, Meta(description=field.description)]


def _event_maker(kind: type[Event]) -> Callable[[Struct], Event]:
    """Give a function that makes a parsed line an event, by the rules that msgspec cannot check."""
    fields = dict(enumerate(fields_of(kind)))
    places = {field.key: place for place, field in fields.items()}
    checks = [(place, f.key, check) for place, f in fields.items() if (check := _check_of(f))]
    parts = [(place, f.key, places[f.part_of]) for place, f in fields.items() if f.part_of]

    def make(line: Struct) -> Event:
        *values, _version = structs.astuple(line)
        for place, key, whole in parts:
            if values[place] and values[place] > values[whole]:
                raise _bad(key, values[place])
        for place, key, check in checks:
            if values[place] is not None:
                values[place] = check(key, values[place])
        return _new(kind, values)

    return make


_FLOW: Any = _line_type(Flow)
EVENT_OF: dict[type, type[Event]] = {_line_type(kind, tag=tag): kind for kind, tag in TYPES.items()}
_MAKERS = {line: _event_maker(kind) for line, kind in EVENT_OF.items()}
_DECODER: json.Decoder[Any] = json.Decoder(reduce(or_, EVENT_OF))
parse_lines: Callable[[bytes], list[Any]] = _DECODER.decode_lines  # parted by any space, or none


def decode_event(line: bytes) -> Event:
    """Read one line. Unknown fields are ignored. Raises BadEvent."""
    if len(line) > limits.MAX_EVENT_BYTES:
        raise BadEvent(f"the event has {len(line)} bytes; the limit is {limits.MAX_EVENT_BYTES}")
    brackets = line.count(b"{") + line.count(b"[")
    if brackets > limits.MAX_NESTING and _nests_deeper(_any_object(line), limits.MAX_NESTING):
        raise BadEvent(_TOO_DEEP)
    try:
        parsed = _DECODER.decode(line)
    except (DecodeError, UnicodeError) as error:
        raise _reason(_any_object(line), str(error)) from None
    return _MAKERS[type(parsed)](parsed)


def _any_object(line: bytes) -> dict[str, Any]:
    try:
        data = json.decode(line)
    except (DecodeError, UnicodeError) as error:
        raise BadEvent(f"not JSON: {str(error).removeprefix('JSON is malformed: ')}") from None
    except RecursionError:
        raise BadEvent(_TOO_DEEP) from None
    if not isinstance(data, dict):
        raise BadEvent("an event must be a JSON object")
    return data


def _nests_deeper(value: object, levels: int) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    if not isinstance(value, list):
        return False
    return not levels or any(_nests_deeper(item, levels - 1) for item in value)


def _reason(data: dict[str, Any], complaint: str) -> BadEvent:
    """Turn msgspec's complaint, which ends as "- at `$.flow.sport`", into the field's rule."""
    if data.get("v") != VERSION:  # another version may break any rule
        return _bad("v", data.get("v"))
    at = re.search(r" - at `\$\.([\w.]+)[^`]*`$", complaint)
    path = at[1].split(".") if at else []
    if missing := re.match(r"Object missing required field `(\w+)`", complaint):
        path.append(missing[1])
    if not path:
        return BadEvent(complaint)
    value: Any = data
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    if too_long := re.match(r"Expected `array` of length <= (\d+)", complaint):
        return BadEvent(f'"{path[-1]}" has {len(value)} entries; the limit is {too_long[1]}')
    return _bad(".".join(path), value)
