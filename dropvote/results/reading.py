"""Results as they come off Kafka or out of a file, checked before anything relies on them."""

import re
from typing import Any

import orjson
from msgspec import Struct, ValidationError, convert

from dropvote.fields import listed
from dropvote.results.parts import VERSION, Json
from dropvote.results.ranking import Ranking
from dropvote.results.verdict import Verdict

_LONGEST_EPOCH = 86_400
_TOO_LARGE = 2**63  # sums of such numbers cannot be written as JSON again
_IN_WORDS = {
    "bool": "true or false",
    "str": "text",
    "int": "a whole number",
    "float": "a number",
    "array": "a list",
    "object": "an object",
}


class BadRecord(ValueError):
    """A record that is not what its topic should hold. The message is the reason."""


def read(value: bytes, record: type[Struct]) -> Json:
    """Check JSON against a record's definition, and give all of it, unknown fields included.

    Raises BadRecord.
    """
    try:
        data = orjson.loads(value)
        orjson.dumps([[[data]]])  # orjson reads deeper nesting than it will write
    except (orjson.JSONDecodeError, orjson.JSONEncodeError) as error:
        raise BadRecord(f"not JSON: {error}") from None
    if not isinstance(data, dict) or data.get("v") != VERSION:
        raise BadRecord(f'not an object with "v": {VERSION}, the format that this release reads')
    try:
        convert(data, record)
    except ValidationError as error:
        raise BadRecord(_in_words(str(error))) from None
    return data


def parse_ranking(value: bytes) -> Json:
    """Read a ranking of drops or of latency. Raises BadRecord."""
    ranking = read(value, Ranking)
    _refuse_huge_numbers(ranking, "")
    if not 0 < ranking["epoch_end"] - ranking["epoch_start"] <= _LONGEST_EPOCH:
        raise BadRecord('"epoch_end" must come after "epoch_start", by a day at most')
    return ranking


def parse_verdict(value: bytes) -> Json:
    """Read one flow's verdict. Raises BadRecord."""
    return read(value, Verdict)


def _refuse_huge_numbers(value: Any, field: str) -> None:
    if isinstance(value, dict):
        for name, inner in value.items():
            _refuse_huge_numbers(inner, name)
    elif isinstance(value, list):
        for inner in value:
            _refuse_huge_numbers(inner, field)
    elif isinstance(value, int | float) and abs(value) >= _TOO_LARGE:
        raise BadRecord(f'"{field}" is too large')


def _in_words(complaint: str) -> str:
    """Reword msgspec's complaint, such as "Expected `float`, got `str` - at `$.links[0].votes`"."""
    what, _, where = complaint.partition(" - at `$.")
    field = where.removesuffix("`")
    if missing := re.fullmatch(r"Object missing required field `(\w+)`", what):
        return f'"{f"{field}." * bool(field)}{missing[1]}" is missing'
    if field == "epoch_start":
        return '"epoch_start" must be Unix time in whole seconds'
    if expected := re.match(r"Expected `([^`]+)`(?:, got `\w+`)?(.*)", what):
        kinds = [_IN_WORDS.get(kind, kind) for kind in expected[1].split(" | ")]
        return f'"{field}" must be {listed(kinds, "or")}{expected[2]}'
    unknown = what.removeprefix("Invalid enum value ")[:60]
    return f'"{field}" is {unknown}, which this release does not know'
