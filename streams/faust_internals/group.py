"""Questions about the consumer group, asked from outside it.

confluent-kafka could describe the group too, but librdkafka then aborts the process now and again
while the group's coordinator is changing.
"""

import asyncio
import logging
import ssl
from functools import cache
from typing import Any, NamedTuple

import faust
from aiokafka.abc import AbstractTokenProvider
from aiokafka.client import AIOKafkaClient, CoordinationType
from aiokafka.errors import GroupAuthorizationFailedError, KafkaError
from aiokafka.protocol.admin import DescribeGroupsRequest
from aiokafka.protocol.group import HeartbeatRequest
from faust.auth import OAuthCredentials
from faust.transport.drivers.aiokafka import credentials_to_aiokafka_auth

from dropvote.kafka.oidc import Provider, Tokens
from dropvote.kafka.settings import KafkaSettings
from streams.faust_internals.consumer import REQUEST_TIMEOUT
from streams.layout import GROUP

log = logging.getLogger(__name__)


class GroupView(NamedTuple):
    denied: bool = False  # Read, without which this user cannot join
    client_ids: tuple[str, ...] = ()  # of its members


class _Bearer(AbstractTokenProvider):  # type: ignore[misc]
    """aiokafka asks for a token at each new connection, and takes an OSError for an outage."""

    def __init__(self, provider: Provider) -> None:
        self._provider, self._tokens = provider, Tokens(provider)

    async def token(self) -> str:
        return await asyncio.to_thread(self._tokens.current)

    def extensions(self) -> dict[str, str]:
        return dict(extension.split("=", 1) for extension in self._provider.extensions)


_bearer = cache(_Bearer)


def credentials(kafka: KafkaSettings) -> Any:
    context = None
    if kafka.tls:
        context = ssl.create_default_context(cafile=kafka.tls_ca)
        if kafka.tls_cert:
            context.load_cert_chain(kafka.tls_cert, kafka.tls_key)
    if not kafka.sasl_mechanism:
        return context and faust.SSLCredentials(context)
    if kafka.oidc:
        return OAuthCredentials(oauth_cb=_bearer(kafka.oidc), ssl_context=context)
    return faust.SASLCredentials(
        username=kafka.sasl_username,
        password=kafka.sasl_password,
        mechanism=kafka.sasl_mechanism,
        ssl_context=context,
    )


def view_group(kafka: KafkaSettings) -> GroupView:
    """Blocks. When Kafka does not answer, or the group is new, the view is an empty one."""
    try:
        return asyncio.run(_view(kafka, kafka.scoped(GROUP)))
    except (KafkaError, OSError) as error:
        log.debug("Kafka did not describe the group: %r", error)
        return GroupView()


async def _view(kafka: KafkaSettings, group: str) -> GroupView:
    client = AIOKafkaClient(
        bootstrap_servers=kafka.broker.split(","),
        client_id=GROUP,
        request_timeout_ms=int(REQUEST_TIMEOUT * 1000),
        **credentials_to_aiokafka_auth(credentials(kafka)),
    )
    try:
        await client.bootstrap()
        coordinator = await client.coordinator_lookup(CoordinationType.GROUP, group)
        described = await client.send(coordinator, DescribeGroupsRequest([group]))
        client_ids = tuple(member[1] for member in described.groups[0][5])
        # No member's heartbeat changes nothing, and takes the same right as a member's.
        answer = await client.send(coordinator, HeartbeatRequest(group, -1, "nobody"))
        return GroupView(answer.error_code == GroupAuthorizationFailedError.errno, client_ids)
    except GroupAuthorizationFailedError:
        return GroupView(denied=True)
    finally:
        await client.close()
