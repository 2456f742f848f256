"""A small HTTP server for GET requests. What each path answers is in api.py."""

import logging
import socket
import socketserver
import sys
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

import orjson

from dropvote.endpoints import Endpoint
from dropvote.errors import UserError
from dropvote.printable import printable

log = logging.getLogger(__name__)

HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    # The browser itself then refuses anything from outside, and any script in a device's name.
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'",
}


class Response(NamedTuple):
    body: bytes
    content_type: str
    status: int = HTTPStatus.OK


Parameters = dict[str, str]
Application = Callable[[str, Parameters], Response]


def json_response(data: object, status: int = HTTPStatus.OK) -> Response:
    return Response(
        orjson.dumps(data, option=orjson.OPT_APPEND_NEWLINE), "application/json", status
    )


def error_response(status: int, message: str) -> Response:
    return json_response({"error": message}, status)


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64
    application: Application

    def __init__(self, listen: Endpoint) -> None:
        """Take the port. Raises UserError."""
        self.address_family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
        try:
            super().__init__(listen, _Handler)
        except (OSError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise UserError(f"Cannot listen on {listen}: {cause}. Give another --listen.") from None
        self.endpoint = Endpoint(listen.host, self.server_address[1])

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # which is a client that went away
            log.exception("A request failed")


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 30

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        self._send(self.server.application(path, dict(parse_qsl(query))))

    do_HEAD = do_GET

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        if code == HTTPStatus.NOT_IMPLEMENTED:
            code, message = HTTPStatus.METHOD_NOT_ALLOWED, "The API is read-only: use GET."
        self._send(error_response(code, message or HTTPStatus(code).phrase))

    def _send(self, response: Response) -> None:
        self.send_response(response.status)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        self.send_header("Allow", "GET, HEAD")
        for name, value in HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(response.body)

    def log_message(self, format: str, *args: Any) -> None:
        log.debug("%s", printable(format % args))
