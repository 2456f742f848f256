"""The types that several results share."""

from typing import Annotated, Any, Final, Literal

from msgspec import Meta, Struct, field, json

from dropvote import limits
from dropvote.fields import about

Json = dict[str, Any]

VERSION: Final = 1
Version = Literal[1]

# The schemas state these ranges, but readers do not enforce them: an estimate that rounding has
# put just outside its range must not cost a whole epoch.
Total = Annotated[int, Meta(extra_json_schema={"minimum": 0})]
Amount = Annotated[float, Meta(extra_json_schema={"minimum": 0})]
Share = Annotated[float, Meta(extra_json_schema={"minimum": 0, "maximum": 1})]

EpochStart = Annotated[
    int, Meta(ge=0, lt=limits.MAX_TIMESTAMP), about("When the epoch starts, in Unix seconds.")
]
Interval = Annotated[
    tuple[Amount, Amount] | None, about("The low and the high end of the drop rate's estimate.")
]
Services = Annotated[dict[str, Total], about("The flows that it hit, by their service's label.")]


class LinkEnds(Struct, gc=False):
    """A directed link. With no topology, addresses stand in for the names of devices."""

    source: str = field(name="from")
    target: str = field(name="to")


def to_json(record: Struct) -> Json:
    """Give a record as the dictionaries and lists that a reader of its JSON would get."""
    data: Json = json.decode(json.encode(record))
    return data
