"""A seeded, flow-level simulator of a Clos fabric: its topology, its events and the truth."""

from dropvote.simulator.scenario import Congestion, Fault, Scenario, Traffic, Trouble, Where
from dropvote.simulator.scenarios import SCENARIOS
from dropvote.simulator.simulation import START, SimulatedEpoch, Simulation, Truth
from dropvote.topology.clos import Clos

__all__ = [
    "SCENARIOS",
    "START",
    "Clos",
    "Congestion",
    "Fault",
    "Scenario",
    "SimulatedEpoch",
    "Simulation",
    "Traffic",
    "Trouble",
    "Truth",
    "Where",
]
