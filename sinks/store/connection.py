"""The way to Redis, which the core holds since `doctor` needs it too."""

from dropvote.redis.store import Client, RedisFailure, Store

__all__ = ["Client", "RedisFailure", "Store"]
