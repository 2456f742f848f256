"""Checks of the clock. A host's events fall into epochs by its own time."""

from producers.doctor.finding import Finding, Status

TOLERANCE = 1.0  # seconds: a fifth of the stream's default grace
_REMEDY = "Run a time daemon, such as with: timedatectl set-ntp true"


def check_clock(synchronised: bool | None, ahead_of_redis: float | None) -> Finding:
    """`synchronised` is the kernel's word, and None where it gives none."""
    if ahead_of_redis is not None and abs(ahead_of_redis) > TOLERANCE:
        side = "ahead of" if ahead_of_redis > 0 else "behind"
        detail = f"{abs(ahead_of_redis):.1f} s {side} the clock of the Redis server"
        return Finding("clock", Status.FAIL, detail, _REMEDY + " (on both machines)")
    agreement = "" if ahead_of_redis is None else f", within {TOLERANCE:g} s of the Redis server's"
    if synchronised:
        return Finding("clock", Status.OK, "synchronised" + agreement)
    return Finding("clock", Status.WARN, "not known to be synchronised" + agreement, _REMEDY)
