"""Outages and ordinary events on real TCP: record them once, and score them as often as needed."""

import random
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

import click

from dropvote.lab.scenarios import recording, scoring
from dropvote.lab.scenarios.playing import length_of
from dropvote.lab.scenarios.replay import replay
from dropvote.lab.scenarios.table import scenarios


@click.group(help=__doc__)
def main():
    pass


@main.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(scenarios())), metavar="[SCENARIO]...")
@click.option("--runs", type=click.IntRange(1), default=1, help="Play each so many times.")
@click.option("--soak", type=click.IntRange(1), help="Draw so many at random instead.")
@click.option("--labs", type=click.IntRange(1, 16), default=3, help="Share them among so many.")
@click.option("--seed", type=int, default=lambda: random.randrange(10**6), help="Picks the places.")
def record(folder, names, runs, soak, labs, seed):
    """Play the scenarios, or all, in a random order. Each lab leaves a recording. Needs root."""
    dice, names = random.Random(seed), list(names or scenarios())
    names = dice.choices(names, k=soak) if soak else dice.sample(names * runs, len(names) * runs)
    shares = [[] for _ in range(min(labs, len(names)))]
    for name in names:
        min(shares, key=_seconds).append(name)
    click.echo(f"Seed {seed}. This takes {max(map(_seconds, shares)) / 60:.0f} minutes.", err=True)
    seeds = [dice.randrange(10**6) for _ in shares]
    with ProcessPoolExecutor(len(shares)) as pool:
        list(pool.map(recording.record, [folder / f"lab-{n}" for n in seeds], shares, seeds))


def _seconds(names):
    return sum(length_of(name) + recording.QUIET + recording.EPOCH / 2 for name in names)


@main.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(scenarios())), metavar="[SCENARIO]...")
@click.option(
    "--epochs",
    type=click.Choice(["none", "wrong", "all"]),
    default="none",
    help="For which events to print what was said in each epoch.",
)
def score(folder, names, epochs):
    """Score every recording under a folder, with the analysis as it is now."""
    scores = []
    for directory in sorted(truth.parent for truth in folder.rglob("truth.json")):
        truth = recording.Truth.read(directory)
        if any(event.name in names for event in truth.events) or not names:
            for each in scoring.score(truth.events, list(replay(directory, truth))):
                if each.event.name in names or not names:
                    scores.append(each)
                    if epochs == "all" or (epochs == "wrong" and each.mistakes):
                        _print_epochs(directory, each)
    _print_table(scores)


def _print_epochs(directory, score):
    event = score.event
    click.echo(f"== {event.name}, in {directory}, from {event.start:.1f} to {event.end:.1f}")
    for part in event.parts:
        click.echo(f"{part.scenario.about} Place: {', '.join(part.place.values())}")
        for word, findings in (("must", part.scenario.must), ("may", part.scenario.may)):
            for each in findings:
                click.echo(f"{word}: {each.cause} on {each.subject}, with the alarm {each.alarm}")
    before = {}
    for ranking, incidents in score.epochs:
        faults = [
            f"{mark}{scoring.Claim.of(fault)} ({fault['flows']})"
            for mark, key in (("", "faults"), ("suspected ", "suspected"))
            for fault in ranking.get(key, ())
        ]
        states = {
            each["id"]: f"[{each['resolution'] or each['severity']}: {scoring.Claim.of(each)}]"
            for each in incidents
            if each["status"] == "open" or each["id"] in before
        }
        news = [state for key, state in states.items() if before.get(key) != state]
        before = states
        start, end = ranking["epoch_start"], ranking["epoch_end"]
        lasts = "*" if start < event.end and event.start < end else " "
        line = f"{start} {end - event.start:+4.0f} s{lasts} {ranking['flows']:3} flows"
        click.echo("  ".join([line, "; ".join(faults), *news]).rstrip())
    click.echo(f"=> {'; '.join(score.mistakes) or 'right'}\n")


def _print_table(scores):
    click.echo("| scenario | right | seconds to its incident | mistakes |\n|---|---|---|---|")
    for name in scenarios():
        if own := [each for each in scores if each.event.name == name]:
            right = sum(not each.mistakes for each in own)
            delays = [delay for each in own for delay in each.delays]
            delay = f"{median(delays):.0f}" if delays else ""
            mistakes = "; ".join(mistake for each in own for mistake in each.mistakes)
            click.echo(f"| {name} | {right} of {len(own)} | {delay} | {mistakes} |")
    click.echo(
        f"\n{sum(not each.mistakes for each in scores)} of {len(scores)} events are right."
        f" False pages: {sum(each.false_pages for each in scores)}."
        f" Outages missed: {sum(each.missed for each in scores)}"
        f" of {sum(each.outages for each in scores)}."
        f" Incidents still open after the quiet time: {sum(each.left_open for each in scores)}"
        f" of {sum(len(each.delays) for each in scores)}."
    )


if __name__ == "__main__":
    main()
