"""The memory as a whole: what it adds to an epoch's blame, and its stored form."""

import io
import logging
import math
import zlib
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.hypotheses import Hypotheses, Suspect
from dropvote.analysis.blame.likelihood import STEADY, UNEVEN
from dropvote.analysis.blame.memory import history, keys, totals
from dropvote.analysis.blame.memory.connections import Connections
from dropvote.analysis.blame.memory.history import Record
from dropvote.analysis.blame.memory.totals import EXPECTED, LOST, Sums, Totals
from dropvote.analysis.blame.memory.weighing import weigh
from dropvote.analysis.blame.observations import Observations
from dropvote.analysis.findings import CONGESTION, Cause
from dropvote.arrays import NONE, Floats, Ints, Mask
from dropvote.evidence import Evidence
from dropvote.topology import Link

log = logging.getLogger(__name__)

VERSION = 2
MAX_RECORDS, _MAX_RECORD_BYTES = 500, 50_000
_MAX_STALLED = 1_000
_NOBODYS = -2  # owns the flows that count for no link


@dataclass
class Memory:
    end: int = 0  # of the last epoch in it
    totals: Totals = field(default_factory=Totals)
    connections: Connections = field(default_factory=Connections)
    records: list[Record] = field(default_factory=list)
    stalled: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))  # a flow, and when

    def encode(self) -> bytes:
        records = [tuple(vars(record).values()) for record in self.records[:MAX_RECORDS]]
        while len(orjson.dumps(records)) > _MAX_RECORD_BYTES:
            del records[len(records) * 3 // 4 :]
        arrays: list[NDArray[Any]] = [self.stalled, *self.totals, *self.connections]
        header = {"v": VERSION, "end": self.end, "records": records, "rows": list(map(len, arrays))}
        stored = b"".join([orjson.dumps(header), b"\n", *(array.tobytes() for array in arrays)])
        return stored + _checksum(stored)

    @classmethod
    def decode(cls, stored: bytes, evidence: Evidence) -> Self:
        """Give what still holds at an epoch. What cannot be read is dropped: it only helps."""
        if not stored:
            return cls()
        try:
            file = io.BytesIO(stored)
            header = orjson.loads(file.readline())
            if header["v"] != VERSION:
                raise ValueError(f"its format version is {header['v']!r}")
            if stored[-4:] != _checksum(stored[:-4]):
                raise ValueError("its checksum is wrong")
            empties: list[NDArray[Any]] = [cls().stalled, *Totals(), *Connections()]
            arrays: list[Any] = [
                np.frombuffer(file.read(_bytes(empty, rows)), empty.dtype).reshape(
                    rows, *empty.shape[1:]
                )
                for empty, rows in zip(empties, header["rows"], strict=True)
            ]
            records = [Record(*record) for record in header["records"]]
            links = 1 + len(Totals._fields)
            tables = Totals(*arrays[1:links]), Connections(*arrays[links:])
            memory = cls(header["end"], *tables, records, arrays[0])
        except (KeyError, TypeError, ValueError) as error:
            log.warning("The memory of earlier epochs cannot be read, and starts afresh: %s", error)
            return cls()
        now = evidence.epoch_start
        if now < memory.end:
            return cls()
        if now - memory.end > c.LONGEST_GAP:
            memory.totals, memory.connections = Totals(), Connections()
            for record in memory.records:
                record.clearing = 0.0
        memory.records = [
            record
            for record in memory.records
            if now - record.blamed_at < c.AWAITS_REPAIR
            and now - (record.repaired_at or now) < c.LISTS_REPAIR
        ]
        return memory

    def black_holes(self) -> set[Link]:
        open_ones = [r for r in self.records if r.black_hole and r.repaired_at is None]
        return {(record.source, record.target or "?") for record in open_ones}

    def recovering(self, evidence: Evidence) -> list[dict[str, Any]]:
        return [r.to_json() for r in self.records if r.blamed_at != evidence.epoch_end]

    def catching_up(self, seen: Observations, now: int) -> Mask:
        """Mark the flows that were stalled lately. What they send again was lost back then."""
        stalled = self.stalled[now - self.stalled[:, 1] < c.LONGEST_BACKOFF]
        lossy = np.flatnonzero(seen.lossy if len(stalled) else seen.stalled & seen.tells_spurious)
        flows = keys.of_flows(seen, lossy)
        marked = np.zeros(seen.routes.size, bool)
        marked[lossy] = np.isin(flows, stalled[:, 0])
        flows = flows[(seen.stalled & seen.tells_spurious)[lossy]]
        still = np.column_stack([flows, np.full(len(flows), now)])
        self.stalled = np.vstack([still, stalled[~np.isin(stalled[:, 0], flows)]])[:_MAX_STALLED]
        return marked

    def recall(
        self,
        evidence: Evidence,
        model: Hypotheses,
        faults: list[Suspect],
        aside: Mask,
        queued: Mask,
    ) -> list[Suspect]:
        """Add an epoch with its `faults`, and give the links that only memory blames."""
        epoch, routes = model.epoch, model.epoch.routes
        owner = np.where(aside, _NOBODYS, NONE)
        congested = [suspect for suspect in model.suspects if suspect.congested]
        for fault in sorted([*faults, *congested], key=lambda fault: fault.rate):
            owner[fault.flows] = _NOBODYS if fault.link == NONE or fault.congested else fault.link
        owner[aside] = _NOBODYS
        blamed = {suspect.link for suspect in (*faults, *congested)}

        needed = np.ones(routes.link_count)  # the share of the bar that each link must reach
        repaired = [np.empty(0, np.int64)]
        earlier: dict[int, float] = {}
        for record, links in zip(self.records, history.links_of(routes, self.records), strict=True):
            was_open = record.repaired_at is None
            history.observe(record, model, links, evidence.epoch_end)
            if record.target and record.repaired_at is None:
                earlier |= dict.fromkeys(links.tolist(), record.rate)
            if record.repaired_at is not None:
                repaired += [links] * was_open
            elif record.clearing > c.IN_DOUBT:
                needed[links] = np.inf
            elif record.target and record.blames >= c.ESTABLISHED and len(links):
                needed[links] /= 2
                flows = epoch.flows_over(links)
                owner[flows[owner[flows] == NONE]] = links[0]
        forget = np.concatenate(repaired)
        needed[forget] = np.inf

        length = evidence.epoch_end - evidence.epoch_start
        elapsed = (evidence.epoch_end - self.end) / length
        sums, self.connections = totals.add_epoch(
            self.totals, self.connections, model, owner, queued, elapsed
        )
        found: list[Suspect] = []
        strongest = np.zeros(routes.link_count)
        if len(self.totals.links):
            # Old losses blame no link that has stopped losing, or carrying anything.
            needed[(sums.ages < 2) | ~epoch.has_losses] = np.inf
            needed[[link for link in blamed if link != NONE]] = np.inf
            found, strongest = _faint_faults(model, sums, needed, owner)
        for suspect in found:
            _temper(suspect, earlier.get(suspect.link))
        self.totals = totals.kept(self.totals, sums, strongest, forget)
        self.end = evidence.epoch_end
        return found

    def note_blame(
        self, evidence: Evidence, found: list[Cause], suspects: list[Suspect | None]
    ) -> None:
        """Record this epoch's faults, ahead of the older ones."""
        older = {(record.source, record.target): record for record in self.records}
        records = {}
        for cause, suspect in zip(found, suspects, strict=True):
            if cause.reason == CONGESTION:
                continue
            rate = cause.drop_rate or (suspect.rate if suspect else 1.0)
            shape = UNEVEN if suspect and suspect.unevenness > c.UNEVEN_COST else STEADY
            names: list[tuple[str, str | None]] = [*cause.links] or [(cause.switch or "", None)]
            for name in names:
                record = older.pop(name, None)
                if not record or record.repaired_at is not None:
                    record = Record(*name, 0, rate, shape, False)
                record.note_blame(evidence.epoch_end, rate, shape, cause)
                records[name] = record
        self.records = [*records.values(), *older.values()]


def _temper(suspect: Suspect, earlier: float | None) -> None:
    """The totals cap what a flow adds, and so understate a rate that single epochs have shown."""
    if earlier and suspect.interval and earlier > suspect.rate:
        low, high = suspect.interval
        suspect.interval = low, min(earlier * high / suspect.rate, 1.0)
        suspect.rate = math.sqrt(suspect.rate * earlier)


def _checksum(stored: bytes) -> bytes:
    return zlib.crc32(stored).to_bytes(4)


def _bytes(like: NDArray[Any], rows: int) -> int:
    return rows * math.prod(like.shape[1:]) * like.itemsize


def _faint_faults(
    model: Hypotheses, sums: Sums, needed: Floats, owner: Ints
) -> tuple[list[Suspect], Floats]:
    """Take the likeliest link, remove its losses from those that share its flows, and so on."""
    epoch, layout = model.epoch, model.epoch.layout
    of_hosts = layout.from_host | layout.to_host
    evidence, variance = weigh(sums, of_hosts)
    found: list[Suspect] = []
    # Each link is another chance of a false alarm, and so is each span of epochs that is added up.
    peers = np.where(of_hosts, layout.host_links, layout.links - layout.host_links)
    looks = np.log(peers[:, None] / np.minimum.outer(sums.ages, c.HORIZONS)) + c.MEMORY_MARGIN
    bars = needed[:, None] * np.maximum(looks, c.LEAST_EVIDENCE)
    while (enough := evidence >= bars).any():
        link = int((evidence * enough).max(axis=1).argmax())
        horizon = int(enough[link].argmax())  # the shortest
        bars[link] = np.inf
        lost, expected, _, segments, _ = sums.sums[link, horizon]
        rate = (lost - expected) / max(segments, 1)
        doubt = np.exp(
            2 * np.hypot(np.sqrt(variance[link, horizon]) / (lost - expected), c.RATE_DOUBT)
        )
        low, rate, high = np.minimum([rate / doubt, rate, rate * doubt], 1).tolist()
        flows = epoch.flows_over([link])
        suspect = Suspect(float(evidence[link, horizon]), rate, flows, link, interval=(low, high))
        suspect.epochs = int(min(sums.ages[link], 2 * c.HORIZONS[horizon]))
        found.append(suspect)
        if len(flows := flows[owner[flows] == NONE]):
            entries = epoch.routes.by_flow.of_all(flows)
            shares = np.bincount(epoch.routes.link[entries], minlength=len(bars)) / len(flows)
            shares[link] = 0
            excess = np.maximum(sums.sums[link, :, LOST] - sums.sums[link, :, EXPECTED], 0)
            theirs = sums.sums[:, :, LOST] - sums.sums[:, :, EXPECTED]
            sums.sums[:, :, LOST] -= np.clip(theirs, 0, np.outer(shares, excess))
            evidence, variance = weigh(sums, of_hosts)
    return found, evidence.max(axis=1)
