"""One fabric's part of a Redis. Nothing that leaves this module holds a password."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import redis
from redis.sentinel import MasterNotFoundError

from dropvote.errors import UserError
from dropvote.kafka.fabrics import scoped
from dropvote.redis.urls import SENTINEL_URL, open_pool

# redis-py gives most replies a type that covers its blocking and asyncio clients at once.
# Name each key with `client.key`.
Client = Any

# A cause, and its remedy.
CLUSTER = (
    "it is a node of a Redis Cluster, where a transaction cannot span keys",
    "Give --redis a single server, or one that Sentinel watches.",
)
SENTINEL = ("it is a sentinel, which holds no data", f"Give --redis as {SENTINEL_URL}.")
REPLICA = ("it is a read-only replica", f"Give --redis the master, or {SENTINEL_URL}.")
NO_MASTER = ("no sentinel names a working master", "Check the sentinels and the name in --redis.")
NO_LOGIN = ("it refused the login", "Check the user and password in --redis.")


class RedisFailure(UserError):
    """Redis is away, or refused a command."""

    def __init__(self, name: str, cause: str, remedy: str) -> None:
        super().__init__(f"{name} does not work: {cause}. {remedy}")
        self.cause = cause


class _FabricClient(redis.Redis):
    fabric: str | None

    def key(self, name: str) -> str:
        return scoped(f"dropvote:{name}", self.fabric)

    def pipeline(self, *args: Any, **kwargs: Any) -> Client:
        pipe: Client = super().pipeline(*args, **kwargs)
        pipe.key = self.key
        return pipe


class Store:
    """A pool of connections, which threads may share."""

    def __init__(self, url: str, fabric: str | None = None) -> None:
        """Make no connection yet. Raises UserError on a bad URL."""
        self._pool, self.name, self._passwords = open_pool(url)
        self._client = _FabricClient(connection_pool=self._pool)
        self._client.fabric = self.fabric = fabric

    @contextmanager
    def client(self) -> Iterator[Client]:
        """Raises RedisFailure for whatever goes wrong with Redis inside the block."""
        try:
            yield self._client
        except redis.RedisError as error:
            # After a failover the address leads to the new master, and open connections do not.
            self._pool.disconnect(inuse_connections=False)
            raise RedisFailure(self.name, *self._diagnosis(error)) from None

    def _diagnosis(self, error: redis.RedisError) -> tuple[str, str]:
        cause = str(error).partition(" of pipeline caused error: ")
        text = (cause[2] or cause[0]).rstrip(". ")
        for password in self._passwords:
            text = text.replace(password, "***")
        if isinstance(error, redis.AuthenticationError):
            return NO_LOGIN
        if isinstance(error, redis.ReadOnlyError):
            return REPLICA
        if isinstance(error, MasterNotFoundError):
            return NO_LOGIN if "AuthenticationError" in text else NO_MASTER
        of_a_cluster = (
            redis.exceptions.AskError,
            redis.exceptions.ClusterDownError,
            redis.exceptions.ClusterCrossSlotError,
        )
        if isinstance(error, of_a_cluster) or "in cluster mode" in text:
            return CLUSTER
        return text[:200], "Start Redis, or check --redis."

    def check(self, for_writing: bool = False) -> None:
        """Raises RedisFailure unless it answers, and is a kind of server that dropvote can use."""
        with self.client() as client:
            client.ping()
            try:
                hello = client.execute_command("HELLO", 2)  # which, unlike INFO, no ACL forbids
            except redis.ResponseError:
                return  # a proxy
        server = dict(zip(hello[::2], hello[1::2], strict=True))
        if unusable := {b"cluster": CLUSTER, b"sentinel": SENTINEL}.get(server.get(b"mode", b"")):
            raise RedisFailure(self.name, *unusable)
        if for_writing and server.get(b"role") == b"replica":
            raise RedisFailure(self.name, *REPLICA)

    def wait_until_up(self, patience: float) -> None:
        """Block while Redis starts. Raises RedisFailure after `patience` seconds."""
        deadline = time.monotonic() + patience
        while True:
            try:
                return self.check()
            except RedisFailure:
                if time.monotonic() >= deadline:
                    raise
                time.sleep(0.2)


def _info(client: Client, section: str) -> dict[str, Any]:
    try:
        return dict(client.info(section))
    except redis.ResponseError:
        return {}  # an ACL forbids it


def eviction_risk(client: Client) -> str | None:
    """Say so if this Redis deletes keys when it is full."""
    memory = _info(client, "memory")
    policy = memory.get("maxmemory_policy", "noeviction")
    if not memory.get("maxmemory") or policy == "noeviction":
        return None
    return (
        f"When it is full it will delete stored results, since its maxmemory-policy is {policy}. "
        "Set that to noeviction."
    )


def evicted_keys(client: Client) -> int | None:
    """Count the keys, of any program, that this Redis has evicted since it started."""
    return _info(client, "stats").get("evicted_keys")
