"""Which device each LLDP chassis is. Its name alone may be missing, or shared with others."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import PurePath

from dropvote.errors import UserError
from dropvote.topology.importers.lldp.reports import Chassis, Report
from dropvote.topology.importers.ports import port_key
from dropvote.topology.names import Spellings, labels, some_of

_SUFFIXES = re.compile(r"(\.(lldp|lldpctl|json0?|xml|txt|gz))+$", re.IGNORECASE)
_DEFAULT_NAMES = {"localhost", "sonic", "cumulus", "switch", "router", "ubuntu", "debian", "vyos"}

_Announced = tuple[tuple[str, ...], str]  # a name's labels, and a chassis id


class Devices:
    """Names the chassis in some reports, and the devices that made the reports."""

    def __init__(self, reports: Sequence[Report], note: Callable[[str], None]) -> None:
        self._note = note
        seen = [(far.chassis, far.port) for report in reports for far in report.neighbours]
        seen += [(report.local, "") for report in reports if report.local]
        pairs = Counter((chassis.id, chassis.name) for chassis, _ in seen if chassis.name)
        self._name_of_id = dict(pair for pair, _ in reversed(pairs.most_common()))
        self._names: dict[_Announced, str] = {}
        self._namesakes: set[str] = set()
        self._tell_apart(seen)
        self.makers = self._makers(reports)

    def name(self, chassis: Chassis) -> str:
        return self._names[self._announced(chassis)]

    def _announced(self, chassis: Chassis) -> _Announced:
        return labels(self._own_name(chassis)), chassis.id.casefold()

    def _own_name(self, chassis: Chassis) -> str:
        return chassis.name or self._name_of_id.get(chassis.id, chassis.id)

    def _tell_apart(self, seen: list[tuple[Chassis, str]]) -> None:
        """Two ids under one name are two devices, unless they may be two cards of one host."""
        by_name: dict[tuple[str, ...], dict[str, list[tuple[Chassis, str]]]] = defaultdict(dict)
        for chassis, port in seen:
            name, identifier = self._announced(chassis)
            by_name[name].setdefault(identifier, []).append((chassis, port))
        for name, by_id in by_name.items():
            spelling = self._own_name(next(iter(by_id.values()))[0][0])
            known = [sightings for identifier, sightings in by_id.items() if identifier]
            several = len(known) > 1 and (name[0] in _DEFAULT_NAMES or _conflict(known))
            names = [
                f"{spelling}-{each.replace('.', '')}" if several else spelling for each in by_id
            ]
            self._names.update(zip(((name, each) for each in by_id), names, strict=True))
            if several:
                self._namesakes.update(names)
                self._note(
                    f'{len(known)} devices call themselves "{spelling}". Each is named after its '
                    f"own file, or else by its chassis id: {some_of(names)}."
                )
            elif len(known) > 1:
                self._note(f'Took the {len(known)} chassis ids of "{spelling}" for one device.')

    def _makers(self, reports: Sequence[Report]) -> list[str]:
        """Name each report's device: by its own chassis, its file's name, or its cables."""
        spellings = Spellings(set(self._names.values()))
        files = [_SUFFIXES.sub("", PurePath(report.source).name) for report in reports]
        makers: list[str | None] = []
        for report, file in zip(reports, files, strict=True):
            if report.source == "-" and not report.local:
                raise UserError(
                    "-: this LLDP output does not name its own device. Save it as DEVICE.json."
                )
            found = [self.name(report.local)] if report.local else spellings.of(file)
            makers.append(found[0] if len(found) == 1 else None)

        at_port = {
            (maker, port_key(far.local_port)): self.name(far.chassis)
            for maker, report in zip(makers, reports, strict=True)
            for far in report.neighbours
        }
        for number, report in enumerate(reports):
            if makers[number] is None:
                ends = ((self.name(far.chassis), port_key(far.port)) for far in report.neighbours)
                seen_as = {at_port[end] for end in ends if end in at_port}
                makers[number] = seen_as.pop() if len(seen_as) == 1 else None

        uses = Counter(files)
        better = {
            maker: file
            for maker, file in zip(makers, files, strict=True)
            if maker and (maker in self._namesakes or labels(maker)[0] in _DEFAULT_NAMES)
            if uses[file] == 1 and file != "-" and not spellings.of(file)
        }
        self._names = {key: better.get(name, name) for key, name in self._names.items()}
        return [
            better.get(maker, maker) if maker else file
            for maker, file in zip(makers, files, strict=True)
        ]


def _conflict(sightings_by_id: list[list[tuple[Chassis, str]]]) -> bool:
    """Say whether some ids have addresses but none in common, or ports of the same name."""
    addresses = [{a for chassis, _ in each for a in chassis.addresses} for each in sightings_by_id]
    given = list(filter(None, addresses))
    ports = [port for each in sightings_by_id for port in {port for _, port in each if port}]
    return len(ports) > len(set(ports)) or (len(given) > 1 and not set.intersection(*given))
