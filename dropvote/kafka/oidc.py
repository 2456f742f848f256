"""Logging in to Kafka with OAUTHBEARER: OAuth's client credentials grant, at an OIDC provider.

librdkafka fetches and renews its own tokens. `Tokens` does the same for the stream's aiokafka.
"""

import base64
import re
import ssl
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from http.client import HTTPException
from urllib.parse import urlencode, urlsplit
from urllib.request import Request, urlopen

import click
import orjson

TIMEOUT = 4.0
RENEW_AFTER = 0.8  # of a token's life, as librdkafka does
_DEFAULT_LIFE = 60.0  # seconds, where the provider does not say
_MAX_ANSWER = 1 << 20
# RFC 7628 allows letters alone in a name, and librdkafka parts its extensions at commas.
_EXTENSION = re.compile(r"(?!auth=)[A-Za-z]+=[!-+\--~]+")


@dataclass(frozen=True)
class Provider:
    """An OIDC provider, and what this client asks of it."""

    token_url: str
    client_id: str
    client_secret: str = field(repr=False)
    scope: str | None = None
    ca: str | None = None
    extensions: tuple[str, ...] = ()  # NAME=VALUE, sent to the broker beside the token

    def client_config(self) -> dict[str, str | None]:
        return {
            "sasl.oauthbearer.method": "oidc",
            "sasl.oauthbearer.token.endpoint.url": self.token_url,
            "sasl.oauthbearer.client.id": self.client_id,
            "sasl.oauthbearer.client.secret": self.client_secret,
            "sasl.oauthbearer.scope": self.scope,
            "sasl.oauthbearer.extensions": ",".join(self.extensions) or None,
            "https.ca.location": self.ca,
        }

    def fetch(self) -> tuple[str, float]:
        """Give a new token, and its life in seconds. Blocks, and raises ConnectionError."""
        form = {"grant_type": "client_credentials"} | ({"scope": self.scope} if self.scope else {})
        request = Request(self.token_url, urlencode(form).encode(), {"Accept": "application/json"})
        login = base64.b64encode(f"{self.client_id}:{self.client_secret}".encode()).decode()
        # A redirection must not take the secret elsewhere.
        request.add_unredirected_header("Authorization", f"Basic {login}")
        try:
            context = ssl.create_default_context(cafile=self.ca)
            with urlopen(request, timeout=TIMEOUT, context=context) as response:
                answer = orjson.loads(response.read(_MAX_ANSWER))
            return str(answer["access_token"]), float(answer.get("expires_in") or _DEFAULT_LIFE)
        except (OSError, HTTPException, ValueError, LookupError, TypeError) as error:
            raise ConnectionError(f"{self.token_url} gave no token: {error}") from None


class Tokens:
    """Keeps one token for all of a process's connections, and renews it before it expires."""

    def __init__(self, provider: Provider, clock: Callable[[], float] = time.monotonic) -> None:
        self._provider, self._clock = provider, clock
        self._lock = threading.Lock()
        self._token = ""
        self._renew_at = self._expires_at = float("-inf")

    def current(self) -> str:
        """May block. Raises ConnectionError if the provider fails and the last token is expired."""
        with self._lock:
            if (now := self._clock()) >= self._renew_at:
                try:
                    self._token, life = self._provider.fetch()
                    self._renew_at, self._expires_at = now + RENEW_AFTER * life, now + life
                except ConnectionError:
                    if self._clock() >= self._expires_at:
                        raise
            return self._token


def check_token_url(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    if not value:
        return None
    try:
        url = urlsplit(value)
        if url.scheme in ("https", "http") and url.hostname and url.port != 0 and not url.username:
            return value
    except ValueError:
        pass
    raise click.BadParameter(
        "give the token endpoint with no user or password in it, "
        "such as https://login.example.net/oauth2/token."
    )


def check_extensions(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> tuple[str, ...]:
    extensions = tuple(part.strip() for value in values for part in value.split(",") if part)
    for extension in extensions:
        if not _EXTENSION.fullmatch(extension):
            raise click.BadParameter(
                f"{extension!r} is not NAME=VALUE, such as logicalCluster=lkc-abc123."
            )
    return extensions
