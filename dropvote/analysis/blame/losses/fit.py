"""Fits the loss model: the background, and the links and switches that lose more than it.

It takes suspects generously, so that faults yet to be found do not pass for background, and fits
the background again until they stay the same. Those that then pass the bar are the faults.
"""

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.crossings import Crossings
from dropvote.analysis.blame.losses.model import LossModel, Suspect
from dropvote.analysis.blame.losses.switches import judge_switches
from dropvote.arrays import NONE, Mask


def fit(epoch: Crossings, aside: Mask) -> LossModel:
    """Give the model as fitted, with its `suspects` as last judged."""
    suspects: list[Suspect] = []
    least, tried = epoch.bar() - c.LEEWAY, [set[tuple[int, int]]()]
    for _ in range(c.MOST_ROUNDS):
        model = LossModel(epoch, suspects, aside)
        links = model.links(least)
        suspects = _next_suspects(epoch, model, [*judge_switches(model), *links], least)
        if set(map(_key, suspects)) == tried[-1]:
            suspects = _with_replacements(model, suspects)
        if (now := set(map(_key, suspects))) in tried:
            break
        tried.append(now)
    if now != set(map(_key, model.suspects)):
        model = LossModel(epoch, suspects, aside)
    if any(epoch.layout.to_host[s.link] for s in suspects if s.link != NONE):
        model.learn_unevenness([s for s in suspects if s.evidence < epoch.bar(len(suspects))])
        switches = [suspect for suspect in suspects if suspect.link == NONE]
        suspects = [*switches, *model.links(least, new=False)]
    model.suspects = sorted(suspects, key=lambda suspect: -suspect.evidence)
    return model


def passing(epoch: Crossings, suspects: list[Suspect]) -> list[Suspect]:
    """Of suspects in order of evidence, give the most that all pass the bar for so many."""
    passed = [n for n, suspect in enumerate(suspects, 1) if suspect.evidence >= epoch.bar(n)]
    return suspects[: max(passed, default=0)]


def _key(suspect: Suspect) -> tuple[int, int]:
    return suspect.link, suspect.switch


def _next_suspects(
    epoch: Crossings, model: LossModel, judged: list[Suspect], least: float
) -> list[Suspect]:
    """Take and drop suspects. Of those that share many of their losses, only one in a round."""
    known, lossy = set(map(_key, model.suspects)), epoch.seen.lossy
    kept = [s for s in judged if _key(s) in known and s.evidence >= least]
    failing = [s for s in judged if _key(s) in known and s.evidence < least]
    new = [s for s in judged if _key(s) not in known and s.evidence >= least]

    released = np.zeros(len(lossy), bool)
    for suspect in sorted(failing, key=lambda s: (s.evidence, len(s.flows))):
        flows = suspect.flows[lossy[suspect.flows]]
        if released[flows].sum() > len(flows) / 2:
            kept.append(suspect)
        else:
            released[flows] = True
    taken, open_ = np.zeros(len(lossy), bool), lossy & model.unexplained
    for suspect in sorted(new, key=lambda s: (s.switch == NONE, -s.gain)):
        flows = suspect.flows if suspect.link == NONE else suspect.flows[open_[suspect.flows]]
        if taken[flows].sum() <= len(flows) / 4:
            kept.append(suspect)
        taken[flows] = True  # if it must wait a round, so must its lesser rivals
    return kept


def _with_replacements(model: LossModel, suspects: list[Suspect]) -> list[Suspect]:
    """Put one link in the place of suspects that it explains better. Each of them costs the bar."""
    replaced: set[int] = set()
    added = []
    for link, group in sorted(model.rivals(suspects).items(), key=lambda item: -len(item[1])):
        if replaced.isdisjoint(suspect.link for suspect in group):
            rival, cost = model.in_place_of(link, group), model.epoch.bar()
            if rival.gain - cost > sum(max(s.gain - cost, -c.LEEWAY) for s in group) + 1:
                replaced.update(suspect.link for suspect in group)
                added.append(rival)
    return added + [suspect for suspect in suspects if suspect.link not in replaced]
