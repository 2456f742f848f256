"""The paper's votes, Algorithm 1 and baselines, against sums worked out the plain way."""

from collections import Counter
from fractions import Fraction
from itertools import combinations, pairwise

import pytest

from dropvote.analysis import Analyzer, Settings
from dropvote.errors import UserError
from tests.support.model.fabric import LAB, World, evidence, topology, traced

CLOS = topology(LAB)


def analysed(*paths, counts=(), **settings):
    counts = [*counts, *[1] * len(paths)]
    flows = (traced(path, port, counts[port]) for port, path in enumerate(paths))
    return Analyzer(CLOS, Settings(**settings)).analyze(evidence(*flows))


def links(entries):
    return [(entry["from"], entry["to"]) for entry in entries]


def plain_algorithm1(paths, threshold):
    def tally(paths):
        votes = Counter()
        for path in paths:
            votes.update(dict.fromkeys(path, Fraction(1, len(path))))
        return votes

    least, taken = Fraction(str(threshold)) * len(paths), {}
    while votes := tally(paths):
        link = min(votes, key=lambda link: (-votes[link], link))
        if votes[link] < least:
            break
        taken[link] = float(votes[link])
        paths = [path for path in paths if link not in path]
    return taken


@pytest.mark.parametrize("threshold", [0, 0.01, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_algorithm_1_takes_what_the_plain_one_does(seed, threshold):
    world = World(faults={("a1", "t2"): 0.01, ("c0", "a5"): 0.003}, flows=2000, noise=1e-4)
    analyzer = Analyzer(topology(world.shape), Settings(threshold=threshold, top=10_000))
    result = analyzer.analyze(evidence(world.events(seed)))
    expected = plain_algorithm1([list(pairwise(v["path"])) for v in result.verdicts()], threshold)
    assert links(result.ranking["algorithm1"]) == list(expected)
    adjusted = {(e["from"], e["to"]): e["adjusted_votes"] for e in result.ranking["links"]}
    assert {link: adjusted[link] for link in expected} == pytest.approx(expected)


def test_links_are_listed_by_votes_and_cut_at_top():
    ranking = analysed("h0 t0 a0 t1 h4", "h8 t2 a2 c0 a0 t1 h4", "h1 t0 a0 t1 h5", top=3).ranking
    assert links(ranking["links"]) == [("a0", "t1"), ("t0", "a0"), ("t1", "h4")]
    assert [link["flows"] for link in ranking["links"]] == [3, 2, 2]
    assert ranking["total_votes"] == 3


def test_a_flow_shares_one_vote_among_its_switches():
    switches = analysed("h0 t0 a0 t1 h4", "h1 t0 h2").ranking["switches"]
    assert [(s["name"], s["flows"]) for s in switches] == [("t0", 2), ("a0", 1), ("t1", 1)]
    assert [s["votes"] for s in switches] == pytest.approx([4 / 3, 1 / 3, 1 / 3])


def test_a_path_votes_without_its_retransmission():
    result = Analyzer(CLOS).analyze(evidence(traced("h0 t0 a0 t1 h4")[1:]))
    assert result.ranking["total_votes"] == 1


def test_the_ecmp_estimate_spreads_a_links_votes_over_all_equal_paths():
    # All three came down c0, but the estimate has half of them on c1.
    paths = "h8 t2 a2 c0 a0 t1 h4", "h9 t2 a3 c0 a0 t1 h5", "h12 t3 a2 c0 a0 t1 h6"
    left = {}
    for adjustment in ("exact", "ecmp"):
        ranking = analysed(*paths, adjustment=adjustment, threshold=0.1).ranking
        assert links(ranking["algorithm1"]) == [("a0", "t1")]
        left[adjustment] = {(e["from"], e["to"]): e["adjusted_votes"] for e in ranking["links"]}
    assert left["exact"]["c0", "a0"] == 0
    assert left["ecmp"]["c0", "a0"] == pytest.approx(3 / 6 / 2)
    assert left["ecmp"]["a2", "c0"] == pytest.approx(2 / 6 - 3 / 6 / 4)
    assert left["ecmp"]["h8", "t2"] == 0


def test_the_ecmp_estimate_needs_a_topology():
    with pytest.raises(UserError, match="--topology"):
        Analyzer(None, Settings(adjustment="ecmp"))


def test_the_vote_method_blames_algorithm_1_and_calls_a_lone_drop_noise():
    paths = "h0 t0 a0 t1 h4", "h1 t0 a0 t1 h5", "h8 t2 h9", "h9 t2 h8"
    result = analysed(*paths, counts=[1, 1, 1, 2], method="vote")
    assert links(result.ranking["blamed"]) == links(result.ranking["algorithm1"])
    verdicts = list(result.verdicts())
    assert [verdict["noise"] for verdict in verdicts] == [False, False, True, False]
    assert verdicts[0]["link"] == {"from": "a0", "to": "t1"}


# Greedy takes t0>a0 for its four flows, and then needs both of the links that suffice.
TRAP = (
    *["h0 t0 a0 t1 h4", "h1 t0 a0 t1 h4", "h8 t2 a2 c0 a1 t1 h4"],
    *["h2 t0 a0 c1 a3 t3 h12", "h3 t0 a0 c0 a2 t3 h12", "h13 t3 h12"],
)


@pytest.mark.parametrize(("method", "size"), [("greedy", 3), ("binary", 2), ("integer", 2)])
def test_a_baseline_covers_every_flow(method, size):
    result = analysed(*TRAP, method=method)
    blamed = links(result.ranking["blamed"])
    assert len(blamed) == size
    assert "time_limit_hit" not in result.ranking
    for verdict in result.verdicts():
        assert links([verdict["link"]])[0] in set(blamed) & set(pairwise(verdict["path"]))


def test_the_binary_program_finds_the_smallest_cover():
    result = Analyzer(CLOS, Settings("binary")).analyze(
        evidence(World(LAB, flows=60, noise=5e-4).events(1))
    )
    paths = [set(pairwise(verdict["path"])) for verdict in result.verdicts()]
    smaller = combinations(set().union(*paths), len(result.ranking["blamed"]) - 1)
    assert not any(all(not path.isdisjoint(cover) for path in paths) for cover in smaller)


def test_the_integer_program_ranks_by_drops():
    paths = "h0 t0 a0 t1 h4", "h1 t0 a0 t1 h5", "h8 t2 h9"
    first = analysed(*paths, counts=[1, 1, 9], method="integer").ranking["blamed"][0]
    assert "t2" in (first["from"], first["to"])


@pytest.mark.parametrize("method", ["binary", "integer"])
def test_a_time_limit_that_is_hit_is_reported_with_the_best_cover_found(method):
    world = World(flows=3000, noise=5e-4)
    analyzer = Analyzer(topology(world.shape), Settings(method, time_limit=1e-3))
    result = analyzer.analyze(evidence(world.events(0)))
    assert result.ranking["time_limit_hit"] is True
    blamed = set(links(result.ranking["blamed"]))
    assert all(blamed & set(pairwise(verdict["path"])) for verdict in result.verdicts())


@pytest.mark.parametrize("method", ["greedy", "binary", "integer"])
def test_a_baseline_blames_no_named_link_for_what_may_have_dropped_in_a_gap(method):
    assert analysed("h0 t0 * t1 h4", method=method).ranking["blamed"] == []
