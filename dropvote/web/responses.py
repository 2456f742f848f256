"""What an application is asked, and what it answers."""

from collections.abc import Callable
from http import HTTPStatus
from typing import NamedTuple

import orjson
from prometheus_client import CollectorRegistry, generate_latest


class Response(NamedTuple):
    body: bytes
    content_type: str
    status: int = HTTPStatus.OK


Parameters = dict[str, str]
Application = Callable[[str, Parameters], Response]  # of a decoded path; it may block


def json_response(data: object, status: int = HTTPStatus.OK) -> Response:
    return Response(
        orjson.dumps(data, option=orjson.OPT_APPEND_NEWLINE), "application/json", status
    )


def error_response(status: int, message: str) -> Response:
    return json_response({"error": message}, status)


def metrics_response(registry: CollectorRegistry) -> Response:
    return Response(generate_latest(registry), "text/plain; version=0.0.4; charset=utf-8")
