"""One device under several spellings of its name."""

from dropvote.topology.importers.draft import Draft
from dropvote.topology.names import labels, similar_names, some_of


def merge_spellings(draft: Draft) -> None:
    """Join devices whose names differ only in case or domain. The first spelling met is kept."""
    kept: dict[str, str] = {}
    for names in similar_names(draft.addresses):
        groups: dict[tuple[str, ...], list[str]] = {}
        for name, fullest in zip(names, _fullest_forms(names), strict=True):
            groups.setdefault(fullest, []).append(name)
        for first, *others in groups.values():
            joined = [first]
            for name in others:
                if all(_may_be_one(name, other, draft) for other in joined):
                    joined.append(name)
                    kept[name] = first
        if apart := [name for name in names if name not in kept][1:]:
            draft.note(
                f"Kept apart, though their names are alike: {some_of([names[0], *apart])}. "
                "If two are one device, use one name."
            )
    if kept:
        draft.merge_devices(kept)
        pairs = [f"{name} for {other}" for name, other in kept.items()]
        draft.note(f"Took these to be other spellings: {some_of(pairs)}.")


def _fullest_forms(names: list[str]) -> list[tuple[str, ...]]:
    """Give each name with all its domain. Beside leaf1.east and leaf1.west, leaf1 has none."""
    forms = list(map(labels, names))
    shortened = {parts[:length] for parts in forms for length in range(1, len(parts))}
    fuller: dict[tuple[str, ...], list[tuple[str, ...]]] = {}
    for parts in set(forms) - shortened:
        for length in range(1, len(parts) + 1):
            fuller.setdefault(parts[:length], []).append(parts)
    return [fuller[parts][0] if len(fuller[parts]) == 1 else parts for parts in forms]


def _may_be_one(one: str, other: str, draft: Draft) -> bool:
    """One file's names are taken at their word, but for the case of those it does not declare."""
    if len({draft.chassis[name] for name in (one, other) if name in draft.chassis}) > 1:
        return False
    if draft.sources[one].isdisjoint(draft.sources[other]):
        return True
    return labels(one) == labels(other) and not {one, other} <= draft.declared
