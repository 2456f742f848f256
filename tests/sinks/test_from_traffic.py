"""From simulated production traffic, through the analysis, to an incident's end."""

import orjson

from dropvote.analysis import Analyzer, Settings
from dropvote.incidents import Policy, Tracker
from dropvote.simulator import SCENARIOS, Simulation
from sinks.records import parse_ranking


class Pipeline:
    """A link that has dropped 0.1% for six epochs."""

    def __init__(self, seed, policy):
        self._simulation = Simulation(SCENARIOS["production"], seed)
        self._analyzer = Analyzer(self._simulation.topology, Settings())
        self._tracker, self._memory, self._number = Tracker(policy), b"", 0
        assert self.run(6).status == "open"

    def run(self, epochs, **state):
        """Give the fault's one incident."""
        for _ in range(epochs):
            evidence = self._simulation.epoch(self._number, **state).evidence()
            result = self._analyzer.analyze(evidence, self._memory)
            self._memory, self._number = result.memory, self._number + 1
            self._tracker.add(parse_ranking(orjson.dumps(result.ranking)))
        (link,) = self._simulation.truth.links
        (incident,) = [i for i in self._tracker.incidents if link in i.links]
        return incident


def test_a_repaired_link_resolves_within_three_minutes():
    # The sixth epoch of three minutes is for the one under way at the repair, and the grace.
    assert Pipeline(1, Policy()).run(5, repaired=True).resolution == "repaired"


def test_a_drained_link_is_never_called_repaired():
    pipeline = Pipeline(1, Policy(unconfirmed_after=300))
    assert pipeline.run(8, drained=True).waiting_for_traffic
    assert pipeline.run(6, drained=True).resolution == "unconfirmed"
