"""Drop rates as people read them."""

from sinks.records import Json


def format_rate(rate: float) -> str:
    """Give two figures, and never an exponent."""
    return f"{float(f'{100 * rate:.2g}'):.12f}".rstrip("0").rstrip(".") + "%"


def format_loss(fault: Json) -> str:
    """Say what an incident or a blamed entry drops."""
    if fault.get("reason") == "black_hole":
        return "black hole"
    return "-" if fault.get("drop_rate") is None else format_rate(fault["drop_rate"])
