"""What a check found."""

from enum import StrEnum
from typing import NamedTuple


class Status(StrEnum):
    OK = "ok"
    WARN = "warn"  # it works, less well
    FAIL = "fail"
    SKIP = "skip"


class Finding(NamedTuple):
    check: str
    status: Status
    detail: str
    remedy: str | None = None

    @classmethod
    def from_error(cls, check: str, status: Status, error: Exception) -> "Finding":
        """Split a UserError, whose last sentence is its remedy."""
        detail, _, remedy = str(error).rpartition(". ")
        return cls(check, status, detail or remedy, remedy if detail else None)
