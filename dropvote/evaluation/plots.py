"""An experiment's outcomes as a picture. Methods differ in marker as well as in colour."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dropvote.evaluation.experiments import Experiment
from dropvote.evaluation.runner import Outcome

_STYLES = {
    "likelihood": ("likelihood (default)", "#0072B2", "o"),
    "vote": ("Algorithm 1, exact", "#D55E00", "s"),
    "vote-ecmp": ("Algorithm 1, ECMP", "#E69F00", "D"),
    "integer": ("integer program", "#009E73", "^"),
    "binary": ("binary program", "#CC79A7", "v"),
    "greedy": ("greedy cover", "#555555", "x"),
}
_PANELS = {"accuracy": "Flow accuracy", "precision": "Link precision", "recall": "Link recall"}
_DODGE = 0.07  # of a step on the axis, so that equal figures do not hide each other


def plot_experiment(experiment: Experiment, outcomes: Sequence[Outcome], file: Path) -> None:
    # A healthy fabric has no accuracy or recall to draw.
    points = [label for label, scenario in experiment.points.items() if scenario.faults]
    as_rows = not experiment.is_sweep
    height = 1.6 + 0.26 * len(points) if as_rows else 3.3
    figure = Figure(figsize=(10, max(height, 3.3)), layout="constrained")
    panels = figure.subplots(1, len(_PANELS), sharey=as_rows)
    methods = list(dict.fromkeys(outcome.method for outcome in outcomes))
    for axes, (name, title) in zip(panels, _PANELS.items(), strict=True):
        for number, method in enumerate(methods):
            own = [o for o in outcomes if o.method == method and o.point in points]
            shift = _DODGE * (1 + as_rows) * (number - (len(methods) - 1) / 2)
            _draw(axes, name, own, shift, as_rows)
        axes.set_title(title, fontsize=10)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        scale = _scale(name, outcomes)
        if as_rows:
            axes.set(xlim=scale, ylim=(len(points) - 0.5, -0.5))
            axes.set_yticks(range(len(points)), points)
        else:
            axes.set(ylim=scale, xlabel=experiment.axis)
            axes.set_xticks(range(len(points)), points)
    figure.suptitle(f"{experiment.title} ({outcomes[0].summary.epochs} epochs, 95% intervals)")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    figure.savefig(file, dpi=90)


def _scale(name: str, outcomes: Sequence[Outcome]) -> tuple[float, float]:
    """Accuracy is seldom far from 1, so its axis starts as high as the figures allow."""
    lows = [e.low for outcome in outcomes if (e := outcome.summary.figures()[name])]
    bottom = min([0.9, *lows]) if name == "accuracy" else 0.0
    margin = 0.03 * (1 - bottom)
    return bottom - margin, 1 + margin


def _draw(axes: Axes, name: str, outcomes: list[Outcome], shift: float, as_rows: bool) -> None:
    label, colour, marker = _STYLES[outcomes[0].method]
    known = {n + shift: e for n, o in enumerate(outcomes) if (e := o.summary.figures()[name])}
    steps, values = list(known), [estimate.value for estimate in known.values()]
    lows, highs = [e.low for e in known.values()], [e.high for e in known.values()]
    if as_rows:
        axes.hlines(steps, lows, highs, colors=colour, linewidth=1)
        axes.plot(values, steps, marker, color=colour, markersize=4, label=label)
    else:
        axes.vlines(steps, lows, highs, colors=colour, linewidth=1)
        axes.plot(steps, values, marker + "-", color=colour, markersize=4, linewidth=1, label=label)
