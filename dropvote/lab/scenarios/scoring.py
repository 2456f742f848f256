"""Compares the incidents that an operator would have got with what was done."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from dropvote.faults import Kind, Subject
from dropvote.lab.scenarios.playing import Played
from dropvote.lab.scenarios.replay import Json, Said
from dropvote.lab.scenarios.table import Finding


class Claim(NamedTuple):
    """What a fault or an incident says is wrong."""

    cause: str
    subjects: tuple[Subject, ...]  # several, where they are candidates

    @classmethod
    def of(cls, entry: Json) -> "Claim":
        subjects = entry.get("subjects") or entry.get("candidates") or [entry["subject"]]
        return cls(entry["cause"], msgspec.convert(subjects, tuple[Subject, ...]))

    def __str__(self) -> str:
        return f"{self.cause} on {' or '.join(map(str, self.subjects))}"

    def names(self, finding: Finding) -> bool:
        wanted = finding.subjects
        return any(
            _is(subject, text, finding.ports) for subject in self.subjects for text in wanted
        )

    def agrees_with(self, finding: Finding) -> bool:
        return self.cause in finding.causes and self.names(finding)

    def is_near(self, finding: Finding) -> bool:
        """Whether it sends an operator to the right cable or switch, if not in the right words."""
        wanted = [set(text.split()[::2]) for text in finding.subjects]
        named = [set(*subject.links[:1]) or {subject.name} for subject in self.subjects]
        touches = any(one <= other or other <= one for one in named for other in wanted)
        return touches or self.names(finding)


def _is(subject: Subject, text: str, ports: tuple[str, ...]) -> bool:
    if subject.kind is not Kind.LINK:
        return text in (subject.name, subject.kind)
    # Where the cables cannot be told apart, a link has the ports of all, or of none.
    named = subject.target_port or ","
    if ports and ("both" if "," in named else named) not in ports:
        return False
    arrow = "<->" if subject.both_ways else "->"
    return text in (f"{source} {arrow} {target}" for source, target in subject.links)


class _Course(NamedTuple):
    """How one incident went, from the start of an event to that of the next."""

    states: list[tuple[float, Json]]  # the end of each epoch since it opened, and how it stood then
    news: list[Json]  # those in which it opened, or changed its cause, subject or severity

    def claims(self) -> Iterator[Claim]:
        return (Claim.of(state) for _, state in self.states)

    @property
    def paged(self) -> bool:
        return any(state["severity"] == "critical" for _, state in self.states)

    def at(self, moment: float) -> Json:
        """Give its last state before then, or else its first."""
        return next((s for end, s in reversed(self.states) if end <= moment), self.states[0][1])


@dataclass
class Score:
    event: Played
    epochs: Sequence[Said]
    mistakes: list[str] = field(default_factory=list)
    false_pages: int = 0  # critical incidents on what is not at fault, or is not the network
    outages: int = 0
    missed: int = 0  # outages with no incident near them that is as severe as it should be
    delays: list[float] = field(default_factory=list)  # seconds to each right incident
    left_open: int = 0  # of those incidents, when the quiet time after the event was over


def score(events: Sequence[Played], said: Sequence[Said]) -> Iterator[Score]:
    """Hold each event to all that was said until the next, and the first to what came before."""
    bounds = [-math.inf, *(event.start for event in events[1:]), math.inf]
    before: list[Json] = []
    for event, since, until in zip(events, bounds, bounds[1:], strict=False):
        epochs = [each for each in said if since < each.ranking["epoch_end"] <= until]
        yield _score(event, epochs, list(_courses(before, epochs, event.start)))
        before = epochs[-1].incidents if epochs else before


def _courses(before: list[Json], epochs: Sequence[Said], start: float) -> Iterator[_Course]:
    """Leave out an earlier event's incident, unless it is blamed again."""
    last = {old["id"]: _gist(old) for old in before if old["status"] == "open"}
    earlier = set(last)
    courses: dict[str, _Course] = {}
    for ranking, incidents in epochs:
        for now in incidents:
            key, is_open = now["id"], now["status"] == "open"
            if key in courses or (is_open and (key not in earlier or now["last_blamed"] > start)):
                course = courses.setdefault(key, _Course([], []))
                course.states.append((ranking["epoch_end"], now))
                if is_open and last.get(key) != _gist(now):
                    course.news.append(now)
                last[key] = _gist(now)
    yield from courses.values()


def _gist(incident: Json) -> tuple[Claim, str]:
    return Claim.of(incident), incident["severity"]


def _score(event: Played, epochs: Sequence[Said], courses: list[_Course]) -> Score:
    result = Score(event, epochs)
    rows = [part.scenario for part in event.parts]
    outages = [finding for row in rows if row.outage for finding in row.must]

    def near(course: _Course, finding: Finding) -> bool:
        return any(claim.is_near(finding) for claim in course.claims())

    for course in courses:
        pages = (Claim.of(state) for state in course.news if state["severity"] == "critical")
        result.false_pages += any(not any(map(page.is_near, outages)) for page in pages)
    for finding in outages:
        if finding.alarm != "none":
            result.outages += 1
            loud = (c for c in courses if c.paged or finding.alarm != "critical")
            result.missed += not any(near(course, finding) for course in loud)

    for finding in (finding for row in rows for finding in row.must):
        own = next((c for c in courses if Claim.of(c.at(event.end)).names(finding)), None)
        if finding.alarm == "none":
            faults = (fault for ranking, _ in epochs for fault in ranking.get("faults", ()))
            if not any(Claim.of(fault).agrees_with(finding) for fault in faults):
                result.mistakes.append(f"no fault says {finding.cause} on {finding.subject}")
        elif own is None:
            result.mistakes.append(f"no incident on {finding.subject}")
        else:
            courses.remove(own)
            result.mistakes += _mistakes_of(own, finding, event)
            result.left_open += own.states[-1][1]["status"] == "open"
            result.delays.append(own.states[0][0] - event.start)
    for finding in (finding for row in rows for finding in row.may):
        allowed = (c for c in courses if Claim.of(c.at(event.end)).agrees_with(finding))
        if own := next((course for course in allowed if not course.paged), None):
            courses.remove(own)
    result.mistakes += [
        f"needless {'page' if course.paged else 'warning'}: {next(course.claims())}"
        for course in courses
    ]
    return result


def _mistakes_of(course: _Course, finding: Finding, event: Played) -> Iterator[str]:
    claim = Claim.of(course.at(event.end))
    if not claim.agrees_with(finding):
        yield f"wrong cause: {claim}"
    for told in map(Claim.of, course.news):
        if not told.is_near(finding):
            yield f"wrong for a time: {told}"
    if claim.agrees_with(finding) and not Claim.of(course.states[-1][1]).agrees_with(finding):
        yield f"wrong in the end: {Claim.of(course.states[-1][1])}"
    if finding.alarm == ("warning" if course.paged else "critical"):
        yield f"not {finding.alarm}: {claim}"
    if any(state["status"] != "open" for end, state in course.states if end <= event.end):
        yield f"ended while it lasted: {claim}"
