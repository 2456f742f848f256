"""The fabric's devices and cables, and the files that describe them."""

from dropvote.topology.files import (
    load_topology,
    save_topology,
    topology_from_json,
    topology_to_json,
)
from dropvote.topology.graph import HOST, SWITCH, Cable, Device, Link, Topology

__all__ = [
    "HOST",
    "SWITCH",
    "Cable",
    "Device",
    "Link",
    "Topology",
    "load_topology",
    "save_topology",
    "topology_from_json",
    "topology_to_json",
]
