"""What the names and addresses in a search stand for, and the nearest to one that is unknown."""

import bisect
import difflib
import heapq
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice, product

import orjson

from dropvote.redis.store import Client
from sinks.names import saved
from sinks.records import Json
from sinks.search import wording
from sinks.search.matches import find
from sinks.search.past import Past
from sinks.search.query import Query
from sinks.search.terms import Place, devices_of, same_device, short_forms
from sinks.store import checkpoint, flows, hosts
from sinks.store.rankings import DROPS

SUGGESTIONS = 3
COMPARED_NAMES = 10_000  # the nearest in alphabetical order
VERDICTS_READ_FOR_NAMES = 5_000
LATEST_EPOCHS = 200


class Names:
    """Knows the topology's devices, the agents, and what the ranking and the verdicts name."""

    def __init__(self, client: Client, past: Past | None = None) -> None:
        self._client, self._past = client, past
        self._epochs = flows.stored_epochs(client, 0, math.inf)
        self.stopped_short = False  # so that a name it did not find may be stored after all

    def resolve(self, place: Place) -> Place:
        """Add what the topology says: a host's addresses, or the switch that has an address."""
        if place.name is None:
            owner = next(iter(hosts.read_devices(self._client, place.addresses)), None)
            if owner and not owner.is_host:
                return replace(place, name=owner.name)
            is_host = bool(owner) or self._is_an_end(place)
            return replace(place, is_host=is_host, owner=owner.name if owner else None)
        devices = self._devices(place.name)
        addresses = tuple(address for device in devices for address in device.addresses)
        is_host = all(d.is_host for d in devices) if devices else bool(self.agents(place))
        is_service = place.name.casefold() in map(str.casefold, self._services_hit)
        is_workload = self._is_a_workload(place.name)
        is_host = is_host and not (is_service or is_workload)
        return replace(place, addresses=addresses, is_host=is_host, is_workload=is_workload)

    def device_name(self, place: Place) -> str | None:
        """Give the topology's own name for a place, if just one device fits."""
        devices = self._devices(place.name) if place.name else []
        return devices[0].name if len(devices) == 1 else place.owner

    def _is_a_workload(self, name: str) -> bool:
        in_the_book = any(saved.called(self._client, name))
        return in_the_book or bool(self._past and self._past.has_workload(name))

    def agents(self, place: Place) -> list[hosts.Agent]:
        """Give the agents of that name, or of the host that has that address."""
        names = [place.name] if place.name else self._owners(place.addresses)
        fields = [field for name in names for field in self._fields(hosts.AGENTS, name)]
        agents = list(hosts.read_agents(self._client, fields).values())
        return self._past.agents(names[0], agents) if self._past and names else agents

    def is_a_device(self, place: Place) -> bool:
        """Whether it is an address, a host or a switch, as far as is known without any flow."""
        if place.name is None or place.is_host or self._devices(place.name):
            return True
        return any(map(place.is_called, self._ranked_names()))

    def is_known(self, place: Place, skip: Collection[int] = ()) -> bool:
        """`skip` are epochs that a search for it alone has already been through."""
        if self.is_a_device(place):
            return True
        if (place.is_workload and not place.is_device) or (self._past and self._past.knows(place)):
            return True
        alone = Query(place.text, ((replace(place, port=None),),))
        stored = flows.inventory(self._client, [e for e in self._epochs if e not in skip])
        found = find(self._client, alone, stored, 1, enough=0)
        self.stopped_short |= bool(found.unread and not found.listed)
        return bool(found.listed)

    def nearest(self, name: str) -> list[str]:
        wanted = name.casefold()
        listed = (hosts.names_in(self._client, key) for key in (hosts.AGENTS, hosts.DEVICES))
        known = sorted(set(chain(*listed)))
        first = max(0, bisect.bisect(known, wanted) - COMPARED_NAMES // 2)
        spelling = {each: each for each in known[first : first + COMPARED_NAMES]}
        spelling |= {n.casefold(): n for n in chain(self._ranked_names(), self._flows_names())}
        spelling |= {n.casefold(): n for n in self._other_names(wanted)}
        # A domain that all names share would make every one of them look near.
        by_short = {short_forms(each)[-1]: spelling[each] for each in sorted(spelling)}
        close = difflib.get_close_matches(short_forms(wanted)[-1], by_short, SUGGESTIONS)
        return [by_short[each] for each in close]

    def lack_a_cable(self, one: str, other: str) -> bool:
        """Whether the topology has both devices, and no cable between them."""
        pairs = list(product(self._devices(one), self._devices(other)))
        return bool(pairs) and all(
            near.switches is not None and far.name not in near.switches
            for pair in pairs
            for near, far in (pair, pair[::-1])
        )

    @cached_property
    def _services_hit(self) -> set[str]:
        """A host may have the name of one, and must not then hide its flows."""
        return {name for i in checkpoint.read_incidents(self._client) for name in i["services"]}

    def _fields(self, key: str, name: str) -> list[str]:
        forms = short_forms(name)
        if exact := hosts.first_listed(self._client, key, forms):
            return [exact]
        longer = hosts.names_in(self._client, key, f"{forms[0]}.")
        return [each for each in longer if same_device(each, name)]

    def _devices(self, name: str) -> list[hosts.Device]:
        return hosts.read_devices(self._client, self._fields(hosts.DEVICES, name))

    def _owners(self, addresses: tuple[str, ...]) -> list[str]:
        """Ask the topology, or else which agent last sent from there."""
        if devices := hosts.read_devices(self._client, addresses):
            return [device.name for device in devices]
        sent = (v for v in self._ends_at(addresses) if v["flow"]["src"] in addresses)
        return [verdict["host"] for verdict in islice(sent, 1)]

    def _is_an_end(self, place: Place) -> bool:
        earlier = self._past and any(map(self._past.has_an_end_at, place.addresses))
        return bool(earlier) or any(self._ends_at(place.addresses))

    def _ends_at(self, addresses: Iterable[str]) -> Iterator[Json]:
        prefixes = [flows.prefix(flows.ADDRESS, address) for address in addresses]
        texts = chain.from_iterable(
            flows.look_up(self._client, prefixes, self._epochs[:LATEST_EPOCHS])
        )
        return map(orjson.loads, islice(texts, VERDICTS_READ_FOR_NAMES))

    def _ranked_names(self) -> set[str]:
        ranking = DROPS.read(self._client) or {}
        links = [link for kind in ("links", "blamed") for link in ranking.get(kind) or ()]
        names = {link[end] for link in links for end in ("from", "to")}
        return names | {switch["name"] for switch in ranking.get("blamed_switches") or ()}

    def _other_names(self, wanted: str) -> Iterator[str]:
        """Yield the history's and Kubernetes'. Only one who gave a namespace is offered one."""
        names = saved.workloads(self._client) | (self._past.names() if self._past else set())
        for name in heapq.nsmallest(COMPARED_NAMES, names, key=lambda n: abs(len(n) - len(wanted))):
            yield name if "/" in wanted else name.rpartition("/")[2]

    def _flows_names(self) -> set[str]:
        texts = chain.from_iterable(flows.scan(self._client, start) for start in self._epochs)
        verdicts = map(orjson.loads, islice(texts, VERDICTS_READ_FOR_NAMES))
        return {name for v in verdicts for name in (*devices_of(v), v.get("service")) if name}


def unknown_place(client: Client, devices: Sequence[str]) -> str | None:
    """Say why there seems to be no such switch, or no link with these ends. None if there is."""
    names = Names(client)
    for name in devices:
        place = names.resolve(Place(name, name))
        if not names.is_known(replace(place, is_device=True)):
            if names.is_known(place):
                return f'"{name}" is a service. Give a switch, or the two ends of a link.'
            return wording.unknown_name(name, names.nearest(name), names.stopped_short)
    if len(devices) == 2 and names.lack_a_cable(*devices):
        return "The topology has no cable between {} and {}.".format(*devices)
    return None
