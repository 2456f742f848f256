"""Many names in one line of a message."""

from collections.abc import Sequence

_NAMES_SHOWN = 8


def some_of(names: Sequence[str]) -> str:
    """List the first few names, and count the rest."""
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
