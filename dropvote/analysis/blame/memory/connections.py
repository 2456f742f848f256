"""What each connection is expected to lose, given its past, and how much its losses tell.

A connection loses at the fleet's rate times a lasting factor of its own, with a gamma prior of mean
1 and shape a = 1 / PERSISTENCE. Once it has lost K where D were due at the fleet's rate, its factor
is expected to be (a + K) / (a + D). What it then loses beyond expectation is news. That is
uncorrelated with its earlier news, so it can be added up however long the connection lasts.

A fault adds the same rate to every connection. The score for it weights a connection's news by

    a / (a + D)      the share of a fault that its factor has not absorbed, had the fault always
                     been there. An old connection is also a baseline for a fault that began within
                     the horizon, so this falls no lower than its rate's DRIFT requires
    1 / factor       since a fault stands out less among more losses. It is squared above 1, since
                     real factors have a heavier tail than the prior's
    1 / dispersion   the variance of its news over a Poisson's: from the doubt about its factor,
                     and from knowing its traffic only by samples
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dropvote.analysis.blame import constants as c
from dropvote.arrays import NONE, Floats, Ints, Mask, find, order

_MOST = 60_000  # that 16 bits hold


class Connections(NamedTuple):
    """The connections that were seen lately, in order of their keys."""

    keys: NDArray[np.uint32] = np.zeros(0, np.uint32)
    # K, D and its weighted news at the middle horizon, as last seen, and the epochs since then.
    pasts: NDArray[np.float16] = np.zeros((0, 3), np.float16)
    idle: NDArray[np.uint8] = np.zeros(0, np.uint8)
    # One number: how likely a connection that is not here was crowded out, and is not new.
    crowding: Floats = np.zeros(1)


class Sightings(NamedTuple):
    """An epoch's flows. Losses are `due` at the fleet's rate."""

    keys: Ints
    lost: Floats
    due: Floats  # of its own segments
    due_in_all: Floats  # and of those that it stands for, as a sample
    due_unseen: Floats  # of those that it would stand for, were it one
    queued: Mask  # its losses say nothing of its own rate
    blamed: Mask  # it crosses a known fault, which must not come to pass for its own rate


class News(NamedTuple):
    """For each flow. `weights` and `shown` have a row for each horizon."""

    lost: Floats  # as far as it counts
    expected: Floats
    variance: Floats
    weights: Floats
    shown: Floats  # the share of a fault's losses that is news


def follow(
    known: Connections, flows: Sightings, elapsed: float, age: int
) -> tuple[News, Connections]:
    """Weigh an epoch's flows and learn from them, `elapsed` epochs after the last of `age`."""
    shape, due, (_, middle, longest) = 1 / c.PERSISTENCE, flows.due, c.HORIZONS
    idle = known.idle + np.float64(elapsed)
    faded = known.pasts.T * np.exp(-idle / [[longest], [longest], [middle]])
    places = find(known.keys.astype(np.int64), flows.keys)
    lost_before, due_before, recent = np.pad(faded, [(0, 0), (0, 1)]).take(places, axis=1)
    own = (shape + lost_before) / (shape + due_before)
    factor, learned = np.where(flows.blamed, 1, own), due_before * ~flows.blamed

    # A connection whose past is not taken off is weighted as if it had been there all along.
    missed = np.where(flows.blamed, 1, known.crowding * (places == NONE)) * due * min(age, longest)
    within = np.outer(c.HORIZONS, due)
    lasting = np.minimum(learned / shape, c.DRIFT * within) + np.minimum(missed, within) / shape
    doubt = 1 + due / (shape + learned)
    dispersion = doubt + factor * flows.due_unseen
    weights = 1 / (factor * np.maximum(own, 1) * dispersion) / (1 + lasting)
    shown = 1 - np.minimum(learned, within) / (shape + learned)

    usual, expected = factor * due, factor * flows.due_in_all
    lost = np.minimum(flows.lost, usual + 1 + c.MOST_DEVIATIONS * np.sqrt(usual * doubt))
    counted = np.minimum(lost, expected + np.maximum(c.MOST_FROM_A_FLOW - recent, 0) / weights[1])
    news = News(counted, expected, expected * (dispersion + missed / shape), weights, shown)

    teaches = ~(flows.queued | flows.blamed)
    pasts = [
        lost_before + teaches * lost,
        due_before + teaches * flows.due_in_all,
        np.maximum(recent + ~flows.queued * weights[1] * (counted - expected), 0),
    ]
    absent = np.ones(len(idle) + 1, bool)
    absent[places] = False
    rest = np.flatnonzero(absent[:-1])
    return news, _kept(
        np.append(flows.keys, known.keys[rest]),
        np.hstack([pasts, known.pasts[rest].T]),
        np.append(np.zeros(len(due)), idle[rest]),
    )


def _kept(keys: Ints, pasts: Floats, idle: Floats) -> Connections:
    """Keep those that were seen last, and above all those that lose more than is due."""
    places, crowding = np.arange(len(keys)), 0.0
    if len(keys) > c.MAX_CONNECTIONS:
        lost, due = pasts[:2] + 1 / c.PERSISTENCE
        claims = np.maximum(lost / due, 1) * np.exp(-idle / c.IDLE_EPOCHS)
        least = np.sort(claims)[-c.MAX_CONNECTIONS]
        places = np.append(np.flatnonzero(claims > least), np.flatnonzero(claims == least))
        places, crowding = places[: c.MAX_CONNECTIONS], min(least, 1.0)
    places = places[order(keys[places])]
    pasts = pasts[:, places]
    pasts[:2] /= np.maximum(pasts[:2].max(axis=0) / _MOST, 1)
    return Connections(
        keys[places].astype(np.uint32),
        pasts.T.astype(np.float16),
        np.minimum(idle[places].round(), 255).astype(np.uint8),
        np.array([crowding]),
    )
