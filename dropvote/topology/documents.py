"""JSON and YAML documents, and the line on which a part of one stands."""

from typing import Any

import orjson
import yaml

from dropvote.errors import UserError

_MAX_SEARCHED = 2_000_000  # characters; finding a line means parsing again, slowly


class _TextLoader(yaml.SafeLoader):
    pass


_TextLoader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}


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
    try:
        return yaml.load(text, _TextLoader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{source}, line {mark.line + 1}" if mark else source
        cause = getattr(error, "problem", None) or str(error).partition("\n")[0]
        raise UserError(problem or f"{place}: not valid YAML: {cause}") from None


def place_of(text: str, source: str, *path: str | int) -> str:
    """Name the file and, where it can be found, the line that these keys and indices lead to."""
    if len(text) > _MAX_SEARCHED:
        return source
    try:
        # JSON is YAML, but for its tabs.
        node: Any = yaml.compose(text.replace("\t", " "), _TextLoader)
        start = node
        for step in path:
            if isinstance(step, int):
                node = start = node.value[step]
            else:
                start, node = next(pair for pair in node.value if pair[0].value == step)
        return f"{source}, line {start.start_mark.line + 1}"
    except (yaml.YAMLError, RecursionError, AttributeError, LookupError, StopIteration):
        return source
