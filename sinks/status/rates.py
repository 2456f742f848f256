"""Drop rates and losses as people read them."""

from dropvote.printable import percent
from sinks.records import Json


def format_rate(rate: float) -> str:
    return f"{percent(rate)}%"


def format_loss(fault: Json) -> str:
    """Say what an incident or a blamed entry drops."""
    if fault.get("reason") == "black_hole":
        return "black hole"
    return "-" if fault.get("drop_rate") is None else format_rate(fault["drop_rate"])


def format_lost_packets(fault: Json) -> str:
    """Give the packets lost a second, where they set the order of repair."""
    lost = fault.get("lost_per_second")
    if lost is None or fault.get("reason") == "black_hole":
        return "-"
    return f"{lost:,.0f}" if lost >= 10 else f"{lost:.2g}"
