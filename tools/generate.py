"""`make docs`: rewrite every file that is made from another, or from the code."""

import re
import textwrap
from pathlib import Path

from tools import event_fields, metrics, options, schemas

ROOT = Path(__file__).parents[1]

_RULE_HEAD = """\
# Made from deploy/prometheus/rules.yml by `make docs`. Edit that file, not this one.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dropvote
spec:
"""


def _fill(page: str, name: str, text: str) -> str:
    """Replace what stands between `<!-- make docs: NAME -->` and the next `<!-- end -->`."""
    part = re.compile(rf"(<!-- make docs: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    filled, found = part.subn(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", page)
    assert found == 1, f"the marks around the {name} are gone"
    return filled


def configuration(page: str) -> str:
    page = _fill(page, "Kafka options", options.kafka_table())
    return _fill(page, "commands", options.command_sections())


def metrics_page(page: str) -> str:
    page = _fill(page, "sink metrics", metrics.sink_table())
    return _fill(page, "stream metrics", metrics.stream_table())


def topics_page(page: str) -> str:
    return _fill(page, "event fields", event_fields.table())


def prometheus_rule(rules: str) -> str:
    return _RULE_HEAD + textwrap.indent(rules, "  ")


def generated() -> dict[Path, str]:
    """Give what each generated file should hold."""
    page = ROOT / "docs/configuration.md"
    rules = ROOT / "deploy/prometheus/rules.yml"
    return {
        page: configuration(page.read_text()),
        ROOT / "docs/metrics.md": metrics_page((ROOT / "docs/metrics.md").read_text()),
        ROOT / "deploy/kubernetes/monitoring/rules.yaml": prometheus_rule(rules.read_text()),
        ROOT / "docs/topics.md": topics_page((ROOT / "docs/topics.md").read_text()),
        **{ROOT / f"schemas/{topic}.json": text for topic, text in schemas.schema_files().items()},
    }


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text)
