"""One verdict for each retransmitting flow: as arrays, and as the JSON that is published."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, Self

import numpy as np
import orjson
from msgspec import Struct, field, json
from numpy.typing import NDArray

from dropvote.analysis.findings import CONGESTION, Findings
from dropvote.analysis.ranking import MAX_CANDIDATES, VERSION, Json, link_json
from dropvote.arrays import NONE, Ints, in_use, spans
from dropvote.evidence import Evidence

_REASONS = (CONGESTION, "fault", "spurious", "noise", None)
_TEXTS = ("host", "service", "src", "dst", "wire_dst", "sender", "receiver", "switch")
_ROW = np.dtype(
    [
        *((name, "<i4") for name in (*_TEXTS, "candidates", "path_length")),
        *(("sport", "<u2"), ("dport", "<u2"), ("count", "<i8"), ("reason", "i1")),
        *((name, "?") for name in ("noise", "reverse", "uncertain")),
    ]
)
_AT_A_TIME = 500  # rows that become objects while the processor has them at hand
_encode = json.Encoder().encode


class _Flow(Struct, gc=False):
    src: str
    sport: int
    dst: str
    dport: int


class _Link(Struct, gc=False):
    sender: str = field(name="from")
    receiver: str = field(name="to")


class _Verdict(Struct, omit_defaults=True, gc=False):
    v: int
    type: str
    epoch_start: int
    epoch_end: int
    host: str
    flow: _Flow
    link: _Link | None
    noise: bool
    retransmissions: int
    path: list[str | None] | None
    reason: str | None = None
    switch: str | None = None
    candidates: list[Json] | None = None
    reverse: bool = False
    service: str | None = None
    wire_dst: str | None = None
    uncertain: bool = False


@dataclass(eq=False)
class Verdicts:
    """A row for each flow, in order of host and flow."""

    epoch_start: int
    epoch_end: int
    values: list[Any]  # texts and lists of candidates, which the arrays give by place, or NONE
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
        columns = (*_TEXTS, "candidates")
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
            text = {name: values[rows[name]].tolist() for name in (*_TEXTS, "candidates")}
            ends = np.cumsum(rows["path_length"]).tolist()
            devices = values[self.paths[first : first + ends[-1]]].tolist()
            first += ends[-1]
            sport, dport = rows["sport"].tolist(), rows["dport"].tolist()
            links = zip(text["sender"], text["receiver"], strict=True)
            verdicts = map(
                _Verdict,
                *head,
                text["host"],
                map(_Flow, text["src"], sport, text["dst"], dport),
                [sender and _Link(sender, receiver) for sender, receiver in links],
                rows["noise"].tolist(),
                rows["count"].tolist(),
                [devices[at:end] or None for at, end in zip([0, *ends], ends, strict=False)],
                np.array(_REASONS, object)[rows["reason"]].tolist(),
                *(text["switch"], text["candidates"], rows["reverse"].tolist()),
                *(text["service"], text["wire_dst"], rows["uncertain"].tolist()),
            )
            yield from zip(text["host"], map(_encode, verdicts), strict=True)

    def encode(self) -> bytes:
        """Write a line of JSON with the epoch, the number of rows and the values, then arrays."""
        header = orjson.dumps([self.epoch_start, self.epoch_end, len(self), self.values])
        return b"".join([header, b"\n", self.rows.tobytes(), self.paths.astype("<i4").tobytes()])

    @classmethod
    def decode(cls, stored: bytes) -> Self:
        header, _, arrays = stored.partition(b"\n")
        start, end, size, values = orjson.loads(header)
        rows = np.frombuffer(arrays, _ROW, size)
        return cls(start, end, values, rows, np.frombuffer(arrays, "<i4", offset=rows.nbytes))


def _add_faults(rows: NDArray[np.void], values: list[Any], findings: Findings) -> None:
    """Give each flow its reason and, where a fault explains it, that fault's link or switch."""
    faults, fault_of = findings.faults, findings.fault_of[: len(rows)]
    columns = ("sender", "receiver", "candidates", "switch")
    places = np.full((len(faults) + 1, len(columns)), NONE)
    for number, fault in enumerate(faults):
        links = fault.links[:MAX_CANDIDATES] if fault.switch is None else []
        candidates = list(map(link_json, links)) if len(links) > 1 else None
        ends = links[0] if links else (None, None)
        for column, value in enumerate([*ends, candidates, fault.switch]):
            if value is not None:
                places[number, column] = len(values)
                values.append(value)
    rows["candidates"] = rows["switch"] = NONE
    for name, place in zip(columns, places[fault_of].T, strict=True):
        rows[name] = np.where(place == NONE, rows[name], place)

    explained = fault_of != NONE
    rows["reverse"] = explained & findings.reverse[: len(rows)]
    congested = np.array([*(fault.reason == CONGESTION for fault in faults), False])[fault_of]
    spurious = False if findings.spurious is None else findings.spurious[: len(rows)]
    linked = findings.link_of[: len(rows)] != NONE
    reasons = [congested, explained, spurious, rows["noise"], linked]
    rows["reason"] = np.select(reasons, [0, 1, 2, 3, 1], _REASONS.index(None))
