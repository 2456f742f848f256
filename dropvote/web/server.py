"""Serves an application with aiohttp, on threads that no crowd of requests can all take."""

import asyncio
import logging
import socket
import ssl
import threading
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus
from typing import Any, Self, TypeVar

from aiohttp import web

from dropvote.endpoints import Endpoint
from dropvote.errors import UserError
from dropvote.web.config import WatchedWebConfig
from dropvote.web.handshake import accept_tls_or_plain
from dropvote.web.login import Logins
from dropvote.web.responses import Application, Response, error_response

log = logging.getLogger(__name__)

# aiohttp logs each malformed request, with a traceback.
_PROTOCOL_LOG = logging.getLogger("aiohttp.server")
_PROTOCOL_LOG.setLevel(logging.CRITICAL + 1)

PROBES = ("/healthz", "/readyz")  # need no login and no TLS, since a kubelet has neither
SEARCHES_AT_ONCE = 2
SEARCHES_WAITING = 16
IDLE_TIMEOUT = 75
BACKLOG = 1_024

HEADERS = {
    "Allow": "GET, HEAD",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    # The browser itself then refuses anything from outside, and any script in a device's name.
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'",
}

T = TypeVar("T")


class _Busy(Exception):
    pass


class _Pool:
    """Threads for one kind of request, with a bounded queue."""

    def __init__(self, name: str, threads: int, waiting: int) -> None:
        self._name = name
        self._executor = ThreadPoolExecutor(threads, name)
        self._free = threads + waiting

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        if not self._free:
            raise _Busy(f"Too many {self._name} at once. Try again in a moment.")
        self._free -= 1
        try:
            return await asyncio.wrap_future(self._executor.submit(work, *arguments))
        finally:
            self._free += 1


class Server:
    def __init__(self, listen: Endpoint, web_config: str | None = None) -> None:
        """Take the port, and answer nothing yet. Raises UserError."""
        self._config = WatchedWebConfig(web_config)
        family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
        self._socket = socket.socket(family)
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._socket.bind(listen)
            self._socket.listen(BACKLOG)
        except (OSError, TypeError) as error:
            self._socket.close()
            cause = getattr(error, "strerror", None) or error
            raise UserError(f"Cannot listen on {listen}: {cause}. Give another --listen.") from None
        self.endpoint = listen._replace(port=self._socket.getsockname()[1])
        self.scheme = "https" if self._config.current().tls else "http"
        self._logins = Logins()
        self._login_pool = _Pool("logins", 1, 32)
        self._default_pool = _Pool("requests", 4, 256)
        self._pools = dict.fromkeys(PROBES, _Pool("probes", 1, 64))
        self._pools["/metrics"] = _Pool("scrapes", 1, 64)
        self._loop = asyncio.new_event_loop()
        self._thread: threading.Thread | None = None
        self._accepting: asyncio.Task[None] | None = None

    def start(self, application: Application, searches: Collection[str] = ()) -> None:
        """Serve in the background. `searches` are the paths, or folders/, that may take long."""
        self._application = application
        search_pool = _Pool("searches", SEARCHES_AT_ONCE, SEARCHES_WAITING)
        self._pools.update(dict.fromkeys(searches, search_pool))
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._listen(), self._loop).result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._thread:
            asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
        self._loop.close()
        self._socket.close()

    async def _listen(self) -> None:
        def renew(connection: Any, _name: str | None, _context: ssl.SSLContext) -> None:
            connection.context = self._config.current().tls

        server = web.Server(self._handle, access_log=None, keepalive_timeout=IDLE_TIMEOUT)
        self._runner = web.ServerRunner(server, shutdown_timeout=1)
        await self._runner.setup()
        if tls := self._config.current().tls:
            tls.sni_callback = renew
            self._accepting = asyncio.create_task(accept_tls_or_plain(self._socket, server, tls))
        else:
            await web.SockSite(self._runner, self._socket, backlog=BACKLOG).start()

    async def _stop(self) -> None:
        if self._accepting:
            self._accepting.cancel()
            await asyncio.wait([self._accepting])
        await self._runner.cleanup()

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        headers = dict(HEADERS)
        try:
            response = await self._answer(request)
        except _Busy as busy:
            response = error_response(HTTPStatus.SERVICE_UNAVAILABLE, str(busy))
            headers["Retry-After"] = "1"
        except Exception:
            log.exception("A request failed")
            response = error_response(HTTPStatus.INTERNAL_SERVER_ERROR, "The log has the cause.")
        if response.status == HTTPStatus.UNAUTHORIZED:
            headers["WWW-Authenticate"] = 'Basic realm="dropvote", charset="UTF-8"'
        headers["Content-Type"] = response.content_type
        return web.Response(body=response.body, status=response.status, headers=headers)

    async def _answer(self, request: web.BaseRequest) -> Response:
        if self._accepting and not request.secure:
            return await self._answer_without_tls(request)
        if request.path not in PROBES and not await self._may_enter(request):
            return error_response(HTTPStatus.UNAUTHORIZED, "Give a user and its password.")
        if request.method not in ("GET", "HEAD"):
            return error_response(HTTPStatus.METHOD_NOT_ALLOWED, "The API is read-only: use GET.")
        parameters = {name: value for name, value in request.query.items() if value}
        folder = request.path.rpartition("/")[0] + "/"
        pool = self._pools.get(request.path) or self._pools.get(folder, self._default_pool)
        return await pool.run(self._application, request.path, parameters)

    async def _answer_without_tls(self, request: web.BaseRequest) -> Response:
        """Tell a probe its status, but not the reason, which may name servers."""
        if request.path not in PROBES or request.method not in ("GET", "HEAD"):
            return error_response(HTTPStatus.BAD_REQUEST, "This port has TLS: use https://.")
        answer = await self._pools[request.path].run(self._application, request.path, {})
        return answer._replace(body=b"")

    async def _may_enter(self, request: web.BaseRequest) -> bool:
        users, given = self._config.current().users, request.headers.get("Authorization", "")
        if not users or self._logins.has_passed(given, users):
            return True
        return bool(given) and await self._login_pool.run(self._logins.check, given, users)
