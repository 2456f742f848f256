"""`--web-config`: TLS and users, in the file format of Prometheus's exporters."""

import logging
import re
import ssl
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import click

from dropvote.errors import UserError
from dropvote.printable import printable
from dropvote.textfiles import read_text
from dropvote.topology.documents import parse_document

log = logging.getLogger(__name__)

RELOAD_INTERVAL = 5.0

_BCRYPT = re.compile(r"\$2[aby]\$(0[4-9]|[12][0-9]|3[01])\$[./A-Za-z0-9]{53}")
_TLS_KEYS = ("cert_file", "key_file", "client_auth_type", "client_ca_file", "min_version")
# The first of each is the default.
_VERSIONS = {"TLS12": ssl.TLSVersion.TLSv1_2, "TLS13": ssl.TLSVersion.TLSv1_3}
_CLIENT_AUTH = {
    "NoClientCert": ssl.CERT_NONE,
    "VerifyClientCertIfGiven": ssl.CERT_OPTIONAL,
    "RequireAndVerifyClientCert": ssl.CERT_REQUIRED,
}

web_config_option = click.option(
    "--web-config",
    type=click.Path(dir_okay=False),
    metavar="FILE",
    help="TLS and a login for --listen, in the format of Prometheus's web.config.file.",
)


class WebConfig(NamedTuple):
    tls: ssl.SSLContext | None
    users: dict[str, str]  # each with the bcrypt hash of a password

    @property
    def handshake(self) -> object:
        """What a listening socket cannot change."""
        return self.tls and (self.tls.verify_mode, self.tls.minimum_version)


def load_web_config(path: str) -> WebConfig:
    """Raises UserError, also on a setting that it does not know: that may be a restriction."""
    document = parse_document(read_text(path), path)
    try:
        settings = _mapping(document, "the file", ("tls_server_config", "basic_auth_users"))
        tls = _mapping(settings.get("tls_server_config"), "tls_server_config", _TLS_KEYS)
        users = _mapping(settings.get("basic_auth_users"), "basic_auth_users")
        for user, hashed in users.items():
            if not _BCRYPT.fullmatch(str(hashed)):
                raise UserError(
                    f'the password of "{user}" is not a bcrypt hash. `htpasswd -nB` makes one'
                )
        if not tls and not users:
            raise UserError("it sets neither tls_server_config nor basic_auth_users")
        return WebConfig(_tls_context(tls, Path(path).parent) if tls else None, users)
    except UserError as error:
        raise UserError(f"{path}: {error}.") from None


def _mapping(value: Any, name: str, known: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise UserError(f"{name} must hold keys with values")
    for key in value or ():
        if known and key not in known:
            raise UserError(f'"{key}" is not supported: {name} may set {", ".join(known)}')
    return dict(value or {})


def _choice(tls: dict[str, Any], key: str, choices: dict[str, Any]) -> Any:
    chosen = str(tls.get(key) or next(iter(choices)))
    if chosen not in choices:
        raise UserError(f"{key} must be one of {', '.join(choices)}")
    return choices[chosen]


def _tls_context(tls: dict[str, Any], folder: Path) -> ssl.SSLContext:
    def file(key: str) -> Path:
        if not tls.get(key):
            raise UserError(f"tls_server_config needs {key}")
        path = folder / str(tls[key])
        if not path.is_file():
            raise UserError(f"{key} is {path}, which is not a file")
        return path

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = _choice(tls, "min_version", _VERSIONS)
    context.verify_mode = _choice(tls, "client_auth_type", _CLIENT_AUTH)
    if tls.get("client_ca_file") and context.verify_mode == ssl.CERT_NONE:
        raise UserError("client_ca_file needs client_auth_type: RequireAndVerifyClientCert")
    try:
        # With no password given, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(file("cert_file"), file("key_file"), password="")
        if context.verify_mode != ssl.CERT_NONE:
            context.load_verify_locations(file("client_ca_file"))
    except OSError as error:
        raise UserError(
            f"cannot use its certificates and key ({error.strerror}). "
            "They must be PEM, readable, and belong together, and the key unencrypted"
        ) from None
    return context


class WatchedWebConfig:
    """Takes up renewed certificates and changed users with no restart. One thread uses it.

    A file that is broken at the start raises UserError. If it breaks later, the old one stays.
    """

    def __init__(self, path: str | None, clock: Callable[[], float] = time.monotonic) -> None:
        self._path, self._clock = path, clock
        self._config = load_web_config(path) if path else WebConfig(None, {})
        self._loaded = clock()
        self._error: str | None = None

    def current(self) -> WebConfig:
        if self._path and self._clock() - self._loaded >= RELOAD_INTERVAL:
            self._loaded = self._clock()
            try:
                config = load_web_config(self._path)
                if config.handshake != self._config.handshake:
                    raise UserError(f"{self._path}: this change of TLS needs a restart.")
                self._config, self._error = config, None
            except (UserError, OSError) as error:
                if self._error != str(error):
                    log.error("Keeping the previous --web-config. %s", printable(str(error)))
                self._error = str(error)
        return self._config
