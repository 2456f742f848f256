"""YAML as plain lists, dictionaries and text, built straight from the parser's events.

PyYAML's own builders take several times as long, set no bound on what aliases stand for, and in
their C form overflow the stack on deep nesting.
"""

from dataclasses import dataclass
from typing import Any

import yaml

from dropvote import limits

Path = list[str | int]

_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = {"", "~", "null", "Null", "NULL"}
_STANDARD_TAG = "tag:yaml.org,2002:"
_VALUE_LENGTH = 100  # characters of text that count as one value
_NO_KEY, _MERGE = object(), object()


@dataclass(slots=True)
class _Open:
    """A list or a mapping that is still being read."""

    value: Any
    anchor: str | None
    key: Any = _NO_KEY
    size: int = 1  # in values, with aliases expanded
    depth: int = 1


def load(text: str) -> Any:
    """Raises YAMLError."""
    return _Builder().build(text)


def line_of(text: str, path: Path) -> int | None:
    """Find the line that some keys and indices lead to. Raises YAMLError."""
    builder = _Builder(path)
    builder.build(text)
    return builder.line


def _error(problem: str, event: Any) -> yaml.YAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)


class _Builder:
    def __init__(self, wanted: Path | None = None) -> None:
        self.line: int | None = None
        self._wanted = wanted
        self._open = [_Open([], None)]  # the outermost holds the documents
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._aliased = self._merged = 0
        self._largest_alias: tuple[int, str, Any] = (0, "", None)

    def build(self, text: str) -> Any:
        event: Any
        for event in yaml.parse(text, _PARSER):
            if self._wanted and self._is_wanted(event):
                self.line = event.start_mark.line + 1
                return None
            self._take(event)
        if self._aliased > limits.MAX_ALIASED_VALUES:
            raise self._too_many_aliases()
        return next(iter(self._open[0].value), None)

    def _take(self, event: Any) -> None:
        kind = type(event)
        if getattr(event, "tag", None) not in (None, "!") and _STANDARD_TAG not in event.tag:
            raise _error(f"the tag {event.tag[:40]} is not known", event)
        if kind is yaml.ScalarEvent:
            value = event.value
            if event.implicit[0] and (value in _NULLS or value == "<<"):
                value = _MERGE if value == "<<" else None
            self._add(event, event.anchor, value, 1 + len(event.value) // _VALUE_LENGTH, 0)
        elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
            self._check_depth(1, event)
            self._open.append(_Open({} if kind is yaml.MappingStartEvent else [], event.anchor))
        elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
            done = self._open.pop()
            self._add(event, done.anchor, done.value, done.size, done.depth)
        elif kind is yaml.AliasEvent:
            self._add_alias(event)
        elif kind is yaml.DocumentStartEvent and self._open[0].value:
            raise _error("a second document starts here. Give each its own file", event)

    def _add_alias(self, event: Any) -> None:
        if event.anchor not in self._anchors:
            raise _error(f"the alias *{event.anchor[:40]} has no finished anchor above it", event)
        value, size, depth = self._anchors[event.anchor]
        self._check_depth(depth, event)
        self._aliased += size
        if size > self._largest_alias[0]:
            keys = [each.key for each in self._open if isinstance(each.key, str)]
            self._largest_alias = size, keys[-1] if keys else event.anchor, event
        self._add(event, None, value, size, depth)

    def _add(self, event: Any, anchor: str | None, value: Any, size: int, depth: int) -> None:
        parent = self._open[-1]
        if anchor:
            self._anchors[anchor] = value, size, depth
        parent.size += size
        if depth >= parent.depth:
            parent.depth = depth + 1
        if type(parent.value) is list:
            parent.value.append("<<" if value is _MERGE else value)
        elif parent.key is _NO_KEY:
            if depth:
                raise _error("a key must be text", event)
            parent.key = value
        else:
            if parent.key is _MERGE:
                self._merge(parent.value, value, event)
            else:
                parent.value[parent.key] = "<<" if value is _MERGE else value
            parent.key = _NO_KEY

    def _merge(self, mapping: dict[Any, Any], value: Any, event: Any) -> None:
        for other in value if isinstance(value, list) else [value]:
            if not isinstance(other, dict):
                raise _error("only mappings can be merged with <<", event)
            self._merged += 1 + len(other)  # the one use of an alias that makes a copy
            if self._merged > limits.MAX_ALIASED_VALUES:
                raise self._too_many_aliases()
            mapping |= other | mapping

    def _check_depth(self, more: int, event: Any) -> None:
        if len(self._open) - 1 + more > limits.MAX_YAML_DEPTH:
            raise _error(f"it nests deeper than the limit of {limits.MAX_YAML_DEPTH}", event)

    def _too_many_aliases(self) -> yaml.YAMLError:
        _, key, event = self._largest_alias
        most = f"{limits.MAX_ALIASED_VALUES:,} values"
        return _error(f'aliases, as in "{key[:40]}", expand past the limit of {most}', event)

    def _is_wanted(self, event: Any) -> bool:
        """Say whether this event starts the wanted item of a list, or is the wanted key."""
        if len(self._open) - 1 != len(self._wanted or ()) or not isinstance(event, yaml.NodeEvent):
            return False
        path = [
            len(each.value) if type(each.value) is list else each.key for each in self._open[1:]
        ]
        if path[-1] is _NO_KEY:
            path[-1] = getattr(event, "value", None)
        return path == self._wanted
