"""The methods that the default one is measured against: Algorithm 1 and the paper's baselines."""

import heapq
from typing import Any

import numpy as np

from dropvote.analysis.findings import Finding, Findings, fault
from dropvote.analysis.paper.votes import comparable
from dropvote.analysis.paths.routes import Routes
from dropvote.arrays import NONE, Floats, Index, Ints, Mask, best, numbered, sums
from dropvote.faults import Subject


def by_vote(routes: Routes, votes: Floats, taken: list[int]) -> Findings:
    """Blame what Algorithm 1 took, and put each flow down to the most voted link on its path."""
    return _findings(routes, taken, comparable(votes))


def by_greedy_cover(routes: Routes) -> Findings:
    chosen = _greedy_cover(routes)
    return _findings(routes, chosen, _in_order(routes, chosen))


def by_binary_program(routes: Routes, votes: Floats, time_limit: float) -> Findings:
    """Find the fewest links p in {0, 1} with A p >= s."""
    from scipy.optimize import LinearConstraint

    matrix, _, links = _routing_matrix(routes)
    ones = np.ones(len(links))
    solution, optimal = _solve(ones, ones, [LinearConstraint(matrix, lb=1)], time_limit)
    chosen = _greedy_cover(routes)
    if solution is not None and (optimal or solution.sum() < len(chosen)):
        chosen = sorted(links[solution > 0].tolist(), key=lambda link: -votes[link])
    return _findings(routes, chosen, _in_order(routes, chosen), not optimal)


def by_integer_program(routes: Routes, time_limit: float) -> Findings:
    """Find the drops p with the fewest non-zero entries, with A p >= c and sum(p) = sum(c)."""
    from scipy import sparse
    from scipy.optimize import LinearConstraint

    matrix, flows, links = _routing_matrix(routes)
    counts = routes.counts[flows].astype(np.float64)
    ones, zeros = np.ones(len(links)), np.zeros(len(links))
    # The variables are p, then whether each entry of p is non-zero. No link can have dropped
    # more than its flows sent again, which is the bound that ties the two together.
    most = matrix.T @ counts
    constraints = [
        LinearConstraint(sparse.hstack([matrix, 0 * matrix]), lb=counts),
        LinearConstraint(sparse.hstack([0 * matrix, matrix]), lb=1),  # implied, but it is faster
        LinearConstraint(sparse.hstack([sparse.diags(ones), sparse.diags(-most)]), ub=0),
        LinearConstraint(np.concatenate([ones, zeros]), counts.sum(), counts.sum()),
    ]
    cost, upper = np.concatenate([zeros, ones]), np.concatenate([most, ones])
    solution, optimal = _solve(cost, upper, constraints, time_limit)
    chosen = _greedy_cover(routes)
    if solution is not None:
        drops = solution[: len(links)]
        if optimal or np.count_nonzero(drops) < len(chosen):
            chosen = links[np.argsort(-drops, kind="stable")[: np.count_nonzero(drops)]].tolist()
    return _findings(routes, chosen, _in_order(routes, chosen), not optimal)


def _to_cover(routes: Routes) -> Mask:
    """Mark the entries of A. A flow with a gap is left out, since its drop may lie in the gap."""
    voting, walks = routes.vote > 0, routes.walks
    named = sums(routes.flow, routes.vote * ~routes.stopped, routes.size) * routes.hops
    unbroken = np.zeros(routes.size, bool)
    unbroken[walks.flows] = named[walks.flows].round() == walks.answered
    return voting & unbroken[routes.flow]


def _greedy_cover(routes: Routes) -> list[int]:
    """Take the link that explains the most unexplained flows, until no flow is left."""
    voting = _to_cover(routes)
    unexplained = np.ones(routes.size, bool)
    sizes = np.bincount(routes.link[voting], minlength=routes.link_count)
    queue = [(-size, link) for link, size in enumerate(sizes.tolist()) if size]
    heapq.heapify(queue)
    chosen = []
    while queue:
        queued, link = heapq.heappop(queue)
        if sizes[link] == -queued:
            chosen.append(link)
            entries = routes.by_link.of(link)
            flows = routes.flow[entries[voting[entries]]]
            entries = routes.by_flow.of_all(flows[unexplained[flows]])
            unexplained[flows] = False
            np.subtract.at(sizes, routes.link[entries[voting[entries]]], 1)
        elif sizes[link]:
            heapq.heappush(queue, (-int(sizes[link]), link))
    return chosen


def _routing_matrix(routes: Routes) -> tuple[Any, Ints, Ints]:
    """Give A, and the flows and links that its rows and columns stand for."""
    from scipy import sparse

    voting = _to_cover(routes)
    flows, rows = numbered(routes.flow[voting])
    links, columns = numbered(routes.link[voting])
    shape = (len(flows), len(links))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape), flows, links


def _solve(
    cost: Floats, upper: Floats, constraints: list[Any], time_limit: float
) -> tuple[Floats | None, bool]:
    """Give the best solution in the naturals that HiGHS found, if any, and if it is optimal."""
    from scipy.optimize import Bounds, milp

    if not len(cost):
        return cost, True
    result = milp(
        cost,
        integrality=np.ones(len(cost)),
        bounds=Bounds(0, upper),
        constraints=constraints,
        options={"time_limit": time_limit},
    )
    return None if result.x is None else result.x.round(), result.success


def _in_order(routes: Routes, chosen: list[int]) -> Floats:
    scores = np.zeros(routes.link_count)
    scores[chosen] = np.arange(len(chosen), 0, -1)
    return scores


def _findings(
    routes: Routes, chosen: list[int], scores: Floats, time_limit_hit: bool = False
) -> Findings:
    """Give each flow its best-scored link. It is noise if that link dropped only one packet."""
    voting = routes.vote > 0
    links = routes.link[voting]
    link_of = best(routes.flow[voting], links, scores[links], routes.size)
    placed = np.flatnonzero(link_of != NONE)
    drops = sums(link_of[placed], routes.counts[placed], routes.link_count)
    noise = np.zeros(routes.size, bool)
    noise[placed] = drops[link_of[placed]] == 1
    given = Index(link_of[placed], routes.link_count)
    why = "The method that `--method` names chose it."
    faults = [
        Finding(fault("loss", [Subject.link(*routes.link_name(link))], why), placed[given.of(link)])
        for link in chosen
    ]
    unset = np.full(routes.size, NONE), np.zeros(routes.size, bool)
    return Findings(
        routes, faults, unset[0], link_of, noise, unset[1], time_limit_hit=time_limit_hit
    )
