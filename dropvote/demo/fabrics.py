"""What feeds the demo: the simulator, or the lab."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

from dropvote.demo.pipeline import Pipeline
from dropvote.endpoints import Endpoint
from dropvote.events import epoch_of
from dropvote.lab import Lab, Load
from dropvote.lab.loss import Bottleneck, LinkLoss
from dropvote.lab.relay import loopback_port
from dropvote.simulator import SCENARIOS, Simulation
from dropvote.topology import save_topology

_SPARE_SECONDS = 120  # a source ends by itself this long after the demo should have ended it


class Running(NamedTuple):
    truth: dict[str, Any]
    first_epoch: int  # the first that the faults lasted through
    check: Callable[[], None] = lambda: None  # raises UserError once the fabric has failed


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
    for link, rate in faults:
        lab.set_loss(link, rate)
    for link, megabits in bottlenecks:
        lab.congest(link, megabits)
    return Running(lab.truth(), epoch_of(time.time(), pipeline.epoch) + pipeline.epoch, lab.check)
