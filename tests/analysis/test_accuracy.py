"""The blame's targets on the paper's fabric. CI runs a few epochs of each, and soak runs 100."""

import pytest

from dropvote.evaluation.trials import HELD_OUT_SEED, measure
from dropvote.simulator import SCENARIOS

# Flock's best F1 for each row, less 0.01, and then our own targets.
LEAST_F1 = {
    "one-failure": 0.99,
    "five-failures": 0.99,
    "ten-failures": 0.99,
    "thirty-failures": 0.99,
    "faint": 0.89,
    "one-heavy": 0.96,
    "noisy": 0.95,
    "hot-tor": 0.98,
    "host-links": 0.99,
    "silent-hops": 0.95,
    "bursty": 0.95,
}
HEALTHY = ["healthy", "healthy-noisy", "healthy-bursty", "healthy-noisy-bursty", "healthy-hot-tor"]

pytestmark = pytest.mark.parametrize("epochs", [5, pytest.param(100, marks=pytest.mark.soak)])


def scored(name, epochs):
    return measure(SCENARIOS[name], seeds=range(HELD_OUT_SEED, HELD_OUT_SEED + epochs))


@pytest.mark.parametrize("name", LEAST_F1)
def test_failed_links_are_found_and_their_flows_are_given_them(name, epochs):
    summary = scored(name, epochs)
    # A few epochs can only show that the target is within their confidence interval.
    assert (summary.f1.value if epochs >= 50 else summary.f1.high) >= LEAST_F1[name]
    assert summary.accuracy.value >= 0.96


@pytest.mark.parametrize("name", HEALTHY)
def test_at_most_one_link_is_blamed_in_a_hundred_healthy_epochs(name, epochs):
    assert scored(name, epochs).blamed <= epochs // 100


def test_a_failing_switch_is_named_alone(epochs):
    assert scored("switch", epochs).exact.value >= 0.9
