"""What makes a line a valid event. msgspec checks the rules as it parses."""

import re
from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Annotated, Any

from msgspec import DecodeError, Meta, Struct, json
from msgspec import field as renamed

from dropvote import limits
from dropvote.addresses import canonical_address
from dropvote.events import Event, Flow, Heartbeat, Hops, Path, Retransmission, Sample, SlowPath

VERSION = 1
_MAX_CACHED_ADDRESSES = 500_000
_TOO_DEEP = f"the event nests deeper than the limit of {limits.MAX_NESTING}"

_new = tuple.__new__  # skips a named tuple's Python-level constructor

_Port = Annotated[int, Meta(ge=0, le=65535)]
_Count = Annotated[int, Meta(ge=0, le=limits.MAX_COUNT)]
_Seconds = Annotated[float, Meta(ge=0, lt=limits.MAX_RTT)]
_Service = Annotated[str, Meta(min_length=1, max_length=limits.MAX_SERVICE_LENGTH)]

# Each field's rule in words, for the reason of a rejection.
_RULES = {
    "v": f"{VERSION}, the format version that this release reads",
    "type": "retransmission, path, slow_path, sample or heartbeat",
    "ts": "Unix time in seconds",
    "host": f"a name of 1 to {limits.MAX_NAME_LENGTH} characters",
    "service": f"a name of 1 to {limits.MAX_SERVICE_LENGTH} characters",
    "segments": f"a whole number from 0 to {limits.MAX_COUNT}",
    "count": f"a whole number from 1 to {limits.MAX_COUNT}",
    "spurious": "a whole number from 0 to the count",
    "weight": f"a number from 1 to {limits.MAX_WEIGHT}",
    "hops": "a list of IP addresses and nulls",
    "uncertain": "true or false",
    **dict.fromkeys(["flow", "wire"], "an object with src, sport, dst and dport"),
    **dict.fromkeys(["src", "dst"], "an IP address"),
    **dict.fromkeys(["sport", "dport"], "a port from 0 to 65535"),
    **dict.fromkeys(["rtt", "min_rtt"], "a round-trip time in seconds"),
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


class _Flow(Struct, gc=False):
    src: str
    sport: _Port
    dst: str
    dport: _Port

    def checked(self, field: str) -> Flow:
        src, dst = checked_address(self.src), checked_address(self.dst)
        if src and dst:
            return _new(Flow, (src, self.sport, dst, self.dport))
        raise _bad(f"{field}.dst", self.dst) if src else _bad(f"{field}.src", self.src)


def _hops(given: list[str | None]) -> Hops:
    if len(given) > limits.MAX_HOPS:
        raise BadEvent(f'"hops" has {len(given)} entries; the limit is {limits.MAX_HOPS}')
    hops = tuple(map(checked_address, given))
    if all(hops):
        return hops
    for text, hop in zip(given, hops, strict=True):
        if text is not None and not hop:
            raise _bad("hops", text)
    while hops and hops[-1] is None:
        hops = hops[:-1]
    return hops


def _unset(kind: type[Event]) -> list[object]:
    return [kind._field_defaults[name] for name in kind._fields[kind._fields.index("rationed") :]]


class _HeartbeatLine(Struct, tag="heartbeat", kw_only=True, gc=False):
    v: Annotated[float, Meta(ge=VERSION, le=VERSION)]
    ts: Annotated[float, Meta(ge=0, lt=limits.MAX_TIMESTAMP)]
    host: Annotated[str, Meta(min_length=1, max_length=limits.MAX_NAME_LENGTH)]
    segments: _Count | None = None

    def event(self) -> Event:
        return Heartbeat(self.ts, self.host, self.segments)


class _RetransmissionLine(_HeartbeatLine, tag="retransmission", kw_only=True):
    flow: _Flow
    retransmitted: Annotated[int, Meta(ge=1, le=limits.MAX_COUNT)] = renamed(name="count")
    service: _Service | None = None
    spurious: _Count | None = None
    rtt: _Seconds | None = None
    min_rtt: _Seconds | None = None

    def event(self) -> Event:
        if self.spurious and self.spurious > self.retransmitted:
            raise _bad("spurious", self.spurious)
        head = (self.ts, self.host, self.flow.checked("flow"), self.retransmitted, self.segments)
        return Retransmission(*head, self.service, self.spurious, self.rtt, self.min_rtt)


class _PathLine(_HeartbeatLine, tag="path", kw_only=True):
    flow: _Flow
    hops: list[str | None]
    service: _Service | None = None
    wire: _Flow | None = None
    uncertain: bool = False

    def event(self) -> Event:
        return self._traced(Path)

    def _traced(self, kind: type[Event], *measured: object) -> Event:
        flow, wire = self.flow.checked("flow"), self.wire and self.wire.checked("wire")
        head = (self.ts, self.host, flow, _hops(self.hops))
        return _new(kind, (*head, *measured, self.service, wire, self.uncertain, *_unset(kind)))


class _SlowPathLine(_PathLine, tag="slow_path", kw_only=True):
    rtt: _Seconds

    def event(self) -> Event:
        return self._traced(SlowPath, self.rtt)


class _SampleLine(_PathLine, tag="sample", kw_only=True):
    segments: _Count
    weight: Annotated[float, Meta(ge=1, le=limits.MAX_WEIGHT)]
    rtt: _Seconds | None = None
    min_rtt: _Seconds | None = None

    def event(self) -> Event:
        return self._traced(Sample, self.segments, self.weight, self.rtt, self.min_rtt)


EVENT_OF: dict[type, type[Event]] = {
    _HeartbeatLine: Heartbeat,
    _RetransmissionLine: Retransmission,
    _PathLine: Path,
    _SlowPathLine: SlowPath,
    _SampleLine: Sample,
}
# Its lines have an event's attributes. Only their `event()` applies the rules that msgspec cannot.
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
        parsed: _HeartbeatLine = _DECODER.decode(line)
    except (DecodeError, UnicodeError) as error:
        raise _reason(_any_object(line), str(error)) from None
    return parsed.event()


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
    return _bad(".".join(path), value)
