"""A worker's /metrics, /healthz and /readyz. Faust's own web server stays off."""

from collections.abc import Callable
from http import HTTPStatus

from prometheus_client import CollectorRegistry

from dropvote.endpoints import Endpoint
from dropvote.errors import UserError
from dropvote.web.responses import Parameters, Response, metrics_response
from dropvote.web.server import Server

DEFAULT = Endpoint("127.0.0.1", 9471)

Check = Callable[[], str | None]  # gives what is wrong, if anything


def _text(line: str, status: int) -> Response:
    return Response(f"{line}\n".encode(), "text/plain; charset=utf-8", status)


def serve(
    listen: Endpoint | None,
    registry: CollectorRegistry,
    healthy: Check,
    ready: Check,
    web_config: str | None = None,
) -> str:
    """Serve in the background, and give the URL. Raises UserError.

    With no `listen`, it is the default port or, beside another worker, any free one.
    """
    checks = {"/healthz": healthy, "/readyz": ready}

    def answer(path: str, _: Parameters) -> Response:
        if path == "/metrics":
            return metrics_response(registry)
        if path not in checks:
            return _text("Try /metrics, /healthz or /readyz.", HTTPStatus.NOT_FOUND)
        problem = checks[path]()
        return _text(problem or "ok", HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK)

    try:
        server = Server(listen or DEFAULT, web_config)
    except UserError:
        if listen:
            raise
        server = Server(DEFAULT._replace(port=0), web_config)
    server.start(answer)
    return f"{server.scheme}://{server.endpoint}"
