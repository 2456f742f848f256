"""The table of events' fields in docs/topics.md, from their definitions."""

from collections import defaultdict

from dropvote.events import TYPES
from dropvote.fields import fields_of

_IN_THE_TEXT = ("ts", "host", "flow")


def table() -> str:
    """Give a row for each field. Types in which it means the same share that row."""
    types: dict[tuple[str, bool, str], list[str]] = defaultdict(list)
    for event, name in TYPES.items():
        for field in fields_of(event):
            if field.key not in _IN_THE_TEXT:
                choices = " It is one of `" + "`, `".join(field.among) + "`." if field.among else ""
                types[field.key, field.required, f"{field.description}{choices}"].append(name)
    rows = [
        f"| {', '.join(f'`{name}`' for name in names)} | `{key}`{' (required)' * required} "
        f"| {meaning} |"
        for (key, required, meaning), names in sorted(types.items(), key=lambda row: row[1])
    ]
    return "\n".join(["| type | field | meaning |", "|---|---|---|", *rows])
