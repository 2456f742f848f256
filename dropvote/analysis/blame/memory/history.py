"""The faults that were blamed lately, and whether traffic has since shown them to be repaired."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.hypotheses import Hypotheses
from dropvote.analysis.blame.likelihood import RATES
from dropvote.analysis.findings import BLACK_HOLE, Cause
from dropvote.analysis.paths.fabric import link_keys
from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import NONE, Ints, find


@dataclass
class Record:
    """A link, or with no `target` a switch."""

    source: str
    target: str | None
    blamed_at: int  # the end of the last epoch that blamed it
    rate: float  # a running mean of its drop rates
    shape: int
    black_hole: bool
    blames: int = 0
    clearing: float = 0.0  # a CUSUM of the evidence that it now drops nothing
    clean_segments: float = 0.0
    repaired_at: int | None = None

    def note_blame(self, now: int, rate: float, shape: int, cause: Cause) -> None:
        self.blamed_at, self.shape, self.blames = now, shape, self.blames + 1
        self.black_hole = cause.reason == BLACK_HOLE
        self.rate *= (rate / self.rate) ** (1 / min(self.blames, c.HORIZONS[0]))
        if cause.epochs == 1:  # this very epoch shows that it is not repaired
            self.clearing = self.clean_segments = 0.0

    def to_json(self) -> dict[str, Any]:
        name = {"from": self.source, "to": self.target} if self.target else {"name": self.source}
        repaired = self.repaired_at is not None
        return name | {"repaired": repaired, "clean_segments": round(self.clean_segments)}


def links_of(routes: Routes, records: list[Record]) -> list[Ints]:
    """Find each record's link among an epoch's, or all the links out of its switch."""
    nodes = {hop.address: n for n, hop in enumerate(routes.unknown_hops, routes.fabric.size)}
    found = []
    for record in records:
        source, target = (
            routes.fabric.numbers.get(name or "", nodes.get(name or "", NONE))
            for name in (record.source, record.target)
        )
        if record.target is None:
            found.append(np.flatnonzero(routes.sources == source))
        else:
            links = find(routes.keys, link_keys(np.array([source]), np.array([target])))
            found.append(links[(links != NONE) & (NONE not in (source, target))])
    return found


def observe(record: Record, model: Hypotheses, links: Ints, now: int) -> None:
    """Weigh the flows that were seen to cross against half the old rate. Silence weighs nothing."""
    if record.repaired_at is not None or not len(links):
        return
    curve, segments = model.as_seen(links, record.rate)
    against = -float(np.interp(np.log(record.rate / 2), np.log(RATES[1:]), curve[record.shape, 1:]))
    record.clearing = max(record.clearing + against, 0.0)
    record.clean_segments = (record.clean_segments + segments) * (record.clearing > 0)
    if record.clearing >= c.REPAIRED:
        record.repaired_at = now
