"""What users rely on over several epochs. Each makes a case from a seed, and says if it held."""

from dataclasses import replace

import numpy as np

from tests.analysis.behaviours import LINK, PORT, WIDE, strangers
from tests.support.model.connections import Watch, avoiding, blamed, over, pool, repairs, unlucky


def never_blames(rankings):
    return not any(map(blamed, rankings))


def trickle(watch, connections, flows, epochs, **agents):
    """In each epoch so many new, short flows lose a packet on LINK."""
    crossing = over(LINK, connections)
    return [
        watch.epoch(connections + unlucky(crossing, flows, watch.number), **agents)
        for _ in range(epochs)
    ]


def epochs_to_blame(watch, connections, flows, most=15):
    found = (LINK in blamed(*trickle(watch, connections, flows, 1)) for _ in range(most))
    return next((epochs for epochs, is_blamed in enumerate(found, 1) if is_blamed), most + 1)


def after_a_fault(seed, rate=0.005, epochs=1):
    watch, connections = Watch(seed), pool(seed, 200)
    assert blamed(watch.epochs(epochs, connections, {LINK: rate})[-1]) == {LINK}
    return watch, connections


def a_faint_fault_is_blamed_in_time(seed):
    watch, connections = Watch(seed, WIDE), pool(seed, 500, shape=WIDE)
    rankings = watch.epochs(12, connections, {LINK: 3e-4})
    return sum(blamed(ranking) == {LINK} for ranking in rankings[-4:]) > 2


def a_fault_shows_against_the_past_of_large_unequal_connections(seed):
    watch, connections = Watch(seed, WIDE), pool(seed, 400, shape=WIDE)
    for each in connections:
        each.segments, each.rate, each.lost = 50_000, 0, 1 + each.port % 9
    before = watch.epochs(12, connections)
    for each in over(LINK, connections):
        each.lost += 4
    return never_blames(before) and blamed(watch.epochs(4, connections)[-1]) == {LINK}


def a_burst_in_each_epoch_blames_nothing(seed):
    watch, connections = Watch(seed, WIDE), pool(seed, shape=WIDE)
    flows = unlucky(over(LINK, connections), 6, 0)
    return never_blames(watch.epoch([*connections, replace(flow, lost=20)]) for flow in flows)


def slight_overflows_do_not_add_up_to_a_fault(seed):
    watch, connections, rng = Watch(seed), pool(seed), np.random.default_rng(seed)
    for _ in range(14):
        for connection in over(PORT, connections):
            connection.delay = 2e-3 if rng.random() < 0.7 else 5e-5
        if any(entry["epochs"] > 1 for entry in watch.epoch(connections, {PORT: 3e-4})["blamed"]):
            return False
    return True


def a_run_of_bad_luck_on_a_noisy_fabric_blames_nothing(seed):
    return never_blames(trickle(Watch(seed, WIDE), pool(seed, 600, noise=5e-4, shape=WIDE), 4, 13))


def a_known_faint_fault_is_blamed_again_sooner_than_a_new_one(seed):
    watch, connections = Watch(seed, WIDE), pool(seed, 600, noise=3e-4, shape=WIDE)
    trickle(watch, connections, 10, 10)
    watch.wait(600)
    afresh = Watch(seed, WIDE)
    afresh.number = watch.number
    return epochs_to_blame(watch, connections, 5) < epochs_to_blame(afresh, connections, 5)


def old_losses_stop_blaming_a_link_that_looks_repaired(seed):
    watch, connections = Watch(seed, WIDE), pool(seed, shape=WIDE)
    watch.epochs(5, connections, {LINK: 0.002})
    few = avoiding(LINK, connections) + unlucky(over(LINK, connections), 1, 0)
    return not blamed(watch.epoch(few + strangers(3, WIDE, segments=3000), samples=1000))


def a_trickle_of_clean_traffic_is_no_repair(seed):
    watch, connections = after_a_fault(seed)
    few = avoiding(LINK, connections) + strangers(2, segments=100)
    return repairs(watch.epoch(few, samples=1000)) == {LINK: False}


def no_evidence_crosses_a_gap(seed):
    watch, connections = Watch(seed), pool(seed, 200)
    watch.epochs(3, connections, {LINK: 0.002})
    watch.wait(360)
    few = avoiding(LINK, connections) + strangers(1, segments=1000, lost=1)
    return not blamed(watch.epoch(few))


def a_link_that_stays_drained_is_forgotten(seed):
    watch, connections = after_a_fault(seed)
    watch.wait(7200)
    return repairs(watch.epoch(avoiding(LINK, connections))) == {}


def a_repaired_link_leaves_the_list(seed):
    watch, connections = after_a_fault(seed)
    assert repairs(watch.epochs(2, connections)[-1]) == {LINK: True}
    watch.wait(1200)
    return repairs(watch.epoch(connections)) == {}


def flows_that_catch_up_after_a_black_hole_blame_nothing(seed):
    watch, connections = Watch(seed), pool(seed, 200)
    watch.epoch(connections, {LINK: 1})
    watch.wait(60)
    for connection in over(LINK, connections):
        connection.lost = 10
    return not blamed(watch.epoch(connections))
