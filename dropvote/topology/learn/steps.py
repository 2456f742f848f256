"""The tier of each address, and the steps that traces take from one tier to the next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dropvote.arrays import NONE, Ints, Mask, distinct, ranks
from dropvote.topology.learn.traces import MOST_HOPS, Numbers, Traces

_TIERS = MOST_HOPS // 2 + 2
_SURE, _LONE = 10, 1  # the weight of a trace that has others to be compared with, and of the rest
_ENOUGH = 0.4  # of the votes. A trace that stops short votes too low, so the highest tier wins.


class Steps(NamedTuple):
    """Steps from a hop `near` to the next hop `far`, all at one place in their traces."""

    place: int  # of `far`, from 0
    tier: int  # of `far`
    is_up: bool
    is_v6: bool
    sender: Numbers
    before: Numbers  # the hop before `near`, or the sender
    near: Numbers  # NONE if it was silent
    far: Numbers


def find_tiers(traces: Traces) -> Ints:
    """Give each address its distance from the nearer end of its traces, or 0 if it is no hop."""
    lengths, weights = _true_lengths(traces)
    size = len(traces.addresses) + 1
    votes = np.zeros(size * _TIERS)
    for place, hops in enumerate(traces.hops.T):
        heard = hops != NONE
        choices = hops[heard] * np.int64(_TIERS) + np.minimum(place + 1, lengths[heard] - place)
        for weight in (_SURE, _LONE):
            # Each destination votes once, since one that is anycast has traces of all lengths.
            ballots = distinct((choices * size + traces.dst[heard] + 1)[weights[heard] == weight])
            votes += weight * np.bincount(ballots // size, minlength=len(votes))
    at_least = votes.reshape(size, _TIERS)[:, ::-1].cumsum(axis=1)[:, ::-1]
    tiers: Ints = (at_least[:, 1:] > _ENOUGH * at_least[:, :1]).sum(axis=1)
    tiers[traces.hops[:, 0]], tiers[NONE] = 1, 0
    return tiers


def _true_lengths(traces: Traces) -> tuple[Ints, Ints]:
    """Give the number of switches on each trace's whole path, and how sure that is.

    It is odd, and as many as on other paths to the destination from that sender or second hop.
    """
    lengths, weights = traces.lengths.astype(np.int64), np.full(len(traces), _LONE)
    for start in (traces.src, traces.hops[:, 1]):
        rows: Mask = (start != NONE) & (traces.dst != NONE)
        group = ranks(start[rows].astype(np.int64), traces.dst[rows].astype(np.int64))
        longest = np.zeros(len(group), np.int64)
        np.maximum.at(longest, group, traces.lengths[rows].astype(np.int64))
        lengths[rows] = np.maximum(lengths[rows], longest[group])
        weights[rows] = np.where(np.bincount(group)[group] > 1, _SURE, weights[rows])
    return lengths | 1, weights


def find_steps(traces: Traces, tiers: Ints) -> list[Steps]:
    """Give the steps down, from the lowest tier, and then the steps up."""
    return sorted(_steps(traces, tiers), key=lambda steps: (steps.is_up, steps.tier))


def _steps(traces: Traces, tiers: Ints) -> Iterator[Steps]:
    befores = [traces.src, *traces.hops.T]
    for place in range(1, int(traces.lengths.max(initial=0))):
        near, far = traces.hops[:, place - 1], traces.hops[:, place]
        near_tiers, far_tiers = tiers[near], tiers[far]
        for tier in range(place + 1, 0, -2):
            is_up = tier == place + 1
            fits = (near == NONE) | (near_tiers == (tier - 1 if is_up else tier + 1))
            for is_v6 in (False, True):
                if (rows := fits & (far_tiers == tier) & (traces.is_v6 == is_v6)).any():
                    columns = traces.src[rows], befores[place - 1][rows], near[rows], far[rows]
                    yield Steps(place, tier, is_up, is_v6, *columns)
