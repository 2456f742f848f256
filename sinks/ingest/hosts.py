"""Copies to Redis when each agent reported and what it sampled, which an all-clear rests on."""

import math
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress

from dropvote.codec import decode_record, flow_to_json
from dropvote.events import DEFAULT_EPOCH, Event, Heartbeat, Sample, epoch_of
from dropvote.kafka import topics
from dropvote.redis.store import Client, RedisFailure, Store
from dropvote.topology import Topology
from dropvote.topology.watched import WatchedTopology
from sinks.ingest.archive import Archive, Reject
from sinks.ingest.follower import WAIT, Follower, Record
from sinks.names.spelling import unnamed
from sinks.records import Json
from sinks.store import hosts

BACKLOG = 20_000  # records of each partition that a sink with no position reads back
MAX_SPANS = 32  # of one agent; before the oldest it counts as not reporting
KEPT_SAMPLES = 24  # of one host: two epochs' worth, since the newest may not be ranked yet
KEPT_PEERS = 40  # of older samples, the last to each of so many peers: it shows that they talked
SAMPLED_HOSTS = 5_000  # an epoch. A larger fleet's hosts take turns
UPKEEP_INTERVAL = 5.0


def with_epochs(spans: Iterable[list[int]], starts: Iterable[int], length: int) -> list[list[int]]:
    """Add epochs to runs of epochs, joining those that touch."""
    return hosts.joined([*spans, *([start, start + length] for start in starts)])[-MAX_SPANS:]


def _kept(samples: list[Json]) -> list[Json]:
    """Keep the newest samples, and before them the last one to each other peer."""

    def peer(sample: Json) -> tuple[object, ...]:
        flow = sample["flow"]
        return flow["src"], flow["dst"], min(flow["sport"], flow["dport"])

    newest = samples[-KEPT_SAMPLES:]
    last_to = {peer(sample): sample for sample in samples[:-KEPT_SAMPLES]}
    for sample in newest:
        last_to.pop(peer(sample), None)
    return sorted(last_to.values(), key=lambda s: s["epoch_start"])[-KEPT_PEERS:] + newest


def _sample_json(sample: Sample, length: int, topology: Topology | None) -> Json:
    def named(address: str | None) -> str | None:
        owners = topology.owners.get(address, ()) if topology and address else ()
        return owners[0] if len(owners) == 1 else address

    return {
        "epoch_start": epoch_of(sample.ts, length),
        "epoch_end": epoch_of(sample.ts, length) + length,
        "host": sample.host,
        "flow": flow_to_json(sample.flow),
        "service": sample.service,
        "wire_dst": sample.wire.dst if sample.wire else None,
        "path": [sample.host, *map(named, (*sample.hops, (sample.wire or sample.flow).dst))],
        "segments": sample.segments,
    }


class HostWriter:
    name = "hosts"

    def __init__(
        self,
        retention: int,
        topology: WatchedTopology,
        named: Callable[[Json], Json] = unnamed,
        note: Callable[[Record, list[Event], int], None] = lambda *_: None,
    ) -> None:
        """`note` is given each record that is read, its events and the length of an epoch."""
        self.retention, self.topology, self._named, self._note = retention, topology, named, note
        self.epoch_length = DEFAULT_EPOCH

    def queue(self, client: Client, pipe: Client, records: list[Record], reject: Reject) -> None:
        """Bad events are left for the stream to report."""
        length, topology = self.epoch_length, self.topology.current()
        turns = math.ceil(hosts.count_agents(client) / SAMPLED_HOSTS) or 1
        beats: dict[str, list[Heartbeat]] = defaultdict(list)
        samples: dict[str, list[Json]] = defaultdict(list)
        for record in records:
            turn = zlib.crc32(record.key) + int(record.published // length)
            if record.topic == topics.SAMPLES and turn % turns:
                continue
            events = decode_record(record.value)[0]
            self._note(record, events, length)
            for event in events:
                if type(event) is Heartbeat:
                    beats[event.host.casefold()].append(event)
                elif type(event) is Sample and event.segments and not event.uncertain:
                    samples[event.host.casefold()].append(
                        self._named(_sample_json(event, length, topology))
                    )

        agents, now = hosts.read_agents(client, list(beats)), time.time()
        for name, own in beats.items():
            known = agents.get(name) or hosts.Agent(name, now, [])
            starts = [epoch_of(beat.ts, length) for beat in own]
            busy = (start for start, beat in zip(starts, own, strict=True) if beat.segments != 0)
            agents[name] = hosts.Agent(
                own[-1].host,
                now,
                with_epochs(known.spans, starts, length),
                with_epochs(known.sending, busy, length),
                sees_syns=own[-1].received is not None,  # the two came in the same release
            )
        hosts.write_agents(pipe, agents, self.retention)
        earlier = hosts.read_samples(client, list(samples))
        newest = {n: _kept([*earlier.get(n, ()), *own]) for n, own in samples.items()}
        hosts.write_samples(pipe, newest, self.retention)


class HostArchive:
    """Starts with the first ranking, which gives the epochs' length."""

    def __init__(
        self,
        follower: Follower,
        store: Store,
        writer: HostWriter,
        latest_ranking: Callable[[], Json | None],
    ) -> None:
        self.follower = follower
        self._store, self._writer, self._latest_ranking = store, writer, latest_ranking
        self._archive = Archive(follower, store, writer)
        self._stored_topology: Topology | None = None
        self._cursor = 0
        self._next_upkeep = 0.0

    def turn(self) -> None:
        if time.monotonic() >= self._next_upkeep:
            self._next_upkeep = time.monotonic() + UPKEEP_INTERVAL
            with suppress(RedisFailure), self._store.client() as client:  # the archives log it
                self._keep_up(client)
        if ranking := self._latest_ranking():
            self._writer.epoch_length = math.ceil(ranking["epoch_end"] - ranking["epoch_start"])
            self._archive.turn()
        else:
            time.sleep(WAIT)

    def _keep_up(self, client: Client) -> None:
        retention, topology = self._writer.retention, self._writer.topology.current()
        hosts.write_retention(client, retention)
        self._cursor = hosts.forget_agents(client, self._cursor, time.time() - retention)
        if topology and not (
            topology is self._stored_topology and hosts.renew_devices(client, retention)
        ):
            hosts.write_devices(client, topology, retention)
            self._stored_topology = topology
