"""HTTP basic authentication against bcrypt hashes."""

import base64
import hashlib

import bcrypt

MAX_REMEMBERED = 1_000
_BCRYPT_READS = 72  # bytes of a password


class Logins:
    """Remembers the logins that passed, since bcrypt is made to be slow."""

    def __init__(self) -> None:
        self._users: dict[str, str] = {}
        self._passed: set[bytes] = set()

    def has_passed(self, authorization: str, users: dict[str, str]) -> bool:
        return users == self._users and _digest(authorization) in self._passed

    def check(self, authorization: str, users: dict[str, str]) -> bool:
        """Blocks for as long as a hash takes. One thread at a time may call it."""
        if self.has_passed(authorization, users):
            return True
        scheme, _, encoded = authorization.partition(" ")
        try:
            name, _, password = base64.b64decode(encoded).partition(b":")
            user = name.decode()
        except ValueError:
            return False
        # An unknown user takes as long as a known one.
        hashed = users.get(user) or next(iter(users.values()))
        try:
            right = bcrypt.checkpw(password[:_BCRYPT_READS], hashed.encode())
        except ValueError:
            return False
        if not (right and user in users and scheme.lower() == "basic"):
            return False
        if users != self._users or len(self._passed) >= MAX_REMEMBERED:
            self._passed = set()
            self._users = users
        self._passed.add(_digest(authorization))
        return True


def _digest(authorization: str) -> bytes:
    return hashlib.sha256(authorization.encode(errors="replace")).digest()
