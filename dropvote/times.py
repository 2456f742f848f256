"""Times and durations as operators type and read them."""

import re
from datetime import UTC, datetime

from dropvote.errors import UserError
from dropvote.limits import MAX_TIMESTAMP

_UNITS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1}
_NUMBER = r"[0-9]{1,15}(?:\.[0-9]+)?"
_PART = rf"({_NUMBER}) ?([dhms])"


def parse_duration(text: str) -> float:
    """Read seconds, or the like of 90s, 15m, 1h30m and 7d. Raises UserError."""
    tidy = text.strip().lower()
    if re.fullmatch(_NUMBER, tidy):
        return float(tidy)
    if not re.fullmatch(f"(?:{_PART})+", tidy):
        raise UserError(f'"{text[:60]}" is not a duration, such as 90s, 15m, 12h or 7d.')
    return sum(float(number) * _UNITS[unit] for number, unit in re.findall(_PART, tidy))


def parse_time(text: str, now: float) -> float:
    """Read Unix seconds, a duration ago, "now", or ISO 8601, which is UTC unless it has a zone.

    Raises UserError.
    """
    tidy = text.strip().lower().removesuffix(" ago").removeprefix("-")
    if tidy == "now":
        return now
    if re.fullmatch(f"(?:{_PART})+", tidy):
        return max(0.0, now - parse_duration(tidy))
    try:
        if re.fullmatch(_NUMBER, text.strip()):
            seconds = float(text)
        else:
            moment = datetime.fromisoformat(text.strip().upper().removesuffix(" UTC"))
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if 0 <= seconds < MAX_TIMESTAMP:
            return seconds
    except ValueError:
        pass
    raise UserError(
        f'"{text[:60]}" is not a time. Give how long ago (15m, 2h), a date and time '
        "(2026-09-21T14:13:30Z), or Unix seconds."
    )


def format_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%SZ")


def format_duration(seconds: float) -> str:
    for unit, name in ((86_400, "days"), (3_600, "h"), (60, "min")):
        if seconds >= 2 * unit:
            return f"{seconds / unit:.0f} {name}"
    return f"{seconds:.0f} s"
