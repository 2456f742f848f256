"""Hashes of links and connections, which stay the same from one epoch and topology to the next."""

from functools import lru_cache
from zlib import crc32

import numpy as np

from dropvote.analysis.blame.observations import Observations
from dropvote.analysis.paths.fabric import FabricArrays
from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import Floats, Ints


def of_links(routes: Routes) -> Ints:
    hashes = _node_hashes(routes)
    return (hashes[routes.sources] << 31) ^ hashes[routes.targets]


def of_flows(seen: Observations, flows: Ints) -> Ints:
    """Give a key of 32 bits for each of some flows."""
    if not len(flows):
        return flows
    hashes = np.append(_node_hashes(seen.routes), 0)
    ends = (hashes[seen.senders[flows]] << 31) ^ hashes[seen.receivers[flows]]
    return _mixed(ends + seen.ports[flows] * 0x9E3779B1)


def lots(keys: Ints) -> Floats:
    """Spread keys evenly between 0 and 1."""
    return _mixed(keys) / 2**32


def _mixed(keys: Ints) -> Ints:
    bits = keys.astype(np.uint64)
    bits = (bits ^ (bits >> 31)) * 0x9E3779B97F4A7C15
    return (bits >> 32).astype(np.int64)


@lru_cache(maxsize=2)
def _device_hashes(fabric: FabricArrays) -> Ints:
    return np.fromiter(map(crc32, map(str.encode, fabric.names)), np.int64)


def _node_hashes(routes: Routes) -> Ints:
    devices = _device_hashes(routes.fabric)
    unknown = [
        crc32(hop.address.encode()) if hop.address else int(devices[list(hop.fits)].sum()) % 2**32
        for hop in routes.unknown_hops
    ]
    return np.append(devices, np.array(unknown, np.int64))
