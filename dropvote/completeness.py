"""What a ranking's `completeness` means to its reader, in the same words in every display."""

from collections.abc import Mapping
from typing import Any


def unusable_paths(ranking: Mapping[str, Any]) -> str | None:
    """Say why the ranking's traces cannot be relied on, and where to look. None if they can."""
    completeness = ranking.get("completeness") or {}
    if not completeness.get("paths_unusable"):
        return None
    text = "Traces are unusable, so a fault may be missed or misplaced."
    if empty := completeness.get("empty_paths"):
        text += f" No router answered {empty:,} of them: run `dropvote doctor` on a host."
    if unfit := completeness.get("unfit_paths"):
        text += f" The topology does not fit {unfit:,} of them: check its cables and addresses."
    return text


def tracing_fails(ranking: Mapping[str, Any]) -> bool:
    """Whether so many paths are missing, empty or unfit that a fault may go unblamed."""
    flows, completeness = ranking.get("flows") or 0, ranking.get("completeness") or {}
    untraced = completeness.get("flows_without_path") or 0
    return bool(completeness.get("paths_unusable")) or (flows >= 20 and untraced > 0.95 * flows)


def reporting_hosts(ranking: Mapping[str, Any]) -> int:
    """Count the agents that showed they were alive. Only a heartbeat does so on a quiet fabric."""
    completeness = ranking.get("completeness") or {}
    return int(completeness.get("heartbeat_hosts", completeness.get("hosts")) or 0)
