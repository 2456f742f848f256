"""A dead letter: a line of input that the stream rejected."""

from typing import Annotated, Literal

from msgspec import Struct

from dropvote.fields import about
from dropvote.results.parts import VERSION, Total, Version


class DeadLetter(Struct, kw_only=True):
    """A line that is no valid event, with the reason and the place of its record in Kafka."""

    v: Version = VERSION
    type: Literal["dead_letter"] = "dead_letter"
    reason: str
    topic: str
    partition: Total
    offset: Total
    payload: Annotated[str, about("The start of the line.")]
