"""What feeds the demo: the simulator, or the lab."""

import random
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import msgspec

from dropvote.demo.pipeline import Pipeline
from dropvote.endpoints import Endpoint
from dropvote.events import epoch_of
from dropvote.faults import Kind, Subject
from dropvote.lab import Lab, Load
from dropvote.lab.loss import Bottleneck, LinkLoss, dropping
from dropvote.lab.relay import loopback_port
from dropvote.lab.scenarios.playing import Play
from dropvote.lab.scenarios.recording import scenario_lab
from dropvote.lab.scenarios.site import Site
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.topology import save_topology

_SPARE_SECONDS = 120  # a source ends by itself this long after the demo should have ended it
_LOSSY_LINK = LinkLoss(("agg1", "tor2"), 0.01)
_SICK_HOST, _SICK_HOST_DROPS = "h13", 0.02
_HEALTHY_EPOCHS = 2  # before a scenario, so that dropvote knows what was there to lose


class Running(NamedTuple):
    truth: dict[str, Any]
    first_epoch: int  # the first that the faults lasted through
    check: Callable[[], None] = lambda: None  # keeps it going; raises UserError if it fails


def start_simulated(
    pipeline: Pipeline, listen: Endpoint, epochs: int, scenario: str, seed: int
) -> Running:
    simulation = Simulation(SCENARIOS[scenario], seed)
    topology_file = pipeline.directory / "topology.json"
    save_topology(simulation.topology, topology_file)
    pipeline.start_stages(topology_file, listen)
    first_epoch = epoch_of(time.time(), pipeline.epoch)
    length = ("--epoch", pipeline.epoch, "--epochs", epochs + _SPARE_SECONDS // pipeline.epoch)
    pipeline.start("feed", "--scenario", scenario, "--seed", seed, *length)
    return Running(simulation.truth.to_json(), first_epoch)


def start_lab(
    cleanup: ExitStack,
    pipeline: Pipeline,
    listen: Endpoint,
    epochs: int,
    faults: tuple[LinkLoss, ...],
    bottlenecks: tuple[Bottleneck, ...],
) -> Running:
    port = loopback_port(pipeline.broker)
    lab = cleanup.enter_context(Lab(pipeline.directory / "lab"))
    pipeline.start_stages(lab.topology_file, listen)
    lab.relay(port)
    lab.start_agents("--epoch", pipeline.epoch, broker_port=port)
    lab.start_traffic(Load(seconds=(epochs + 1) * pipeline.epoch + _SPARE_SECONDS))
    for link, rate in faults or (_LOSSY_LINK,):
        lab.set_loss(link, rate)
    for link, megabits in bottlenecks:
        lab.congest(link, megabits)
    truth = lab.truth()
    if not faults and not bottlenecks:
        cleanup.enter_context(dropping(lab.namespaces[_SICK_HOST], "input", share=_SICK_HOST_DROPS))
        truth["troubles"] = [_trouble("host-drops", "host_drops", Subject(Kind.HOST, _SICK_HOST))]
    return Running(truth, epoch_of(time.time(), pipeline.epoch) + pipeline.epoch, lab.check)


def start_play(
    cleanup: ExitStack, pipeline: Pipeline, listen: Endpoint, epochs: int, name: str, seed: int
) -> Running:
    """Play one of the lab's scenarios, from the start of the first epoch that is shown."""
    port, dice = loopback_port(pipeline.broker), random.Random(seed)
    lab = cleanup.enter_context(scenario_lab(pipeline.directory / "lab"))
    site = Site(lab, dice, (epochs + _HEALTHY_EPOCHS + 1) * pipeline.epoch + 2 * _SPARE_SECONDS)
    pipeline.start_stages(lab.topology_file, listen)
    lab.relay(port)
    site.start("--epoch", pipeline.epoch, broker_port=port)
    start = epoch_of(time.time(), pipeline.epoch) + (_HEALTHY_EPOCHS + 1) * pipeline.epoch
    play = Play(site, name, dice, start)

    def check() -> None:
        play.advance()
        lab.check()

    troubles = [
        _trouble(part.name, finding.causes[0], site.subject(finding.subjects[0]))
        for part in play.truth.parts
        for finding in part.scenario.must + part.scenario.may
    ]
    return Running(lab.truth() | {"troubles": troubles}, start, check)


def _trouble(kind: str, cause: str, subject: Subject) -> dict[str, Any]:
    """Give an entry of the truth, as the simulator does."""
    return {"kind": kind, "cause": cause, "subjects": [msgspec.to_builtins(subject)]}
