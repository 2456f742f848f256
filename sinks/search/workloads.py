"""Whether a Kubernetes workload was watched: all its pods known, and their nodes' agents alive."""

from collections import defaultdict
from collections.abc import Iterator

from dropvote.redis.store import Client
from dropvote.times import format_time
from sinks.names import saved
from sinks.names.leases import PODS, Lease
from sinks.records import Json


def placements(
    client: Client, name: str, epochs: list[Json]
) -> tuple[dict[str, list[Json]], list[str]]:
    """Give each node's epochs with a pod of that name, and a sentence for each reason to doubt."""
    pods: dict[str, list[Lease]] = defaultdict(list)
    if epochs:
        for lease in saved.called(client, name):
            during = lease.overlap(epochs[-1]["epoch_start"], epochs[0]["epoch_end"]) > 0
            if lease.kind == PODS and during:
                pods[lease.node or ""].append(lease)
    nodes = {
        node: [
            e for e in epochs if any(p.overlap(e["epoch_start"], e["epoch_end"]) > 0 for p in own)
        ]
        for node, own in pods.items()
    }
    return nodes, list(_doubts(name, pods, saved.read_watched(client), epochs))


def _doubts(
    name: str, pods: dict[str, list[Lease]], watched: saved.Watched | None, epochs: list[Json]
) -> Iterator[str]:
    if not epochs:
        return
    if not watched or watched.since > epochs[-1]["epoch_start"]:
        since = f"only since {format_time(watched.since)}" if watched else "at no time"
        yield f"All of Kubernetes' pods are known {since}, so some flows may lack their names."
    elif watched.until < epochs[0]["epoch_end"]:
        yield f"Kubernetes' names are stale since {format_time(watched.until)}."
    elif not pods:
        yield f"No pod went by the name {name} in that time, and only a sender sees a loss."
    if any(pod.ports is not None for own in pods.values() for pod in own):
        yield f"{name} has pods that share their node's address. Search for the node."
