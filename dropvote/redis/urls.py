"""From `--redis` to a pool of connections. No message here repeats the URL."""

from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry
from redis.sentinel import Sentinel, SentinelConnectionPool

from dropvote.endpoints import Endpoint
from dropvote.errors import UserError

TIMEOUT = 5.0
SENTINEL_TIMEOUT = 2.0  # for each, before the next is asked
SENTINEL_PORT = 26379
SENTINEL_URL = "redis+sentinel://HOST:PORT,HOST:PORT/NAME"

_BAD_URL = (
    "--redis is not a Redis URL, such as redis://127.0.0.1:6379/0, rediss://:PASSWORD@HOST:PORT, "
    f"unix:///PATH or {SENTINEL_URL}. In a password, percent-encode any of / ? # @."
)

# redis-py leaves these without annotations.
_parse_url: Any = parse_url
_Sentinel: Any = Sentinel
_SentinelPool: Any = SentinelConnectionPool


def open_pool(url: str) -> tuple[redis.ConnectionPool, str, list[str]]:
    """Give a pool that connects later, its name, and the passwords to hide. Raises UserError."""
    try:
        parts = urlsplit(url.strip())
        # A password cut short by a stray "/" would be read, and shown, as a host or a port.
        if parts.scheme != "unix" and "@" in parts.path + parts.query + parts.fragment:
            raise ValueError
        if parts.scheme.endswith("+sentinel"):
            return _through_sentinels(parts)
        settings = _defaults(TIMEOUT) | _parse_url(url.strip())
        pool = redis.ConnectionPool(**settings)
        pool.make_connection()  # refuses an unknown ?setting
    except (ValueError, TypeError, redis.RedisError):
        raise UserError(_BAD_URL) from None
    endpoint = Endpoint(settings.get("host", "localhost"), settings.get("port", 6379))
    return pool, f"Redis at {settings.get('path') or endpoint}", _passwords(settings)


def _through_sentinels(parts: SplitResult) -> tuple[redis.ConnectionPool, str, list[str]]:
    """The login before the hosts is the master's. The sentinels' is in ?sentinel_password=."""
    login, at, hosts = parts.netloc.rpartition("@")
    master, _, database = parts.path.removeprefix("/").partition("/")
    sentinels = []
    for host in map(urlsplit, (f"//{host}" for host in hosts.split(","))):
        if not (host.hostname and master) or not (database or "0").isdecimal():
            raise ValueError
        sentinels.append(Endpoint(host.hostname, host.port or SENTINEL_PORT))
    scheme = parts.scheme.removesuffix("+sentinel")
    settings = _defaults(TIMEOUT) | _parse_url(f"{scheme}://{login}{at}/{database}?{parts.query}")
    settings.pop("connection_class", None)
    settings["ssl"] = scheme == "rediss"
    own = _defaults(SENTINEL_TIMEOUT) | {k: v for k, v in settings.items() if k.startswith("ssl")}
    own |= {key: settings.pop(f"sentinel_{key}", None) for key in ("username", "password")}
    pool = _SentinelPool(unquote(master), _Sentinel(sentinels, sentinel_kwargs=own), **settings)
    pool.connection_class(**pool.connection_kwargs)  # refuses an unknown ?setting
    name = f'Redis "{unquote(master)}" of the sentinels at {", ".join(map(str, sentinels))}'
    return pool, name, _passwords(settings) + _passwords(own)


def _defaults(timeout: float) -> dict[str, Any]:
    timeouts = dict.fromkeys(("socket_timeout", "socket_connect_timeout"), timeout)
    return {"protocol": 2, "retry": Retry(NoBackoff(), 0), **timeouts}


def _passwords(settings: dict[str, Any]) -> list[str]:
    return [settings["password"]] if settings.get("password") else []
