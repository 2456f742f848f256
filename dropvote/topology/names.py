"""Names of devices: their other spellings, and many of them in one line of a message."""

import unicodedata
from collections.abc import Iterable, Sequence

_NAMES_SHOWN = 8


def some_of(names: Sequence[str]) -> str:
    """List the first few names, and count the rest."""
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _folded(text: str) -> str:
    """Give the same text whatever its case, and however Unicode spells its letters."""
    return (text if text.isascii() else unicodedata.normalize("NFKC", text)).casefold()


def labels(name: str) -> tuple[str, ...]:
    """Split a name as DNS does, where case means nothing. An IPv4 address stays whole."""
    parts = tuple(_folded(name).rstrip(".").split("."))
    return (name,) if all(map(str.isdigit, parts)) else parts


def qualifier(text: str) -> str:
    """Make a label, as of a domain, from a site or a tag that tells namesakes apart."""
    return "-".join(_folded(text).replace(".", " ").split())


class Spellings:
    """Finds names that differ from a given one only in case, or in how much domain they have."""

    def __init__(self, names: Iterable[str]) -> None:
        self._whole: dict[tuple[str, ...], list[str]] = {}
        self._longer: dict[tuple[str, ...], list[str]] = {}
        for name in names:
            self.add(name)

    def add(self, name: str) -> None:
        parts = labels(name)
        self._whole.setdefault(parts, []).append(name)
        for length in range(1, len(parts)):
            self._longer.setdefault(parts[:length], []).append(name)

    def of(self, name: str) -> list[str]:
        """Give the closest: those equal but for case, else with more domain, else with less."""
        parts = labels(name)
        found = self._whole.get(parts) or self._longer.get(parts)
        while not found and (parts := parts[:-1]):
            found = self._whole.get(parts)
        return found or []


def similar_names(names: Iterable[str]) -> list[list[str]]:
    """Group each name with those that differ from it only in case, or in having more domain."""
    forms = {name: labels(name) for name in names}
    whole = set(forms.values())
    groups: dict[tuple[str, ...], list[str]] = {}
    for name, parts in forms.items():
        shortest = next(parts[:n] for n in range(1, len(parts) + 1) if parts[:n] in whole)
        groups.setdefault(shortest, []).append(name)
    return [group for group in groups.values() if len(group) > 1]
