"""Which pod or Service held an address, and when. Read from Kubernetes' objects."""

import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime

from msgspec import Struct

from dropvote.addresses import canonical_address
from sinks.records import Json

PODS, SERVICES = "pods", "services"

Labels = tuple[tuple[str, str], ...]


class Lease(Struct, frozen=True, omit_defaults=True):
    kind: str
    uid: str
    namespace: str
    name: str
    address: str  # empty for a headless Service
    start: float
    end: float | None = None
    ports: tuple[int, ...] | None = None  # where the address is shared, those that are its own
    labels: Labels = ()  # a pod's, or a Service's selector
    workload: str | None = None
    node: str | None = None

    def overlap(self, start: float, end: float) -> float:
        """Give the seconds of a range for which it held. They are negative if it did not."""
        return min(end, end if self.end is None else self.end) - max(start, self.start)


def _seconds(timestamp: str) -> float:
    return datetime.fromisoformat(timestamp).timestamp()


def _labels(labels: Json | None) -> Labels:
    return tuple((sys.intern(key), sys.intern(value)) for key, value in (labels or {}).items())


def _addresses(texts: Iterable[str | None]) -> Iterator[str]:
    for text in dict.fromkeys(filter(None, texts)):
        with suppress(ValueError):  # a headless Service has the address "None"
            yield canonical_address(text)


def _workload(pod: Json) -> str:
    """Name what a person deploys. Its name is in that of the ReplicaSet or Job that it made."""
    metadata = pod["metadata"]
    owners = metadata.get("ownerReferences") or [{"kind": "Pod", "name": metadata["name"]}]
    owner = next((each for each in owners if each.get("controller")), owners[0])
    name: str = owner["name"]
    if owner["kind"] == "ReplicaSet":
        labels = metadata.get("labels") or {}
        suffix = labels.get("pod-template-hash") or labels.get("rollouts-pod-template-hash")
        return name.removesuffix(f"-{suffix}")
    if owner["kind"] == "Job":
        return re.sub(r"-[0-9]{8}$", "", name)  # a CronJob adds the time, in minutes
    if owner["kind"] == "Node":  # a static pod
        return str(metadata["name"].removesuffix(f"-{name}"))
    return name


def _finished(status: Json, now: float) -> float | None:
    """A pod that has ended goes on showing its address, which another may have by now."""
    if status.get("phase") not in ("Succeeded", "Failed"):
        return None
    states = (each["state"].get("terminated") or {} for each in status.get("containerStatuses", ()))
    return max((_seconds(s["finishedAt"]) for s in states if s.get("finishedAt")), default=now)


def pod_leases(pod: Json, now: float) -> list[Lease]:
    metadata, spec, status = pod["metadata"], pod["spec"], pod.get("status") or {}
    declared = (port for each in spec["containers"] for port in each.get("ports") or ())
    ports = tuple(port["containerPort"] for port in declared)
    return [
        Lease(
            PODS,
            metadata["uid"],
            sys.intern(metadata["namespace"]),
            metadata["name"],
            address,
            _seconds(status.get("startTime") or metadata["creationTimestamp"]),
            _finished(status, now),
            ports if spec.get("hostNetwork") else None,
            _labels(metadata.get("labels")),
            sys.intern(_workload(pod)),
            spec.get("nodeName"),
        )
        for address in _addresses(each["ip"] for each in status.get("podIPs") or ())
    ]


def service_leases(service: Json, now: float) -> list[Lease]:
    metadata, spec = service["metadata"], service["spec"]
    balancers = service.get("status", {}).get("loadBalancer", {}).get("ingress") or ()
    outer = _addresses([*spec.get("externalIPs", ()), *(each.get("ip") for each in balancers)])
    ports = tuple(port["port"] for port in spec.get("ports") or ())
    held: dict[str, tuple[int, ...] | None] = dict.fromkeys(outer, ports)
    held |= dict.fromkeys(list(_addresses(spec.get("clusterIPs") or ())) or [""])
    return [
        Lease(
            SERVICES,
            metadata["uid"],
            metadata["namespace"],
            metadata["name"],
            address,
            _seconds(metadata["creationTimestamp"]),
            ports=own_ports,
            labels=_labels(spec.get("selector")),
        )
        for address, own_ports in held.items()
    ]


READERS = {PODS: pod_leases, SERVICES: service_leases}
