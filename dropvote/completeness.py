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
