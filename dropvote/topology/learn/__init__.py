"""Drawing a fabric from the agents' traces.

In order: `traces` collects them, `hosts` takes out the hops inside hosts, `steps` finds each
address's tier, `racks` groups the hosts, and `ports` joins the addresses of one switch. `survey`
runs those. Then `switches` and `cables` choose what to list, `drawing` names it, `doubts` says
what is left open, and `extending` compares it with a given file.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from dropvote.errors import UserError
from dropvote.events import Event
from dropvote.topology.checks import Finding
from dropvote.topology.graph import Topology
from dropvote.topology.learn.doubts import doubts
from dropvote.topology.learn.drawing import Drawing
from dropvote.topology.learn.extending import Extension
from dropvote.topology.learn.survey import Survey
from dropvote.topology.learn.switches import Switches
from dropvote.topology.learn.traces import Network, gather

__all__ = ["Learned", "learn_topology"]

Resolver = Callable[[Collection[str]], Mapping[str, str]]


class Learned(NamedTuple):
    topology: Topology
    doubts: list[Finding]  # what the traces leave open
    differences: list[Finding]  # from the given topology
    paths: int  # that it rests on


def learn_topology(
    events: Iterable[Event],
    given: Topology | None = None,
    *,
    within: Sequence[Network] = (),
    resolver: Resolver | None = None,
) -> Learned:
    """Draw the fabric, or extend `given`. Raises UserError if no trace shows a switch.

    `within` limits it to flows towards some networks. `resolver` names the devices of addresses.
    """
    traces = gather(events, within)
    if not traces.lengths.any():
        reasons = "".join(f" {n:,} {reason}." for reason, n in traces.left_out.items())
        raise UserError(
            f"No trace in the events shows a switch.{reasons} Agents trace some flows in every "
            "epoch unless --samples is 0, and `dropvote doctor` says whether routers answer."
        )
    survey = Survey(traces, _switch_owners(given) if given else {})
    names = _look_up(survey, resolver) if resolver else {}
    survey.join_namesakes(names)
    switches = Switches(survey)
    drawing = Drawing(survey, switches, names)
    open_points = list(doubts(survey, switches, drawing))
    if not given:
        return Learned(drawing.topology, open_points, [], len(survey.traces))
    assumed = {(drawing.names[a], drawing.names[b]) for a, b in drawing.cables.assumed}
    extension = Extension(given, drawing.topology, assumed)
    return Learned(extension.topology, open_points, [*extension.differences()], len(survey.traces))


def _switch_owners(given: Topology) -> dict[str, str]:
    return {
        address: owners[0]
        for address, owners in given.owners.items()
        if len(owners) == 1 and not given.is_host(owners[0])
    }


def _look_up(survey: Survey, resolver: Resolver) -> dict[int, str]:
    """Name the hops. A name that is found in several tiers is a wildcard's, and no device's."""
    numbers = {survey.addresses[n]: n for n in survey.tiers if survey.addresses[n]}
    names = {numbers[address]: name for address, name in resolver(numbers).items()}
    tiers: dict[str, set[int]] = {}
    for number, name in names.items():
        tiers.setdefault(name, set()).add(survey.tiers[number])
    return {number: name for number, name in names.items() if len(tiers[name]) == 1}
