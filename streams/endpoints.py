"""A worker's /metrics, /healthz and /readyz. Faust's own web server stays off."""

import socket
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest

from dropvote.endpoints import Endpoint
from dropvote.errors import UserError

DEFAULT = Endpoint("127.0.0.1", 9471)

Check = Callable[[], str | None]  # gives what is wrong, if anything


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 10

    def do_GET(self) -> None:
        path, status, kind = self.path.partition("?")[0], 200, "text/plain; charset=utf-8"
        if path == "/metrics":
            body, kind = generate_latest(self.server.registry), CONTENT_TYPE_PLAIN_0_0_4
        elif check := self.server.checks.get(path):
            problem = check()
            status, body = 503 if problem else 200, f"{problem or 'ok'}\n".encode()
        else:
            status, body = 404, b"Try /metrics, /healthz or /readyz.\n"
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        pass


class _Server(ThreadingHTTPServer):
    def __init__(self, at: Endpoint, registry: CollectorRegistry, checks: dict[str, Check]) -> None:
        self.registry, self.checks = registry, checks
        self.address_family = socket.AF_INET6 if ":" in at.host else socket.AF_INET
        super().__init__(at, _Handler)

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # HTTPServer's also looks the address up in DNS

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Say nothing of a client that hung up."""


def serve(
    listen: Endpoint | None, registry: CollectorRegistry, healthy: Check, ready: Check
) -> Endpoint:
    """Serve from a thread, and give the address. Raises UserError.

    With no `listen`, it is the default port or, beside another worker, any free one.
    """
    for at in [listen] if listen else [DEFAULT, DEFAULT._replace(port=0)]:
        try:
            server = _Server(at, registry, {"/healthz": healthy, "/readyz": ready})
        except OSError as error:
            problem = f"Cannot listen on {at}: {error.strerror}. Choose another with --listen."
        else:
            threading.Thread(target=server.serve_forever, args=(60,), daemon=True).start()
            return at._replace(port=server.server_address[1])
    raise UserError(problem)
