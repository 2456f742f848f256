"""All that is known of an epoch."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dropvote.arrays import order
from dropvote.evidence.table import Kind, Table


@dataclass(eq=False)
class Evidence:
    epoch_start: int
    epoch_end: int
    table: Table = field(default_factory=Table.blank)  # as joining.py leaves it
    refused_events: int = 0  # past a limit on one host
    late_events: int = 0
    rejected_events: int = 0
    skewed_hosts: list[str] = field(default_factory=list)
    skewed_events: int = 0

    @classmethod
    def merged(cls, shares: Sequence["Evidence"], links: bool) -> "Evidence":
        """Put together parts of one epoch that have no host in common.

        With `links`, the links that were looked up in each part are kept.
        """
        table = Table.joined([share.table for share in shares])
        table.links = table.links if links else table.links[:0]
        table = table.take(order(table.kind.astype(np.int64) * len(table.names) + table.host))
        return cls(shares[0].epoch_start, shares[0].epoch_end, table)

    @cached_property
    def flows(self) -> Table:
        """The flows that retransmitted. Only these vote."""
        return self._rows(Kind.REPORT, Kind.REPORT)

    @cached_property
    def samples(self) -> Table:
        return self._rows(Kind.SAMPLE, Kind.SAMPLE)

    @cached_property
    def flows_and_samples(self) -> Table:
        return self._rows(Kind.REPORT, Kind.SAMPLE)

    @cached_property
    def slow_flows(self) -> Table:
        return self._rows(Kind.SLOW_PATH, Kind.SLOW_PATH)

    @cached_property
    def heard(self) -> Table:
        """A row for each host, with the `count` of its heartbeats and their `segments`."""
        return self._rows(Kind.HEARTBEAT, Kind.HEARTBEAT)

    @property
    def hosts(self) -> dict[str, int | None]:
        """Each host that was heard, and the segments that its heartbeats give."""
        return {row.host: row.segments for row in self.heard}

    @property
    def heartbeat_hosts(self) -> int:
        return int(np.count_nonzero(self.heard.count))

    def _rows(self, first: Kind, last: Kind) -> Table:
        return self.table.between(*np.searchsorted(self.table.kind, [first, last + 1]).tolist())
