"""One verdict for each retransmitting flow: as arrays, and as the JSON that is published."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, Self

import numpy as np
import orjson
from msgspec import json
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray

from dropvote.analysis.findings import Findings
from dropvote.analysis.publishing import link_json, links_of
from dropvote.arrays import NONE, Ints, in_use, spans
from dropvote.evidence import Evidence
from dropvote.faults import Fault, Kind
from dropvote.results import VERSION, FiveTuple, LinkEnds, Verdict, to_json
from dropvote.topology import Link

_REASONS = ("congestion", "fault", "spurious", "noise", None)
_TEXTS = ("host", "service", "src", "dst", "wire_dst", "sender", "receiver", "switch")
_VALUES = (*_TEXTS, "candidates", "cause", "subject")
_FIRST = np.dtype(
    [
        *((name, "<i4") for name in (*_TEXTS, "candidates", "path_length")),
        *(("sport", "<u2"), ("dport", "<u2"), ("count", "<i8"), ("reason", "i1")),
        *((name, "?") for name in ("noise", "reverse", "uncertain")),
    ]
)
_LATER = np.dtype([(name, "<i4") for name in ("cause", "subject", "stalled", "syn_retries")])
_ROW = np.dtype(_FIRST.descr + _LATER.descr)
_AT_A_TIME = 500  # rows that become objects while the processor has them at hand
_encode = json.Encoder().encode


@dataclass(eq=False)
class Verdicts:
    """A row for each flow, in order of host and flow."""

    epoch_start: int
    epoch_end: int
    values: list[
        Any
    ]  # texts, subjects and lists of candidates, which the arrays give by place, or NONE
    rows: NDArray[np.void]
    paths: NDArray[np.int32]  # the devices of one row after another

    @classmethod
    def of(cls, evidence: Evidence, findings: Findings) -> Self:
        routes, flows = findings.routes, evidence.flows
        size, rows = len(flows), np.zeros(len(flows), _ROW)
        values: list[Any] = []

        def listed(numbers: Ints, spell: Callable[[Ints], list[Any]]) -> Ints:
            used, places = in_use(numbers)
            values.extend(spell(used))
            return np.where(places == NONE, NONE, places + len(values) - len(used))

        def devices(nodes: Ints) -> list[str | None]:
            return [routes.name(n) if routes.is_named[n] else None for n in nodes.tolist()]

        rows["host"], rows["service"] = listed(np.array([flows.host, flows.service]), flows.named)
        wire_dst = np.where(flows.destination == flows.dst, NONE, flows.destination)
        addresses = np.array([flows.src, flows.dst, wire_dst])
        rows["src"], rows["dst"], rows["wire_dst"] = listed(addresses, flows.addressed)
        rows["sport"], rows["dport"], rows["uncertain"] = flows.sport, flows.dport, flows.uncertain
        rows["count"], rows["noise"] = routes.counts[:size], findings.noise[:size]
        rows["stalled"] = np.where(
            False if findings.stuck is None else findings.stuck[:size], 1, flows.stalled
        )
        rows["syn_retries"] = np.nan_to_num(flows.syn_retries).clip(max=2**31 - 1)

        walks = routes.walks.some(routes.walks.flows < size)
        rows["path_length"][walks.flows] = walks.lengths
        link = findings.link_of[:size]
        ends = [np.append(end, NONE)[link] for end in (routes.sources, routes.targets)]
        nodes = np.concatenate([*ends, walks.nodes[spans(walks.starts, walks.lengths)]])
        rows["sender"], rows["receiver"], paths = np.split(listed(nodes, devices), [size, 2 * size])

        _add_faults(rows, values, findings)
        return cls(evidence.epoch_start, evidence.epoch_end, values, rows, paths.astype(np.int32))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, places: Ints) -> Self:
        """Copy some rows, with only the values that they have."""
        lengths, rows = self.rows["path_length"].astype(np.int64), self.rows.take(places)
        paths = self.paths[spans((np.cumsum(lengths) - lengths)[places], lengths[places])]
        columns = _VALUES
        used, new = in_use(np.concatenate([*(rows[name] for name in columns), paths]))
        *renumbered, devices = np.split(new, len(rows) * np.arange(1, len(columns) + 1))
        for name, column in zip(columns, renumbered, strict=True):
            rows[name] = column
        values = list(map(self.values.__getitem__, used.tolist()))
        return replace(self, values=values, rows=rows, paths=devices.astype(np.int32))

    def lines(self) -> Iterator[tuple[str, bytes]]:
        """Yield each verdict's host and its JSON."""
        values, first = np.fromiter([*self.values, None], object), 0
        head = [repeat(each) for each in (VERSION, "verdict", self.epoch_start, self.epoch_end)]
        for start in range(0, len(self), _AT_A_TIME):
            rows = self.rows[start : start + _AT_A_TIME]
            text = {name: values[rows[name]].tolist() for name in _VALUES}
            ends = np.cumsum(rows["path_length"]).tolist()
            devices = values[self.paths[first : first + ends[-1]]].tolist()
            first += ends[-1]
            sport, dport = rows["sport"].tolist(), rows["dport"].tolist()
            links = zip(text["sender"], text["receiver"], strict=True)
            verdicts = map(
                Verdict,
                *head,
                text["host"],
                map(FiveTuple, text["src"], sport, text["dst"], dport),
                [sender and LinkEnds(sender, receiver) for sender, receiver in links],
                rows["noise"].tolist(),
                rows["count"].tolist(),
                [devices[at:end] or None for at, end in zip([0, *ends], ends, strict=False)],
                np.array(_REASONS, object)[rows["reason"]].tolist(),
                *(text["switch"], text["candidates"], rows["reverse"].tolist()),
                *(text["service"], text["wire_dst"], rows["uncertain"].tolist()),
                *(text["cause"], text["subject"]),
                np.array([False, True, None], object)[rows["stalled"]].tolist(),
                [max(syns, 0) or None for syns in rows["syn_retries"].tolist()],
            )
            yield from zip(text["host"], map(_encode, verdicts), strict=True)

    def encode(self) -> bytes:
        """Write a line of JSON with the epoch, the number of rows and the values, then arrays.

        The columns that release 76790c5 lacks come last, where it does not look.
        """
        header = orjson.dumps([self.epoch_start, self.epoch_end, len(self), self.values])
        first, later = (repack_fields(self.rows[list(t.names or ())]) for t in (_FIRST, _LATER))
        paths = self.paths.astype("<i4")
        return b"".join([header, b"\n", first.tobytes(), paths.tobytes(), later.tobytes()])

    @classmethod
    def decode(cls, stored: bytes) -> Self:
        header, _, arrays = stored.partition(b"\n")
        start, end, size, values = orjson.loads(header)
        first, rows = np.frombuffer(arrays, _FIRST, size), np.zeros(size, _ROW)
        paths = np.frombuffer(arrays, "<i4", int(first["path_length"].sum()), first.nbytes)
        later = np.frombuffer(arrays, _LATER, offset=first.nbytes + paths.nbytes)
        rows[list(_FIRST.names or ())] = first
        rows[list(_LATER.names or ())] = later if len(later) else NONE
        return cls(start, end, values, rows, paths)


def _add_faults(rows: NDArray[np.void], values: list[Any], findings: Findings) -> None:
    """Give each flow its reason and, where a fault explains it, that fault's cause and subject."""
    faults = [finding.fault for finding in findings.faults if finding.fault]
    fault_of = findings.fault_of[: len(rows)].copy()
    columns = ("sender", "receiver", "candidates", "switch", "cause", "subject")
    named = [_named(fault, links_of(fault)[:1]) for fault in faults]
    for number, (fault, finding) in enumerate(zip(faults, findings.faults, strict=True)):
        for way in finding.ways:  # a flow names the direction that it crossed
            assert way.fault
            fault_of[way.flows] = len(named)
            named.append(_named(fault, links_of(way.fault)))
        if not fault.subject.links and fault.subject.kind is not Kind.SWITCH:
            rows["sender"][fault_of == number] = rows["receiver"][fault_of == number] = NONE
    places = np.full((len(named) + 1, len(columns)), NONE)
    for number, each in enumerate(named):
        for column, value in enumerate(each):
            if value is not None:
                places[number, column] = len(values)
                values.append(value)
    rows["candidates"] = rows["switch"] = rows["cause"] = rows["subject"] = NONE
    for name, place in zip(columns, places[fault_of].T, strict=True):
        rows[name] = np.where(place == NONE, rows[name], place)

    explained = fault_of != NONE
    rows["reverse"] = explained & findings.reverse[: len(rows)]
    congested = np.array([*(each[-2] == "congestion" for each in named), False])[fault_of]
    spurious = False if findings.spurious is None else findings.spurious[: len(rows)]
    linked = findings.link_of[: len(rows)] != NONE
    reasons = [congested, explained, spurious, rows["noise"], linked]
    rows["reason"] = np.select(reasons, [0, 1, 2, 3, 1], _REASONS.index(None))


def _named(fault: Fault, link: list[Link]) -> list[Any]:
    """Give what the verdicts of a fault's flows say of it."""
    candidates = list(map(link_json, links_of(fault))) if fault.candidates else []
    switch = fault.subject.name if fault.subject.kind is Kind.SWITCH else None
    ends = link[0] if link else (None, None)
    return [*ends, candidates or None, switch, fault.cause, to_json(fault.subject)]
