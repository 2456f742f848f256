"""Drop rates as people read them."""

from dropvote.printable import percent
from sinks.records import Json


def format_rate(rate: float) -> str:
    return f"{percent(rate)}%"


def format_loss(fault: Json) -> str:
    """Say what an incident or a blamed entry drops."""
    if fault.get("reason") == "black_hole":
        return "black hole"
    return "-" if fault.get("drop_rate") is None else format_rate(fault["drop_rate"])
