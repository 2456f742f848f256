"""The routes of the review of a period."""

import time

from dropvote.errors import UserError
from dropvote.times import parse_time
from dropvote.web import Parameters, Response, json_response
from sinks.history.reader import History
from sinks.history.review import DEFAULT_TOP, MAX_TOP, devices_in, review
from sinks.history.sections import to_csv

PATH = "/api/report"


def report_response(history: History, parameters: Parameters) -> Response:
    """Raises UserError."""
    now = time.time()
    since = parse_time(parameters.get("since", "30d"), now)
    until = min(parse_time(parameters.get("until", "now"), now), now)
    top, wanted = parameters.get("top", str(DEFAULT_TOP)), parameters.get("format", "json")
    if not (top.isdecimal() and len(top) < 9 and 0 < int(top) <= MAX_TOP):
        raise UserError(f'"top" must be a whole number from 1 to {MAX_TOP}.')
    if wanted not in ("json", "csv"):
        raise UserError('"format" must be json or csv.')
    with history.reading() as reading:
        report = review(reading, since, until, devices_in(parameters.get("place", "")), int(top))
    if wanted == "csv":
        return Response(to_csv(report).encode(), "text/csv; charset=utf-8")
    return json_response(report)
