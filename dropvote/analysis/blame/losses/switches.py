"""The hypothesis that a switch drops packets: the sum of L(p) over its links, in or out."""

import numpy as np

from dropvote.analysis.blame import constants as c
from dropvote.analysis.blame.losses.likelihood import RATES, STEADY, evidence
from dropvote.analysis.blame.losses.model import LossModel, Suspect
from dropvote.arrays import NONE, sums


def judge_switches(model: LossModel) -> list[Suspect]:
    """Judge the suspect switches again, and those at which several suspect links meet."""
    routes, layout = model.epoch.routes, model.epoch.layout
    links, nodes = np.array(list(model.link_rates), np.int64), len(layout.tiers)
    ends = np.append(routes.sources[links], routes.targets[links])
    share = sums(ends, np.tile(layout.load[links], 2), nodes) / (layout.through + 1e-12)
    meeting = (np.bincount(ends, minlength=nodes) > 1) & (share > c.MOST_LINKS / 2)
    several = set(np.flatnonzero(meeting & (layout.tiers > 0) & routes.is_named[:-1]).tolist())
    known = {suspect.switch for suspect in model.suspects} - {NONE}
    judged = [_judge(model, switch) for switch in sorted(known | several)]
    return [s for s in judged if s.switch in known or s.evidence > 0]


def _judge(model: LossModel, switch: int) -> Suspect:
    """A switch drops on all of its links, so the loss must show on most of them, in and out."""
    epoch = model.epoch
    sides = epoch.layout.links_at(switch)
    cleared = Suspect(-np.inf, RATES[1], np.empty(0, np.int64), switch=switch)
    lossy, load = epoch.has_losses, epoch.layout.load
    most = c.MOST_LINKS * epoch.layout.through[switch]
    if any(len(links) < 2 or load[links] @ lossy[links] < most for links in sides):
        return cleared
    own, left_out = set(np.concatenate(sides).tolist()), model.aside.copy()
    rate = next((s.rate for s in model.suspects if s.switch == switch), 0.0)
    for other in model.suspects:
        if other.switch != switch and (
            other.link not in own or 0 < c.FAR_WORSE * rate <= other.rate
        ):
            left_out[other.flows] = True
    results, worst = [], []
    for links in sides:
        crossing = model.crossing_without(links, left_out)
        plain = model.plain(links, crossing, model.traffic.unseen[links])[:, STEADY]
        faint = max(int(plain.sum(axis=0).argmax()) - 4, 1)  # a quarter of the likeliest rate
        ranks = np.argsort(-plain.max(axis=1) / load[links], kind="stable")
        few = max(int((load[links[ranks]].cumsum() <= most / 2).sum()), 1)
        results.append((links, crossing))
        worst.append((epoch.flows_over(links[ranks[:few]]), faint))
    # Bad links on one side show on all those of the other, but only in their own flows.
    for links, (flows, faint) in zip(sides, reversed(worst), strict=True):
        others = left_out.copy()
        others[flows] = True
        unseen = model.traffic.unseen[links]
        plain = model.plain(links, model.crossing_without(links, others), unseen)[:, STEADY, faint]
        if load[links] @ (plain > 0) < most:
            return cleared
    judged = []
    for links, crossing in results:
        curves, healthy, _ = model.curves(links, crossing)
        curve = curves.sum(axis=0)
        weight = evidence(curve[None], healthy.mean(axis=0, keepdims=True))[0].max()
        judged.append((float(weight), curve))
    weight, curve = max(judged, key=lambda side: side[0])
    rate = float(RATES[1:][curve[STEADY, 1:].argmax()])
    return Suspect(weight, rate, epoch.flows_through(switch), switch=switch, curves=curve)
