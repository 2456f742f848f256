"""Follows the cluster's pods and Services into the book, through Kubernetes' own client."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from importlib import import_module
from typing import Any

import orjson

from dropvote.errors import UserError
from sinks.health import Dependency
from sinks.names.book import Book
from sinks.names.leases import PODS, READERS, SERVICES
from sinks.records import Json

PAGE = 500
CONNECT_TIMEOUT = 5
WATCH_SECONDS = 30  # then the server ends the watch, which shows that it is still there
READ_TIMEOUT = WATCH_SECONDS + 15
RETRY, LONGEST_RETRY = 1.0, 15.0

Lister = Callable[..., Any]


def connect(kubeconfig: str | None) -> dict[str, Lister]:
    """Give the call that lists each kind. With no file, use the pod's own account.

    It makes no request yet. Raises UserError.
    """
    # Only a sink that needs the client imports it: that takes a second and 60 MB.
    client, config = (import_module(f"kubernetes.{name}") for name in ("client", "config"))

    logging.getLogger("urllib3").setLevel(logging.ERROR)  # a failure is logged once, by `Watch`
    settings = client.Configuration()
    try:
        if kubeconfig:
            config.load_kube_config(kubeconfig, client_configuration=settings, persist_config=False)
        else:
            config.load_incluster_config(settings)
    except config.ConfigException as error:
        if kubeconfig:
            raise UserError(f"{kubeconfig} is no usable kubeconfig: {error}") from None
        raise UserError(
            f"--kubernetes works in a pod that has a service account's token: {error} "
            "Outside the cluster, give --kubeconfig FILE."
        ) from None
    except Exception as error:  # its text may quote the file, and so a token
        raise UserError(f"{kubeconfig} is no usable kubeconfig ({type(error).__name__}).") from None
    settings.retries = 0
    api = client.CoreV1Api(client.ApiClient(settings))
    return {PODS: api.list_pod_for_all_namespaces, SERVICES: api.list_service_for_all_namespaces}


class Watch:
    """Lists one kind of object and watches it. After any failure it lists it again."""

    def __init__(self, kind: str, lister: Lister, book: Book, last_seen: float) -> None:
        self.api = Dependency(f"The Kubernetes API, for {kind},")
        self.tried = threading.Event()
        self.stale_since: float | None = last_seen
        self.error: str | None = None
        self._kind, self._lister, self._book = kind, lister, book

    def run(self, stopping: threading.Event) -> None:
        pause = RETRY
        while not stopping.is_set():
            try:
                version: str | None = self._list()
                self.stale_since, self.error, pause = None, None, RETRY
                self.api.answered()
                self.tried.set()
                while version and not stopping.is_set():
                    version = self._watch(version)
            except Exception as error:  # the client's, urllib3's, or a login plugin's
                self.error = self._cause(error)
                self.api.failed(self.error)
                if self.stale_since is None:
                    self.stale_since = time.time()
                self.tried.set()
                pause = min(2 * pause, LONGEST_RETRY)
            stopping.wait(pause)

    def _cause(self, error: Exception) -> str:
        status = getattr(error, "status", None)
        if status == HTTPStatus.FORBIDDEN:
            return f"it does not let this account list and watch {self._kind} in all namespaces"
        if status:
            return f"it answers with status {status}"
        return str(getattr(error, "reason", None) or error).rpartition("): ")[2][:200]

    def _request(self, **options: object) -> Any:
        # Raw JSON, since the client's own objects cost fifty times as much to build.
        timeouts = CONNECT_TIMEOUT, READ_TIMEOUT
        return self._lister(_preload_content=False, _request_timeout=timeouts, **options)

    def _note(self, item: Json, deleted: bool = False) -> None:
        now, uid = time.time(), item["metadata"]["uid"]
        self._book.update(uid, () if deleted else READERS[self._kind](item, now), now)

    def _list(self) -> str:
        present, following = set(), None
        while True:
            page = orjson.loads(self._request(limit=PAGE, _continue=following).data)
            for item in page["items"]:
                self._note(item)
                present.add(item["metadata"]["uid"])
            if not (following := page["metadata"].get("continue")):
                last_seen = time.time() if self.stale_since is None else self.stale_since
                self._book.end_all_but(self._kind, present, last_seen)
                return str(page["metadata"]["resourceVersion"])

    def _watch(self, version: str) -> str | None:
        """Give the version to go on from, or None if the server no longer has this one."""
        with self._request(
            watch=True,
            resource_version=version,
            allow_watch_bookmarks=True,
            timeout_seconds=WATCH_SECONDS,
        ) as response:
            for event in map(orjson.loads, _lines(response)):
                if event["type"] == "ERROR":
                    return None
                if event["type"] != "BOOKMARK":
                    self._note(event["object"], deleted=event["type"] == "DELETED")
                version = event["object"]["metadata"]["resourceVersion"]
        return version


def _lines(response: Any) -> Iterator[bytes]:
    rest = b""
    for chunk in response.stream(None):
        *whole, rest = (rest + chunk).split(b"\n")
        yield from whole
