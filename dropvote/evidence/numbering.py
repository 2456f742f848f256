"""Numbers for texts, so that a table can hold hosts and addresses in arrays."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import count, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dropvote.arrays import NONE
from dropvote.evidence.table import Numbers
from dropvote.validation import checked_address


class Numbering:
    """Numbers texts as they come, and None as NONE."""

    def __init__(self) -> None:
        self._numbers: dict[Any, int] = defaultdict(count().__next__, {None: NONE})

    def numbers(self, texts: Iterable[str | None]) -> Numbers:
        return np.fromiter(map(self._numbers.__getitem__, texts), np.int32)

    def texts(self) -> list[str]:
        return list(self._numbers)[1:]


class AddressBook(Numbering):
    """Numbers addresses for many tables, so that each is checked and encoded only once."""

    def __init__(self) -> None:
        super().__init__()
        self._addresses, self._checked = np.zeros(0, "S1"), len(self._numbers)

    def __len__(self) -> int:
        return len(self._addresses)

    def addresses(self) -> NDArray[np.bytes_]:
        """Give each number's address, or an empty one if its text is not in canonical form."""
        new = list(islice(reversed(self._numbers), len(self._numbers) - self._checked))[::-1]
        if new:
            spelled = [text.encode() if checked_address(text) == text else b"" for text in new]
            self._addresses = np.append(self._addresses, spelled)
            for text, address in zip(new, spelled, strict=True):
                if not address:  # it may be thousands of characters long
                    del self._numbers[text]
            self._checked = len(self._numbers)
        return self._addresses
