"""The published JSON Schemas, made strict so that a field that they do not describe fails."""

from functools import cache
from pathlib import Path

import orjson
from jsonschema import Draft202012Validator

SCHEMAS = Path(__file__).parents[2] / "schemas"


def _closed(schema):
    if isinstance(schema, list):
        return [_closed(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    closed = {key: _closed(value) for key, value in schema.items()}
    if schema.get("type") == "object":
        closed.setdefault("additionalProperties", False)
    return closed


@cache
def validator(topic):
    schema = orjson.loads((SCHEMAS / f"{topic}.json").read_bytes())
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(_closed(schema), format_checker=Draft202012Validator.FORMAT_CHECKER)
