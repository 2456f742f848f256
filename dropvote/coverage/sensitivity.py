"""The least loss on a link that the blame would find.

A fault that drops the share p, where paths normally lose b, gives evidence of about

    (log(1 + p/b) - p / (p + b)) * sum over flows of  c * m / (c + m)

m is what a flow would lose, and c the most that one flow's losses count for: many flows that lose a
little prove more than one that loses much. One epoch's factors are fitted to the real analysis, so
that it finds about nine such faults in ten. Memory's are an estimate. `benchmarks/coverage.py`
measures both.
"""

import math
from collections.abc import Iterable

# The analysis's own constants. The sink has no NumPy, and so cannot import them.
LEAST_EVIDENCE = 6.0
MEMORY_MARGIN = 10.0
LONGEST_HORIZON = 128

_FLOW_COUNTS_FOR, _CONNECTION_COUNTS_FOR = 1.0, 5.0  # c in one epoch, and in memory
_SPARE_FLOWS = 6.0  # for bad luck, and since the busiest pair of hosts counts as the next
_EPOCH_FACTOR, _MEMORY_FACTOR = 3.0, 3.0  # times the analysis's bar
_EPOCH_FLOOR, _MEMORY_FLOOR = 5.0, 1.5  # times b: healthy links differ too
_STEPS = 8  # of a bisection, which leave an error of 7%

Flows = Iterable[tuple[float, float]]  # some sizes in segments, each with its flows an epoch


def least_loss(flows: Flows, background: float, links: int, epochs: int = 1) -> float | None:
    """Give the least share of packets lost that would show, or None if none would.

    `background` is what a path normally loses, and `links` the number that the fabric has.
    """
    sizes = list(flows)
    bar = _EPOCH_FACTOR * max(LEAST_EVIDENCE, math.log(links))
    rates = [_solve(sizes, background, _FLOW_COUNTS_FOR, bar, _EPOCH_FLOOR)]
    if (epochs := min(epochs, LONGEST_HORIZON)) > 1:
        bar = _MEMORY_FACTOR * (math.log(max(links / epochs, 1)) + MEMORY_MARGIN)
        lasting = [(size * epochs, count) for size, count in sizes]
        rates.append(_solve(lasting, background, _CONNECTION_COUNTS_FOR, bar, _MEMORY_FLOOR))
    return min(filter(None, rates), default=None)


def _solve(
    flows: list[tuple[float, float]], background: float, most: float, bar: float, floor: float
) -> float | None:
    def shows(rate: float) -> bool:
        total = rate + background
        witnesses = sum(most * count / (1 + most / (size * total)) for size, count in flows)
        return (witnesses - _SPARE_FLOWS) * (math.log(total / background) - rate / total) >= bar

    low, high = min(floor * background, 1.0), 1.0
    if not shows(high):
        return None
    for _ in range(_STEPS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if shows(middle) else (middle, high)
    return float(f"{high:.2g}")
