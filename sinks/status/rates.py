"""Drop rates and losses as people read them."""

from dropvote.incidents.causes import LOSS
from dropvote.printable import percent
from sinks.records import Json


def format_rate(rate: float) -> str:
    return f"{percent(rate)}%"


def format_loss(fault: Json) -> str:
    """Give the share that an incident drops, or else its cause."""
    if fault["cause"] != LOSS:
        return str(fault["label"])
    return "-" if fault.get("drop_rate") is None else format_rate(fault["drop_rate"])


def format_lost_packets(fault: Json) -> str:
    """Give the packets lost a second, where they set the order of repair."""
    lost = fault.get("lost_per_second")
    if lost is None or fault.get("reason") == "black_hole":
        return "-"
    return f"{lost:,.0f}" if lost >= 10 else f"{lost:.2g}"
