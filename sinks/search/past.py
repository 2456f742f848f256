"""The history's part in a search: its matches, and the names and agents that Redis forgot."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Collection
from functools import cached_property

from sinks.history.folder import File
from sinks.history.reader import FILES_AT_ONCE, Reading
from sinks.history.rows import verdict_of
from sinks.history.tables import ADDRESS, DEVICE, SERVICE, VERDICTS, WORKLOAD
from sinks.names.spelling import parts_meant
from sinks.records import DAY, Json
from sinks.search.causes import LIKE_A_STALL, NOISE
from sinks.search.matches import Matches, order
from sinks.search.query import Query
from sinks.search.sql import Condition
from sinks.search.terms import Place, same_device, short_forms
from sinks.store.hosts import Agent, joined

PATIENCE = 20.0  # seconds, after which no older file is read
MAX_PATHS = 100_000  # of flows that met an incident, in one part of the files

_FROM = "FROM read_parquet($files) WHERE epoch_start BETWEEN $first AND $last"
# One row for all the verdicts that `Matches.add` cannot tell apart, and one for each epoch.
# Noise names any link at all, which would make a group of each.
_GROUPS = f"""
SELECT *, max(epoch_start) AS newest, count(*) AS flows FROM (
    SELECT epoch_start, reason, noise, cause, subject, switch, stalled,
        syn_retries > 0 AS retried, retransmissions >= {LIKE_A_STALL} AS many,
        CASE WHEN NOT harmless THEN link_from END AS link_from,
        CASE WHEN NOT harmless THEN link_to END AS link_to,
        CASE WHEN NOT harmless THEN candidates END AS candidates
    FROM (
        SELECT *, coalesce(subject IS NULL AND reason IN ('noise', 'spurious'), false) AS harmless
        {_FROM} AND {{condition}}
    )
)
GROUP BY GROUPING SETS ((epoch_start), (reason, noise, cause, subject, switch, stalled,
    retried, many, link_from, link_to, candidates))
"""


class Past:
    """The history, for one search of one range."""

    def __init__(self, reading: Reading, since: float | None, until: float | None) -> None:
        self.reading = reading
        # An epoch that overlaps the range may have started before it.
        self._range = max(0, (since or 0) - DAY), math.inf if until is None else until

    def _labels(self, kinds: tuple[str, ...], containing: str) -> set[str]:
        return self.reading.labels(*self._range, kinds, containing)

    def has_workload(self, text: str) -> bool:
        """Whether any stored verdict, of any time, has that name in Kubernetes."""
        labels = self.reading.labels
        return any(parts_meant(text, lambda part, word: labels(0, math.inf, [part], word)))

    def knows(self, place: Place) -> bool:
        """Whether any stored verdict, of any time, names such a device or service."""
        short = short_forms(place.name or "")[-1]
        labels = self.reading.labels(0, math.inf, (DEVICE, SERVICE), short)
        return any(map(place.is_called, labels))

    def has_an_end_at(self, address: str) -> bool:
        return address in self._labels((ADDRESS,), address)

    def names(self) -> set[str]:
        return self._labels((DEVICE, SERVICE, WORKLOAD, "namespace", "services"), "")

    @cached_property
    def _agents(self) -> dict[str, dict[str, list[Json]]]:
        """The spans of each agent, by its name without a domain and then by its name."""
        spans: dict[str, list[Json]] = defaultdict(list)
        for span in self.reading.spans(*self._range):
            spans[span["host"].casefold()].append(span)
        found: dict[str, dict[str, list[Json]]] = defaultdict(dict)
        for name, own in spans.items():
            found[short_forms(name)[-1]][name] = own
        return found

    def agents(self, name: str, in_redis: list[Agent]) -> list[Agent]:
        """Add earlier spans to the agents of that name. If Redis has none, give the history's."""
        stored = self._agents.get(short_forms(name)[-1], {})
        known = {agent.name.casefold(): agent for agent in in_redis}
        if not known:
            exact = [form for form in short_forms(name) if form in stored][:1]
            for each in exact or [each for each in stored if same_device(each, name)]:
                known[each] = Agent(
                    stored[each][0]["host"], 0, [], [], stored[each][0]["sees_syns"]
                )

        def with_spans(agent: Agent, rows: list[Json]) -> Agent:
            reporting = ([row["start"], row["end"]] for row in rows if not row["sending"])
            sending = ([row["start"], row["end"]] for row in rows if row["sending"])
            return agent._replace(
                spans=joined([*agent.spans, *reporting]),
                sending=joined([*agent.sending, *sending]),
                sees_syns=agent.sees_syns and all(row["sees_syns"] for row in rows),
            )

        merged = (with_spans(agent, stored.get(each, [])) for each, agent in known.items())
        return [agent for agent in merged if agent.spans]

    def add_matches(
        self,
        found: Matches,
        query: Query,
        epochs: Collection[int],
        limit: int,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """Add what matches in these epochs. DuckDB counts them all, and gives only the newest."""
        if not epochs:
            return
        search = _Search(self.reading, Condition(query, self._labels), epochs, clock)
        by_epoch = search.count(found)
        listed = [*found.listed, *search.newest(by_epoch, limit)]
        found.listed = sorted(listed, key=lambda v: (-v["epoch_start"], order(v)))[:limit]
        if found.reasons[NOISE] and not found.culprits:
            found.unexplained.update(search.paths_during_incidents(by_epoch))
        found.unread += search.unread()


class _Search:
    def __init__(
        self,
        reading: Reading,
        condition: Condition,
        epochs: Collection[int],
        clock: Callable[[], float],
    ) -> None:
        self._reading, self._condition, self._epochs = reading, condition, set(epochs)
        self._clock, self._deadline = clock, clock() + PATIENCE
        self._skipped: set[int] = set()  # files, by their starts

    def _files(self, epochs: Collection[int]) -> list[File]:
        starts = sorted(set(map(VERDICTS.file_start, epochs)), reverse=True)
        return [File(s, s + VERDICTS.span, self._reading.folder.file(VERDICTS, s)) for s in starts]

    def _scan(self, epochs: Collection[int], query: str, **parameters: object) -> list[Json]:
        """Run a query on the matches of these epochs, for as long as there is time."""
        files, rows = self._files(epochs), []
        condition = f"epoch_start IN (SELECT unnest($epochs)) AND {self._condition.sql}"
        for first in range(0, len(files), FILES_AT_ONCE):
            some = files[first : first + FILES_AT_ONCE]
            if first and self._clock() > self._deadline:
                self._skipped.update(file.start for file in files[first:])
                break
            own = [start for start in epochs if some[-1].start <= start < some[0].end]
            bounds = {"epochs": own, "first": min(own), "last": max(own)}
            given = self._condition.parameters | bounds | parameters
            rows += self._reading.scan(some, query.replace("{condition}", condition), **given)
        return rows

    def count(self, found: Matches) -> dict[int, int]:
        """Count the matches into `found`, and give how many each epoch has."""
        by_epoch = {}
        for row in self._scan(self._epochs, _GROUPS):
            if row["epoch_start"] is not None:
                by_epoch[row["epoch_start"]] = row["flows"]
            else:
                row["epoch_start"], row["syn_retries"] = row["newest"], int(bool(row["retried"]))
                row["retransmissions"] = LIKE_A_STALL * bool(row["many"])
                found.add(verdict_of(row), row["flows"])
        return by_epoch

    def newest(self, by_epoch: dict[int, int], limit: int) -> list[Json]:
        """Give all the matches of the newest epochs that have `limit` of them."""
        epochs, room = [], limit
        for start in sorted(by_epoch, reverse=True):
            if room > 0:
                epochs.append(start)
                room -= by_epoch[start]
        return list(map(verdict_of, self._scan(epochs, f"{_FROM} AND {{condition}}")))

    def paths_during_incidents(self, epochs: Collection[int]) -> set[tuple[int, tuple[str, ...]]]:
        """Give the epoch and the path of matches that may have crossed an incident's place."""
        incidents = self._reading.incidents(min(self._epochs), max(self._epochs))
        during = [e for e in epochs if any(i["start"] <= e < i["last_blamed"] for i in incidents)]
        links = (link for i in incidents for link in filter(None, [i["link"], *i["candidates"]]))
        devices = {link["from"] for link in links} | {i["switch"] for i in incidents if i["switch"]}
        query = f"""SELECT DISTINCT epoch_start, path {_FROM} AND {{condition}}
            AND coalesce(reason = 'noise', noise) AND list_has_any(path, $devices)
            LIMIT {MAX_PATHS}"""
        rows = self._scan(during if devices else (), query, devices=sorted(devices))
        return {(row["epoch_start"], tuple(row["path"])) for row in rows}

    def unread(self) -> list[int]:
        failed = (f.start for f in self._reading.unreadable if f.path.parent.name == VERDICTS.name)
        missed = self._skipped.union(failed)
        return [start for start in self._epochs if VERDICTS.file_start(start) in missed]
