"""The columns that a table has for what events measure. They follow from events.py."""

from typing import Any, NamedTuple

import numpy as np
from msgspec import inspect
from numpy.typing import NDArray

from dropvote.arrays import NONE, Mask
from dropvote.events import TYPES, Event
from dropvote.fields import Field, fields_of

# These say whose event it is, and where it went. Every other field is a measure.
_IDENTIFYING = ("ts", "host", "flow", "service", "hops", "wire")


class Measure(NamedTuple):
    """How a field's values are held in an array.

    A number is a float, with nan for missing. True or false is a bool, or 1, 0 and NONE if it may
    be unknown. One of several texts is its place among them, and an address is its number.
    """

    dtype: str
    missing: Any

    @classmethod
    def of(cls, field: Field) -> "Measure":
        if isinstance(field.type, inspect.IntType | inspect.FloatType):
            return cls("<f8", np.nan)
        if field.default is False:
            return cls("?", False)
        if field.among or isinstance(field.type, inspect.BoolType):
            return cls("i1", NONE)
        if field.address:
            return cls("<i4", NONE)
        raise TypeError(f"a table has no column for a field like {field.name}")

    def blank(self, rows: int) -> NDArray[Any]:
        return np.full(rows, self.missing, self.dtype)

    def given(self, column: NDArray[Any]) -> Mask:
        """Mark the rows that have a value other than the missing one."""
        given: Mask = ~np.isnan(column) if self.dtype == "<f8" else column != self.missing
        return given


def measured_by(kind: type[Event]) -> list[Field]:
    return [field for field in fields_of(kind) if field.name not in _IDENTIFYING]


MEASURED_FIELDS = {field.key: field for kind in TYPES for field in measured_by(kind)}
MEASURES = {key: Measure.of(field) for key, field in MEASURED_FIELDS.items()}
