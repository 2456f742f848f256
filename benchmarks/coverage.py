"""How often the analysis finds a fault at the rate that `coverage` promises."""

from collections import Counter
from dataclasses import replace

import click

from dropvote.analysis import Analyzer
from dropvote.cli.commands.coverage import measure
from dropvote.simulator import SCENARIOS, Clos, Fault, Simulation, Where
from dropvote.simulator.scenarios import production

SMALL = Clos(pods=2, tors=4, tier1=3, tier2=4, hosts_per_tor=8)
KINDS = {
    "production": production(""),
    "production-small": replace(production(""), clos=SMALL),
    "short-flows": SCENARIOS["demo-healthy"],
    "heavy-tails": replace(SCENARIOS["flock-uniform"], clos=SMALL),
}
PLACES = (Where.HOST_TO_TOR, Where.TOR_TO_HOST, Where.BETWEEN_SWITCHES)
MEASURED_EPOCHS = 10


def trials(scenario, seed, epochs=1, factor=1.0, measured=MEASURED_EPOCHS):
    """Measure a healthy fabric, fail a link of each kind as promised, and yield what is found."""
    healthy = Simulation(replace(scenario, faults=tuple(Fault(1, 1, 1, at) for at in PLACES)), seed)
    events = (e for n in range(measured) for e in healthy.epoch(n, repaired=True).events)
    coverage = measure(events, healthy.topology, 30)
    # The seed alone places the faults, so they fall on the same links at any rate.
    promised = {link: coverage.least_loss(link, epochs) for link in healthy.truth.links}
    rates = [factor * (rate or 0) for rate in promised.values()]
    faults = tuple(Fault(1, rate, rate, at) for rate, at in zip(rates, PLACES, strict=True))
    failed = Simulation(replace(scenario, faults=faults), seed)
    assert failed.truth.links.keys() == promised.keys()

    analyzer, memory, blamed = Analyzer(failed.topology), b"", set()
    for number in range(measured - 3 * (epochs > 1), measured + epochs):
        evidence = failed.epoch(number, repaired=number < measured).evidence()
        result = analyzer.analyze(evidence, memory)
        memory = result.memory
        blamed |= {(entry["from"], entry["to"]) for entry in result.ranking["blamed"]}
        if blamed >= promised.keys():
            break
    for place, (link, rate) in zip(PLACES, promised.items(), strict=True):
        if rate:
            yield place, rate, link in blamed


@click.command()
@click.argument("kinds", nargs=-1, type=click.Choice(list(KINDS)))
@click.option("--runs", default=20)
@click.option("--seed", default=1_000_000)
@click.option("--epochs", default=1, help="That a fault has to show in. 120 are an hour.")
@click.option("--factor", default=1.0, help="Times the promised rate.")
def main(kinds, runs, seed, epochs, factor):
    for kind in kinds or KINDS:
        tried, found, rates = Counter(), Counter(), []
        for number in range(seed, seed + runs):
            for place, rate, is_found in trials(KINDS[kind], number, epochs, factor):
                tried[place] += 1
                found[place] += is_found
                rates.append(rate)
        places = ", ".join(f"{place} {found[place]}/{tried[place]}" for place in PLACES)
        usual = sorted(rates)[len(rates) // 2]
        print(f"{kind}: {found.total()}/{tried.total()} ({places}); median rate {usual:.1e}")


if __name__ == "__main__":
    main()
