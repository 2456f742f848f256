"""From a load balancer's virtual address (VIP) to a backend's, off the host's own NAT."""

import asyncio
import logging
import re
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException
from urllib.parse import urlencode
from urllib.request import HTTPHandler, HTTPSHandler, OpenerDirector

import orjson

from dropvote.addresses import canonical_address
from dropvote.codec import flow_to_json
from dropvote.errors import UserError
from dropvote.events import Flow
from dropvote.printable import printable
from dropvote.textfiles import FileName, read_text
from producers.agent.budget import Budget
from producers.agent.recent import Recent
from producers.agent.watching.scope import Networks

log = logging.getLogger(__name__)

Target = tuple[str, int | None]  # with no port: every port of a VIP, the same port of a backend

_KEEP_ANSWER, _KEEP_FAILURE = 60.0, 5.0  # seconds
_MAX_LOOKUPS = 10  # at once
_MAX_ANSWER_BYTES = 4096
_HEADERS = ("vip backend", "vip dip")
_WITH_PORT = re.compile(r"\[(.+)\](?::(\d{1,5}))?|([^:]+):(\d{1,5})", re.ASCII)


def _target(text: str) -> Target:
    match = _WITH_PORT.fullmatch(text)
    address, port = (match[1] or match[3], match[2] or match[4]) if match else (text, None)
    if port and not 0 < int(port) <= 65535:
        raise ValueError(f"{port} is not a port")
    return canonical_address(address), int(port) if port else None


def read_vip_map(path: FileName) -> dict[Target, Target]:
    """Read lines of `VIP[:PORT] BACKEND[:PORT]`. Raises UserError."""
    targets: dict[Target, Target] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        fields = re.findall(r'[^\s,;="]+', line.partition("#")[0])
        if not fields or " ".join(fields).lower() in _HEADERS:
            continue
        try:
            if len(fields) != 2:
                raise ValueError(f"expected two addresses, found {len(fields)} fields")
            vip, backend = map(_target, fields)
            if (":" in vip[0]) != (":" in backend[0]):
                raise ValueError("one address is IPv4 and the other IPv6")
            if targets.setdefault(vip, backend) != backend:
                raise ValueError(f"{fields[0]} has another backend above; a pool needs --vip-url")
        except ValueError as error:
            raise UserError(
                f"{path}, line {number}: {error}. A line is VIP[:PORT] BACKEND[:PORT]."
            ) from None
    if not targets:
        raise UserError(f"{path} names no VIP. Add lines of VIP[:PORT] BACKEND[:PORT].")
    return targets


class VipService:
    """Asks an HTTP service for a flow's backend, up to `rate` times a second, and remembers."""

    def __init__(
        self, url: str, timeout: float, rate: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._url, self._timeout, self._clock = url, timeout, clock
        self._answers: Recent[Flow, tuple[float, Target | None]] = Recent(4096)
        self._threads = ThreadPoolExecutor(_MAX_LOOKUPS)
        self._budget = Budget(rate, clock)
        self._failing = False
        # With these handlers alone it uses no proxy and follows no redirect.
        self._opener = OpenerDirector()
        self._opener.add_handler(HTTPSHandler() if url.startswith("https") else HTTPHandler())

    async def ask(self, flow: Flow) -> Target | None:
        expiry, target = self._answers.get(flow, (0.0, None))
        if self._clock() < expiry:
            return target
        if not self._budget.reserve():
            return None
        lookup = asyncio.wrap_future(self._threads.submit(self._fetch, flow))
        lookup.add_done_callback(self._finished)
        try:
            target = await asyncio.wait_for(asyncio.shield(lookup), self._timeout)
            self._failing = False
        except (OSError, HTTPException, ValueError) as error:
            if not self._failing:
                cause = printable(str(error)) or "no answer within --vip-timeout"
                log.warning("--vip-url failed (%s); flows to VIPs go untraced meanwhile", cause)
            self._failing, target = True, None
        self._answers[flow] = (self._clock() + (_KEEP_ANSWER if target else _KEEP_FAILURE), target)
        return target

    def _finished(self, lookup: asyncio.Future[Target | None]) -> None:
        """A look-up holds its slot until it really ends, so a hung service cannot pile them up."""
        self._budget.spend()
        lookup.exception()  # or one that fails after its timeout is logged as unhandled

    def _fetch(self, flow: Flow) -> Target | None:
        url = self._url + ("&" if "?" in self._url else "?") + urlencode(flow_to_json(flow))
        with self._opener.open(url, timeout=self._timeout) as response:
            if response.status == 404:
                return None
            if response.status != 200:
                raise ValueError(f"status {response.status}")
            answer = orjson.loads(response.read(_MAX_ANSWER_BYTES))
        if not isinstance(answer, dict) or not isinstance(answer.get("dst"), str):
            raise ValueError('the answer has no "dst"')
        backend, port = canonical_address(answer["dst"]), answer.get("dport")
        if port is not None and (type(port) is not int or not 0 < port <= 65535):
            raise ValueError('"dport" is not a port')
        if (":" in backend) != (":" in flow.dst):
            raise ValueError('"dst" is of another IP version than the flow')
        return backend, port


class Vips:
    """The declared VIPs: those in `ranges`, and those in the static map."""

    def __init__(
        self, ranges: Networks, static: Mapping[Target, Target], service: VipService | None = None
    ) -> None:
        self._ranges, self._static, self._service = ranges, static, service
        self._mapped = {address for address, _ in static}

    def __contains__(self, address: str) -> bool:
        return address in self._mapped or address in self._ranges

    async def resolve(self, flow: Flow) -> Flow | None:
        """Give the flow with its backend in place of its VIP, or None if no look-up knows it."""
        target = self._static.get((flow.dst, flow.dport)) or self._static.get((flow.dst, None))
        if target is None and self._service:
            target = await self._service.ask(flow)
        if target is None:
            return None
        return flow._replace(dst=target[0], dport=target[1] or flow.dport)
