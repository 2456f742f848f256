"""Follows a flow through the NAT of its container and of the host."""

import logging
from typing import NamedTuple

from dropvote.events import Flow
from producers.agent.counters import Skip, Skipped
from producers.kernel.namespace import Namespace
from producers.kernel.privileges import CONNTRACK_REMEDY

log = logging.getLogger(__name__)


class Departure(NamedTuple):
    """Where probes start, and the flow as it enters and leaves that namespace's NAT."""

    namespace: Namespace
    entering: Flow
    leaving: Flow
    tracked: bool = False  # a table had the flow


class Nat:
    def __init__(self, host: Namespace, enabled: bool = True) -> None:
        self._host, self._enabled = host, enabled
        self._warned = False

    def may_translate(self, namespace: Namespace, through_host: bool = True) -> bool:
        crossed = (namespace, self._host) if through_host else (namespace,)
        return self._enabled and any(each.tracks_connections() for each in crossed)

    def follow(self, namespace: Namespace, flow: Flow) -> Departure:
        """Raises Skipped if a table cannot be read: a guess could leave untranslated."""
        if not self._enabled:
            return Departure(namespace, flow, flow)
        try:
            entry = namespace.translate(flow)
            leaving = entry or flow
            # To the host's conntrack a container's probe is no valid part of the connection, to be
            # dropped or let out untranslated. So such a flow's probes start past it, from the host.
            if namespace is not self._host and (outer := self._host.translate(leaving)):
                return Departure(self._host, leaving, outer, True)
        except OSError as error:
            if not self._warned:
                problem = f"cannot read the conntrack table ({error.strerror})"
                log.warning("%s, so no flow is traced. %s", problem, CONNTRACK_REMEDY)
            self._warned = True
            raise Skipped(Skip.NAT_UNKNOWN) from None
        return Departure(namespace, flow, leaving, entry is not None)
