"""Whether dropvote names each outage of a scenario, alerts once for it, and for nothing else."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from dropvote.evaluation.playing import Player, Said
from dropvote.faults import CAUSES, NETWORK, Alarm, Fault, Kind, Subject
from dropvote.incidents import CRITICAL, OPEN, Incident, Policy
from dropvote.incidents.causes import title_of
from dropvote.simulator import Scenario, Simulation, Trouble
from dropvote.simulator.flows import EPOCH
from dropvote.simulator.troubles.kinds import Effect
from dropvote.simulator.troubles.schedule import AFTERMATH, Happening

_EPOCHS = 12  # of a run in which nothing ends
_TO_CLOSE = 9  # the epochs that an incident gets after its trouble's end, for TCP's last retries
_UNSEEN_BY_OLDER_AGENTS = ("host-drops", "tor-filters-syns")


class Thing(NamedTuple):
    """One thing that is wrong, which any of `names` names."""

    happening: Happening
    names: tuple[Subject, ...]

    @property
    def cause(self) -> str:
        return self.happening.effect.cause or ""

    @property
    def severity(self) -> str | None:
        """Give that of the incident which it should open, if it should."""
        alarm = CAUSES[self.cause].alarms[self.names[0].kind]
        if alarm is Alarm.BY_RATE:
            heavy = self.happening.trouble.rate >= Policy().critical_drop_rate
            alarm = Alarm.CRITICAL if heavy else Alarm.WARNING
        return None if alarm is Alarm.NONE else alarm.value

    def is_felt_in(self, number: int) -> bool:
        return self.happening.start < (number + 1) * EPOCH < self.happening.end + AFTERMATH + EPOCH

    def is_placed_by(self, fault: Fault) -> bool:
        return any(self._is(name, said) for name in self.names for said in fault.subjects)

    def is_named_by(self, fault: Fault) -> bool:
        return fault.cause in (self.cause, *self.happening.effect.also) and self.is_placed_by(fault)

    def _is(self, name: Subject, said: Subject) -> bool:
        if name.kind is not said.kind:
            return False
        if name.kind is not Kind.LINK:
            return name.kind is Kind.OUTSIDE or name.name == said.name
        if self.cause == "loss":
            return set(name.links) <= set(said.links)
        return not set(name.links).isdisjoint(said.links)

    def __str__(self) -> str:
        return f"{self.cause} {self.names[0]}"


@dataclass
class Judgement:
    expected: list[str]
    faults: list[str]  # each that was said, with its epochs
    incidents: list[str]
    problems: list[str]  # none if it is right


def can_be_told(scenario: Scenario) -> bool:
    """Tell whether its agents report anything that shows its troubles for what they are."""
    kinds = {trouble.kind for trouble in scenario.troubles}
    return scenario.tells_causes or kinds.isdisjoint(_UNSEEN_BY_OLDER_AGENTS)


def judge(simulation: Simulation, epochs: int | None = None) -> Judgement:
    """Play a scenario, by default for long enough that its incidents open and close."""
    ends = [each.end for each in simulation.schedule.single if math.isfinite(each.end)]
    epochs = epochs or max([_EPOCHS, *(int(end / EPOCH) + _TO_CLOSE for end in ends)])
    return compare(simulation, list(Player(simulation).play(epochs)))


def compare(simulation: Simulation, said: list[Said]) -> Judgement:
    """Compare what was said of the first epochs with what happened in them.

    Of agents that do not tell causes less is asked: a page at the right place for what should
    page, and no other incident on the network.
    """
    epochs = len(said)
    happenings = [*_failed_links(simulation), *simulation.schedule.between(0, epochs * EPOCH)]
    things = [Thing(each, names) for each in happenings for names in each.effect.things]
    histories: dict[str, list[tuple[int, Incident]]] = defaultdict(list)
    for epoch in said:
        for incident in epoch.changed:
            histories[incident.id].append((epoch.number, incident))

    strict, problems = simulation.scenario.tells_causes, []
    unexplained = dict(histories)
    for thing in things:
        own = [
            history
            for history in histories.values()
            if thing.is_felt_in(history[0][0]) and thing.is_placed_by(history[-1][1].fault)
        ]
        for history in own:
            unexplained.pop(history[0][1].id, None)
        problems += [f"{thing}: {p}" for p in _of_incidents(thing, own, epochs, strict)]
        if strict and not thing.happening.trouble.every:
            problems += [f"{thing}: {p}" for p in _of_faults(thing, said)]
    problems += [
        f"false incident: {_story(history)}"
        for history in unexplained.values()
        if strict or any(_is_on_the_network(incident.fault) for _, incident in history)
    ]
    return Judgement(
        [
            f"{t} from {t.happening.start / EPOCH:.1f}: {t.severity or 'no incident'}"
            for t in things
        ],
        _faults_said(said),
        [_story(history) for history in histories.values()],
        problems,
    )


def _failed_links(simulation: Simulation) -> Iterator[Happening]:
    """Give the faults that last through every epoch, as if they were troubles."""
    for link, rate in simulation.truth.links.items():
        effect = Effect("black_hole" if rate == 1 else "loss", ((Subject.link(*link),),))
        yield Happening(Trouble("link-drops", rate), effect, 0, math.inf)


def _of_incidents(
    thing: Thing, histories: list[list[tuple[int, Incident]]], epochs: int, strict: bool
) -> Iterator[str]:
    happening, versions = thing.happening, [each for history in histories for each in history]
    if thing.severity != CRITICAL and any(each.severity == CRITICAL for _, each in versions):
        yield "it paged"
    if thing.names[0].kind not in NETWORK and any(_is_on_the_network(i.fault) for _, i in versions):
        yield "it was taken for the network"
    if happening.trouble.every or not (strict or thing.severity == CRITICAL):
        return
    notices = {history[0][1].storm or history[0][1].id for history in histories}
    if len(notices) != bool(thing.severity):
        yield f"{len(notices)} notifications"
    if not histories or not thing.severity:
        return
    last = [history[-1][1] for history in histories]
    if strict and not all(thing.is_named_by(each.fault) for each in last):
        yield "its incident has another cause"
    if thing.severity == CRITICAL and all(each.severity != CRITICAL for _, each in versions):
        yield "it did not page"
    if any(
        each.status != OPEN and not each.joined and (number + 1) * EPOCH < happening.end
        for number, each in versions
    ):
        yield "its incident ended while it lasted"
    if happening.end / EPOCH + _TO_CLOSE - 1 <= epochs and any(i.status == OPEN for i in last):
        yield "its incident is still open"


def _of_faults(thing: Thing, said: list[Said]) -> Iterator[str]:
    """It must be among the faults of most of the epochs that it lasts through."""
    happening = thing.happening
    during = [s for s in said if happening.start <= s.number * EPOCH <= happening.end - EPOCH]
    named = sum(any(map(thing.is_named_by, epoch.faults)) for epoch in during)
    needed = 1 if happening.trouble.period or not thing.severity else len(during) / 2
    if during and named < needed:
        yield f"it is a fault in {named} of {len(during)} epochs"


def _is_on_the_network(fault: Fault) -> bool:
    return fault.subject.kind in NETWORK


def _faults_said(said: list[Said]) -> list[str]:
    """List them, but for congestion on the ports that had some."""
    epochs: dict[str, list[int]] = defaultdict(list)
    for epoch in said:
        for fault in epoch.faults:
            links = (link for subject in fault.subjects for link in subject.links)
            if fault.cause != "congestion" or epoch.congested.isdisjoint(links):
                epochs[f"{fault.cause} {title_of(fault)}"].append(epoch.number)
    ordered = sorted(epochs.items(), key=lambda entry: -len(entry[1]))
    return [f"{name} in {','.join(map(str, numbers))}" for name, numbers in ordered]


def _story(history: list[tuple[int, Incident]]) -> str:
    def told(incident: Incident) -> str:
        if incident.status == OPEN:
            return f"{incident.severity} {incident.cause} {incident.title}"
        return "joined" if incident.joined else incident.resolution or incident.status

    return ", then ".join(f"{told(incident)} at {number}" for number, incident in history)
