"""Operations on ragged and grouped arrays that NumPy lacks."""

from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

NONE = -1  # in place of an index
_SMALL = 1 << 16


def look_up(table: Mapping[Any, int], keys: Iterable[Any]) -> Ints:
    """Give each key's number, or NONE."""
    return np.fromiter(map(table.get, keys, repeat(NONE)), np.int64)


def order(values: Ints) -> Ints:
    """Do a stable argsort, faster than NumPy does for most integers."""
    if (values[1:] >= values[:-1]).all():
        return np.arange(len(values))
    if values.min() >= 0 and values.max() < _SMALL:
        return np.argsort(values.astype(np.uint16), kind="stable")  # which is a radix sort
    bits = len(values).bit_length()
    if np.abs(values).max(initial=0) >> (62 - bits):
        return np.argsort(values, kind="stable")
    # NumPy's sort is five times as fast as its argsort, so the indices go in the values' low bits.
    return np.sort((values << bits) | np.arange(len(values))) & ((1 << bits) - 1)


def numbered(values: Ints) -> tuple[Ints, Ints]:
    """Give the distinct values in order, and the index of each of `values` among them."""
    rising = order(values)
    ordered = values[rising]
    first = changes(ordered)
    places = np.empty_like(rising)
    places[rising] = np.cumsum(first) - 1
    return ordered[first], places


def in_use(places: NDArray[Any]) -> tuple[Ints, Ints]:
    """Do as `numbered` does, without a sort, for values that are indices into a list.

    NONE is not among the distinct values, and its index is NONE.
    """
    used = np.zeros(places.max(initial=NONE) + 2, bool)
    used[places] = True
    new = np.cumsum(used) - 1
    new[NONE] = NONE
    return np.flatnonzero(used[:-1]), new.take(places)


def ranks(*columns: Ints) -> Ints:
    """Give each row of some columns its rank among the distinct rows. No value may be negative."""
    keys, size = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        values = int(column.max(initial=0)) + 1
        if (size * values * len(keys)).bit_length() > 61:  # which `order` would sort slowly
            found, keys = numbered(keys)
            size = len(found)
        keys, size = keys * values + column, size * values
    return numbered(keys)[1]


def find(sorted_keys: Ints, keys: Ints) -> Ints:
    """Give each key's place in `sorted_keys`, or NONE."""
    if not len(sorted_keys):
        return np.full(len(keys), NONE)
    # In a large table, a search in order stays in the processor's cache.
    rising = order(keys) if len(sorted_keys) > _SMALL else np.arange(len(keys))
    places = np.empty_like(rising)
    places[rising] = np.minimum(np.searchsorted(sorted_keys, keys[rising]), len(sorted_keys) - 1)
    return np.where(sorted_keys[places] == keys, places, NONE)


def distinct(values: Ints) -> Ints:
    """Give each value once, in order. `np.unique` hashes integers, which is many times slower."""
    ordered = np.sort(values)
    return ordered[changes(ordered)]


def changes(ordered: NDArray[Any]) -> Mask:
    """Mark the first of each run of equal values."""
    first = np.ones(len(ordered), bool)
    first[1:] = ordered[1:] != ordered[:-1]
    return first


def spans(starts: Ints, lengths: Ints) -> Ints:
    """Concatenate `range(start, start + length)` for each start and length."""
    places = np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
    places += np.arange(len(places))
    return places


def sums(groups: Ints, values: Floats | Ints | Mask, size: int) -> Floats:
    """Add up `values` by group."""
    return np.bincount(groups, values, size).astype(np.float64, copy=False)


def best(groups: Ints, items: Ints, scores: Floats, size: int) -> Ints:
    """Give each group's item with the highest score, or NONE. Of equal ones, the lowest wins."""
    top = np.full(size, -np.inf)
    np.maximum.at(top, groups, scores)
    winners = scores == top[groups]
    unset = np.iinfo(np.int64).max
    chosen = np.full(size, unset)
    np.minimum.at(chosen, groups[winners], items[winners])
    return np.where(chosen == unset, NONE, chosen)


class Index:
    """Finds the places that hold a value, in an array of numbers below `size`."""

    def __init__(self, values: Ints, size: int) -> None:
        self._order = order(values)
        self.counts = np.bincount(values, minlength=size)
        self._starts = np.cumsum(self.counts) - self.counts

    def of(self, value: int) -> Ints:
        start = self._starts[value]
        return self._order[start : start + self.counts[value]]

    def of_all(self, values: Ints) -> Ints:
        return self._order[spans(self._starts[values], self.counts[values])]


class Runs:
    """An `Index` for values that are already sorted, made from how many there are of each."""

    def __init__(self, counts: Ints) -> None:
        self.counts, self.starts = counts, np.cumsum(counts) - counts

    def of(self, value: int) -> Ints:
        return np.arange(self.starts[value], self.starts[value] + self.counts[value])

    def of_all(self, values: Ints) -> Ints:
        return spans(self.starts[values], self.counts[values])
