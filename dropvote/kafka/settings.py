"""How to reach Kafka: the same options, with TLS and SASL, for every command."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import click

from dropvote.endpoints import HostPort
from dropvote.errors import UserError
from dropvote.kafka.fabrics import FABRIC_HELP, check_fabric, scoped
from dropvote.kafka.oidc import Provider, check_extensions, check_token_url
from dropvote.textfiles import read_text

PASSWORD_VARIABLE = "DROPVOTE_SASL_PASSWORD"
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")


@dataclass(frozen=True)
class KafkaSettings:
    broker: str  # HOST:PORT, or several with commas
    tls: bool = False
    tls_ca: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    sasl_mechanism: str | None = None
    sasl_username: str | None = None
    sasl_password: str | None = field(default=None, repr=False)
    fabric: str | None = None
    oidc: Provider | None = None  # with OAUTHBEARER, in place of the user and the password

    def scoped(self, name: str) -> str:
        """Give the name that a topic or a group has in this fabric."""
        return scoped(name, self.fabric)

    @property
    def security_protocol(self) -> str:
        if self.sasl_mechanism:
            return "SASL_SSL" if self.tls else "SASL_PLAINTEXT"
        return "SSL" if self.tls else "PLAINTEXT"

    def client_config(self) -> dict[str, Any]:
        """Give the settings of a confluent-kafka client. They hold the password: never log them."""
        config = {
            "bootstrap.servers": self.broker,
            "security.protocol": self.security_protocol,
            "ssl.ca.location": self.tls_ca,
            "ssl.certificate.location": self.tls_cert,
            "ssl.key.location": self.tls_key,
            "sasl.mechanism": self.sasl_mechanism,
            "sasl.username": self.sasl_username,
            "sasl.password": self.sasl_password,
            **(self.oidc.client_config() if self.oidc else {}),
        }
        return {key: value for key, value in config.items() if value is not None}


def _settings(
    broker: str,
    tls: bool,
    tls_ca: str | None,
    tls_cert: str | None,
    tls_key: str | None,
    sasl_mechanism: str | None,
    sasl_username: str | None,
    sasl_password_file: str | None,
    sasl_token_url: str | None,
    sasl_token_ca: str | None,
    sasl_scope: str | None,
    sasl_extension: tuple[str, ...],
    fabric: str | None,
) -> KafkaSettings:
    password = os.environ.get(PASSWORD_VARIABLE) or None
    if sasl_password_file:
        password = read_text(sasl_password_file).rstrip("\n")
    if sasl_mechanism and not (sasl_username and password):
        raise UserError(
            "--sasl-mechanism needs --sasl-username, and a password in "
            f"{PASSWORD_VARIABLE} or --sasl-password-file."
        )
    if sasl_username and not sasl_mechanism:
        raise UserError("--sasl-username needs --sasl-mechanism, such as SCRAM-SHA-512.")
    if bool(tls_cert) != bool(tls_key):
        raise UserError("--tls-cert and --tls-key go together. Give both.")
    oidc = None
    if sasl_mechanism == "OAUTHBEARER" and sasl_token_url and sasl_username and password:
        oidc = Provider(
            sasl_token_url, sasl_username, password, sasl_scope, sasl_token_ca, sasl_extension
        )
        sasl_username = password = None
    elif sasl_mechanism == "OAUTHBEARER":
        raise UserError("OAUTHBEARER needs --sasl-token-url, your OIDC provider's token endpoint.")
    elif sasl_token_url or sasl_token_ca or sasl_scope or sasl_extension:
        raise UserError(
            "--sasl-token-url, --sasl-token-ca, --sasl-scope and --sasl-extension "
            "need --sasl-mechanism OAUTHBEARER."
        )
    return KafkaSettings(
        broker,
        tls or bool(tls_ca or tls_cert),
        tls_ca,
        tls_cert,
        tls_key,
        sasl_mechanism,
        sasl_username,
        password if sasl_mechanism else None,
        fabric,
        oidc,
    )


def _brokers(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    if value is None:
        return None
    return ",".join(str(HostPort().convert(part, param, ctx)) for part in value.split(","))


def kafka_options(*, required: bool = True) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Add Kafka's options to a command, which gets them as `kafka`: None with no --broker."""
    file = click.Path(exists=True, dir_okay=False)
    mechanisms = click.Choice(MECHANISMS, case_sensitive=False)
    options: dict[str, dict[str, Any]] = {
        "broker": {
            "required": required,
            "metavar": "HOST:PORT",
            "callback": _brokers,
            "help": "Kafka broker, or several with commas.",
        },
        "tls": {"is_flag": True, "help": "Use TLS. Any other --tls option implies it."},
        "tls_ca": {"type": file, "help": "Certificates to trust, in place of the system's."},
        "tls_cert": {"type": file, "help": "Client certificate."},
        "tls_key": {"type": file, "help": "The client certificate's key."},
        "sasl_mechanism": {"type": mechanisms, "help": "Log in with SASL."},
        "sasl_username": {"help": "The SASL user, or with OAUTHBEARER the client's ID."},
        "sasl_password_file": {"type": file, "help": f"Or set {PASSWORD_VARIABLE}."},
        "sasl_token_url": {
            "metavar": "URL",
            "callback": check_token_url,
            "help": "The token endpoint, for OAUTHBEARER. The password is the client's secret.",
        },
        "sasl_token_ca": {"type": file, "help": "Certificates to trust at the token endpoint."},
        "sasl_scope": {"help": "The scope to ask the token endpoint for."},
        "sasl_extension": {
            "multiple": True,
            "metavar": "NAME=VALUE",
            "callback": check_extensions,
            "help": "Sent to the broker with the token. Repeat it, or use commas.",
        },
        "fabric": {"metavar": "NAME", "callback": check_fabric, "help": FABRIC_HELP},
    }

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def with_kafka(*args: Any, **kwargs: Any) -> Any:
            given = {name: kwargs.pop(name) for name in options}
            return command(*args, kafka=_settings(**given) if given["broker"] else None, **kwargs)

        decorated: Callable[..., Any] = with_kafka
        for name, settings in reversed(options.items()):
            decorated = click.option("--" + name.replace("_", "-"), **settings)(decorated)
        return decorated

    return decorate
