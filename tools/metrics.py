"""The tables of docs/metrics.md, from the code that declares the metrics."""

from collections.abc import Iterable

from sinks.web.metric_names import METRICS
from streams.metrics import Metrics


def _table(rows: Iterable[tuple[str, str, str]]) -> str:
    lines = [f"| `{name}` | {labels} | {meaning} |" for name, labels, meaning in rows]
    return "\n".join(["| metric | labels | meaning |", "|---|---|---|", *lines])


def sink_table() -> str:
    return _table((f"dropvote_{name}", *declared) for name, declared in METRICS.items())


def stream_table() -> str:
    metrics, rows = Metrics(), []
    for metric in vars(metrics).values():
        for family in metric.describe() if metric is not metrics.registry else ():
            name = family.name + "_total" * (family.type == "counter")
            meaning = family.documentation + " A histogram." * (family.type == "histogram")
            rows.append((name, ", ".join(metric._labelnames), meaning))
    return _table(rows)
