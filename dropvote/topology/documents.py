"""JSON and YAML documents, and the line on which a part of one stands."""

from contextlib import suppress
from typing import Any

import orjson
import yaml

from dropvote import limits
from dropvote.errors import UserError
from dropvote.topology.plain_yaml import line_of, load

_MAX_SEARCHED = 10_000_000  # characters; finding a line means parsing again


def parse_document(text: str, source: str) -> Any:
    """Parse JSON or YAML. YAML's scalars stay text, so a switch may be called `no` or `010`.

    Raises UserError.
    """
    problem = None
    if text.lstrip().startswith("{") or source.endswith(".json"):
        try:
            return orjson.loads(text)
        except orjson.JSONDecodeError as error:
            # It may yet be YAML. If not, JSON's complaint is the useful one.
            problem = f"{source}, line {error.lineno}: not valid JSON: {error.msg}"
    if len(text) > limits.MAX_YAML_BYTES:
        most = f"{limits.MAX_YAML_BYTES >> 20} MiB"
        raise UserError(problem or f"{source}: it is not JSON, and the limit on YAML is {most}.")
    try:
        return load(text)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{source}, line {mark.line + 1}" if mark else source
        cause = getattr(error, "problem", None) or str(error).partition("\n")[0]
        raise UserError(problem or f"{place}: not valid YAML: {cause}") from None


def place_of(text: str, source: str, *path: str | int) -> str:
    """Name the file and, where it can be found, the line that these keys and indices lead to."""
    with suppress(yaml.YAMLError):
        # JSON is YAML, but for its tabs.
        if len(text) <= _MAX_SEARCHED and (line := line_of(text.replace("\t", " "), list(path))):
            return f"{source}, line {line}"
    return source
