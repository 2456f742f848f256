"""The check of Redis. A host has no Redis client, so this speaks the few lines it needs."""

import socket
import ssl
import time
from contextlib import ExitStack
from io import BufferedIOBase
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

from producers.doctor.finding import Finding, Status

_TIMEOUT = 5.0


class _Refused(Exception):
    """Redis answered with an error."""


def check_redis(url: str | None) -> tuple[Finding, float | None]:
    """Also give the seconds by which this clock is ahead of the server's, if it tells."""
    if url is None:
        return Finding("redis", Status.SKIP, "not checked", "Give --redis URL."), None
    # The URL may hold a password, so no message repeats it.
    try:
        with ExitStack() as stack:
            parts = urlsplit(url)
            link = stack.enter_context(_connect(parts, stack).makefile("rwb"))
            _log_in(link, parts)
            _command(link, "PING")
            return Finding("redis", Status.OK, "answers"), _lead(link)
    except OSError as error:
        detail, remedy = (
            f"cannot connect: {error}",
            "Start Redis, or check the URL's scheme, host and port.",
        )
    except _Refused as error:
        detail, remedy = f"refused: {error}", "Check the URL's user, password and database."
    except ValueError:
        detail = "--redis is not a Redis URL"
        remedy = "Use redis://:PASSWORD@HOST:PORT/0, rediss://... or unix:///PATH."
    return Finding("redis", Status.FAIL, detail, remedy), None


def _connect(url: SplitResult, stack: ExitStack) -> socket.socket:
    if url.scheme == "unix":
        local = stack.enter_context(socket.socket(socket.AF_UNIX))
        local.settimeout(_TIMEOUT)
        local.connect(unquote(url.path))
        return local
    if url.scheme not in ("redis", "rediss") or not url.hostname:
        raise ValueError
    plain = socket.create_connection((url.hostname, url.port or 6379), _TIMEOUT)
    stack.enter_context(plain)
    if url.scheme == "redis":
        return plain
    options = dict(parse_qsl(url.query))
    context = ssl.create_default_context(cafile=options.get("ssl_ca_certs"))
    if "ssl_certfile" in options:
        context.load_cert_chain(options["ssl_certfile"], options.get("ssl_keyfile"))
    return stack.enter_context(context.wrap_socket(plain, server_hostname=url.hostname))


def _log_in(link: BufferedIOBase, url: SplitResult) -> None:
    options = dict(parse_qsl(url.query))
    if password := unquote(url.password or "") or options.get("password"):
        try:
            _command(link, "AUTH", *([unquote(url.username)] if url.username else []), password)
        except _Refused as error:
            raise _Refused(str(error).replace(password, "***")) from None
    if database := options.get("db") or (url.scheme != "unix" and url.path.strip("/")):
        _command(link, "SELECT", database)


def _lead(link: BufferedIOBase) -> float | None:
    asked = time.time()
    try:
        _command(link, "TIME")
        _, seconds, _, microseconds = (link.readline(64) for _ in range(4))
        theirs = int(seconds) + int(microseconds) / 1e6
    except (_Refused, ValueError):
        return None
    # The server read its clock at some time during the round trip.
    return min(max(theirs, asked), time.time()) - theirs


def _command(link: BufferedIOBase, *words: str) -> None:
    """Send a command and read the first line of its answer."""
    encoded = [word.encode(errors="surrogateescape") for word in words]
    link.write(b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in encoded))
    link.flush()
    answer = link.readline(512)
    if answer.startswith(b"-"):
        raise _Refused(answer[1:].decode(errors="replace").strip())
    if not answer.startswith((b"+", b"*")):
        raise ConnectionError("what answered is not Redis")
