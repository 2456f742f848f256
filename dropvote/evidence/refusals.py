"""A count of distinct refused events that takes bounded memory and ignores their order."""

from collections.abc import Iterable
from hashlib import blake2b

EXACT_UP_TO = 30_000

_HASH_BYTES = 7


class Refusals:
    """Keeps the smallest hashes. The count is exact up to EXACT_UP_TO, then within about 2%."""

    def __init__(self) -> None:
        self._hashes: set[int] = set()

    def add(self, identity: object) -> None:
        digest = blake2b(repr(identity).encode(), digest_size=_HASH_BYTES).digest()
        self.update([int.from_bytes(digest)])

    def update(self, hashes: Iterable[int]) -> None:
        """Take in the `hashes()` of another count."""
        self._hashes.update(hashes)
        if len(self._hashes) > 2 * EXACT_UP_TO:
            self._hashes = set(self.hashes())

    def hashes(self) -> list[int]:
        return sorted(self._hashes)[: EXACT_UP_TO + 1]

    def count(self) -> int:
        smallest = self.hashes()
        if len(smallest) <= EXACT_UP_TO:
            return len(smallest)
        return max(len(smallest), (EXACT_UP_TO << 8 * _HASH_BYTES) // smallest[-1])
