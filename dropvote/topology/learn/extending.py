"""Adding what was learned to a given topology, and listing where the two differ."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator

from dropvote.topology.checks import NOTE, PROBLEM, Finding, about
from dropvote.topology.graph import Cable, Link, Topology
from dropvote.topology.names import Spellings, labels, some_of


class Extension:
    """Finds each learned device in the given topology. Nothing is taken out of that."""

    def __init__(self, given: Topology, learned: Topology, assumed: Collection[Link]) -> None:
        """`assumed` are the learned cables that no trace showed."""
        self._given, self._learned = given, learned
        self._same: dict[str, str] = {}  # the given name of a learned device
        self._unsure: dict[str, list[str]] = {}  # the given switches that a learned one may be
        self._spellings = Spellings(given.devices)
        for tier in sorted(set(learned.tiers.values())):
            devices = [name for name, its in learned.tiers.items() if its == tier]
            self._same |= {name: found for name in devices if (found := self._listed(name))}
            if tier:
                self._match_by_place(tier, [name for name in devices if name not in self._same])
        taken = {*given.devices}
        self._new = {}  # the name that each other device gets
        for name in (n for n in learned.devices if n not in self._same and n not in self._unsure):
            self._new[name] = f"{name}-new" if name in taken else name

        names = self._same | self._new
        self._cables = [
            cable._replace(a=names[cable.a], b=names[cable.b])
            for cable in learned.cables
            if cable.a in names and cable.b in names
            if cable[:2] not in assumed or cable.a in self._new or cable.b in self._new
        ]
        self._added = [c for c in self._cables if c.b not in given.neighbours.get(c.a, ())]
        self._more: dict[str, list[str]] = defaultdict(list)  # addresses, by given name
        for name, other in self._same.items():
            self._more[other] += [
                a for a in learned.devices[name].addresses if a not in given.owners
            ]

    def _listed(self, name: str) -> str | None:
        """Find a device by its name, or else by an address that no other has."""
        given, is_host = self._given, self._learned.is_host(name)
        by_name = [name] if name in given.devices else self._spellings.of(name)
        addresses = self._learned.devices[name].addresses
        own = [a for a in addresses if len(self._learned.owners[a]) == 1]
        by_address = {o[0] for a in own if len(o := given.owners.get(a, ())) == 1}
        for found in (by_name, by_address, self._spellings.of(labels(name)[0])):
            if len(fitting := [each for each in found if given.is_host(each) == is_host]) == 1:
                return fitting[0]
        return None

    def _match_by_place(self, tier: int, switches: list[str]) -> None:
        """Match the switches that are cabled to the same things below, where just one fits.

        A given switch that was never heard at its own addresses, though its peers were, is more
        likely down than renumbered. So it is not taken for a new one.
        """
        given, learned = self._given, self._learned
        taken = set(self._same.values())
        is_heard = any(
            address in given.owners
            for name in self._same
            if learned.tiers[name] == tier > 1
            for address in learned.devices[name].addresses
        )
        addressed = {owner for owners in given.owners.values() for owner in owners}
        fits: dict[str, list[str]] = {}
        for name in switches:
            below = [n for n in learned.neighbours[name] if learned.tiers[n] < tier]
            places = [
                [self._same[n]] if n in self._same else self._unsure.get(n, []) for n in below
            ]
            votes = Counter(
                other
                for place in places
                for other in {other for each in place for other in given.neighbours[each]}
                if given.tiers.get(other) == tier and other not in taken
                if not (is_heard and other in addressed and learned.devices[name].addresses)
            )
            needed = max([sum(map(bool, places)) // 2 + 1, *votes.values()])
            fits[name] = sorted(other for other, count in votes.items() if count == needed)
        claims = Counter(other for others in fits.values() for other in others)
        for name, others in fits.items():
            if len(others) == 1 and claims[others[0]] == 1:
                self._same[name] = others[0]
            elif others:
                self._unsure[name] = others

    @property
    def topology(self) -> Topology:
        given, learned = self._given, self._learned
        devices = [
            device._replace(addresses=(*device.addresses, *self._more.get(name, ())))
            for name, device in given.devices.items()
        ]
        for name, new_name in self._new.items():
            fresh = tuple(a for a in learned.devices[name].addresses if self._is_free(a))
            devices.append(learned.devices[name]._replace(name=new_name, addresses=fresh))
        return Topology(devices, [*given.cables, *self._added])

    def _is_free(self, address: str) -> bool:
        """An anycast gateway may be listed once more."""
        return address not in self._given.owners or len(self._learned.owners[address]) > 1

    def differences(self) -> Iterator[Finding]:
        given, learned = self._given, self._learned
        for is_host, kind, title in (
            (True, "missing_host", "Hosts that the file lacks"),
            (False, "missing_switch", "Switches that the file lacks"),
        ):
            names = [new for name, new in self._new.items() if learned.is_host(name) == is_host]
            yield from about(PROBLEM, kind, names, title, "`topology learn --topology` adds them.")
        between_listed = [c for c in self._added if c.a in given.devices and c.b in given.devices]
        yield from _about_cables(
            PROBLEM, "missing_cable", between_listed, "Cables that the file lacks"
        )
        yield from about(
            NOTE,
            "missing_address",
            [name for name, addresses in self._more.items() if addresses],
            "Devices with addresses that the file lacks",
            "`topology learn --topology` adds them.",
        )
        yield from self._wrong_addresses()
        yield from self._unseen()
        for others, names in _grouped(self._unsure).items():
            samples = [min(learned.devices[name].addresses, default=name) for name in names]
            message = (
                f"The switches that answer from {some_of(samples)} are among {some_of(others)}, "
                "and nothing shows which is which. Give each of those one address that it answers "
                "from, and learn again."
            )
            level = PROBLEM if len(names) > len(others) else NOTE
            more = f" There are {len(names)} of them, and the file has {len(others)}."
            yield Finding(
                level, "unmatched_switch", list(others), message + more * (level == PROBLEM)
            )

    def _wrong_addresses(self) -> Iterator[Finding]:
        for name, ours in (self._same | self._new).items():
            for address in self._learned.devices[name].addresses:
                owners = self._given.owners.get(address, (ours,))
                if ours not in owners and len(self._learned.owners[address]) == 1:
                    message = f"{address} is {ours}'s, but the file gives it to {some_of(owners)}."
                    yield Finding(PROBLEM, "wrong_address", [ours, *owners], message)

    def _unseen(self) -> Iterator[Finding]:
        given, heard = self._given, set(self._same.values())
        maybe = {other for others in self._unsure.values() for other in others}
        yield from about(
            NOTE,
            "unseen_device",
            [name for name in given.devices if name not in heard and name not in maybe],
            "No trace showed these",
            "They are idle, silent or gone.",
        )
        crossed = {frozenset(cable[:2]) for cable in self._cables}
        unseen = [
            c for c in given.cables if {c.a, c.b} <= heard and frozenset(c[:2]) not in crossed
        ]
        yield from _about_cables(
            NOTE, "unseen_cable", unseen, "Cables that no trace was seen to cross"
        )


def _about_cables(level: str, kind: str, cables: list[Cable], title: str) -> Iterator[Finding]:
    if listed := list(dict.fromkeys(f"{cable.a} to {cable.b}" for cable in cables)):
        devices = sorted({end for cable in cables for end in (cable.a, cable.b)})
        yield Finding(level, kind, devices, f"{title}: {some_of(listed)}.")


def _grouped(choices: dict[str, list[str]]) -> dict[tuple[str, ...], list[str]]:
    groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for name, others in choices.items():
        groups[tuple(others)].append(name)
    return groups
