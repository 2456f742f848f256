"""Each simulated outage is named and alerted on as it should be. CI plays a few, and soak all."""

from dataclasses import replace

import pytest

from dropvote.evaluation.outages import judge
from dropvote.evaluation.trials import HELD_OUT_SEED
from dropvote.simulator import Simulation
from dropvote.simulator.outages import OUTAGES, PRODUCTION_FABRICS


@pytest.mark.parametrize(
    ("name", "tells_causes"),
    [
        ("spine-and-host-die", True),
        ("mtu-and-filter", True),
        ("every-link-drops", True),
        ("false-stalls", True),
        ("demo-causes", True),
        ("pod-is-deleted", False),
    ],
)
def test_an_outage_among_128_hosts_is_named(name, tells_causes):
    scenario = replace(OUTAGES[name], clos=PRODUCTION_FABRICS[128], tells_causes=tells_causes)
    assert judge(Simulation(scenario), epochs=8).problems == []


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(HELD_OUT_SEED, HELD_OUT_SEED + 3))
@pytest.mark.parametrize("name", OUTAGES)
def test_every_outage_is_named_in_three_runs_of_three(name, seed):
    assert judge(Simulation(OUTAGES[name], seed)).problems == []
