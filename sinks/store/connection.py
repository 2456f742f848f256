"""The way to Redis. Nothing that leaves this module holds the password."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from dropvote.endpoints import Endpoint
from dropvote.errors import UserError

TIMEOUT = 5.0

# redis-py gives most replies a type that covers its blocking and asyncio clients at once.
Client = Any

_BAD_URL = (
    "--redis is not a Redis URL, such as redis://127.0.0.1:6379/0, rediss://:PASSWORD@HOST:PORT "
    "or unix:///PATH. In a password, percent-encode any of / ? # @."
)


class RedisFailure(UserError):
    """Redis is away, or refused a command."""

    def __init__(self, name: str, cause: str, remedy: str) -> None:
        super().__init__(f"{name} does not work: {cause}. {remedy}")
        self.cause = cause


class Store:
    """A pool of connections, which threads may share."""

    def __init__(self, url: str) -> None:
        """Make no connection yet. Raises UserError on a bad URL."""
        try:
            parts = urlsplit(url.strip())
            # A password cut short by a stray "/" would be read, and shown, as a host or a port.
            if parts.scheme != "unix" and "@" in parts.path + parts.query + parts.fragment:
                raise ValueError
            self._client: Client = redis.Redis.from_url(
                url.strip(),
                protocol=2,
                socket_timeout=TIMEOUT,
                socket_connect_timeout=TIMEOUT,
                retry=Retry(NoBackoff(), 0),
            )
            self._client.connection_pool.make_connection()  # refuses an unknown ?setting
        except (ValueError, TypeError, redis.RedisError):
            raise UserError(_BAD_URL) from None
        settings = self._client.connection_pool.connection_kwargs
        self._password: str | None = settings.get("password")
        endpoint = Endpoint(settings.get("host", "localhost"), settings.get("port", 6379))
        self.name = f"Redis at {settings.get('path') or endpoint}"

    @contextmanager
    def client(self) -> Iterator[Client]:
        """Raises RedisFailure for whatever goes wrong with Redis inside the block."""
        try:
            yield self._client
        except redis.RedisError as error:
            cause = str(error).partition(" of pipeline caused error: ")
            text = (cause[2] or cause[0]).rstrip(". ")
            if self._password:
                text = text.replace(self._password, "***")
            if isinstance(error, redis.AuthenticationError):
                raise RedisFailure(
                    self.name, "it refused the login", "Check the user and password in --redis."
                ) from None
            raise RedisFailure(self.name, text[:200], "Start Redis, or check --redis.") from None

    def wait_until_up(self, patience: float) -> None:
        """Block while Redis starts. Raises RedisFailure after `patience` seconds."""
        deadline = time.monotonic() + patience
        while True:
            try:
                with self.client() as client:
                    client.ping()
                return
            except RedisFailure:
                if time.monotonic() >= deadline:
                    raise
                time.sleep(0.2)
