"""The check of Redis."""

import time

from redis import ResponseError

from dropvote.errors import UserError
from dropvote.redis.store import Client, Store, eviction_risk
from producers.doctor.finding import Finding, Status


def check_redis(url: str | None) -> tuple[Finding, float | None]:
    """Also give the seconds by which this clock is ahead of the server's, if it tells."""
    if url is None:
        return Finding("redis", Status.SKIP, "not checked", "Give --redis URL."), None
    try:
        store = Store(url)
        store.check(for_writing=True)
        with store.client() as client:
            risk, lead = eviction_risk(client), _lead(client)
    except UserError as error:
        return Finding.from_error("redis", Status.FAIL, error), None
    if risk:
        return Finding.from_error("redis", Status.WARN, UserError(risk)), lead
    return Finding("redis", Status.OK, "answers"), lead


def _lead(client: Client) -> float | None:
    asked = time.time()
    try:
        seconds, microseconds = client.time()
    except ResponseError:
        return None
    theirs: float = seconds + microseconds / 1e6
    # The server read its clock at some time during the round trip.
    return min(max(theirs, asked), time.time()) - theirs
