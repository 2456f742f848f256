"""Joining many devices' LLDP reports into cables."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import PurePath

from dropvote.errors import UserError
from dropvote.topology.files import checked_name
from dropvote.topology.importers.draft import Draft, End, cable_end
from dropvote.topology.importers.lldp import Chassis, Report

_SUFFIXES = re.compile(r"(\.(lldp|lldpctl|json0?|txt|gz))+$", re.IGNORECASE)


def add_reports(reports: Sequence[Report], draft: Draft) -> None:
    """Add the devices and cables. A cable that both of its ends report is added once."""
    seen = [far for report in reports for _, far, _ in report.neighbours]
    seen += [report.local for report in reports if report.local]
    names = _Names(seen, list(draft.addresses))
    cables: list[tuple[End, End]] = []
    one_sided: dict[tuple[str, str], list[int]] = defaultdict(list)
    for report in reports:
        try:
            local = _add_chassis(
                report.local or _named_after_file(report, names, draft), names, draft
            )
            for port, chassis, far_port in report.neighbours:
                near = cable_end(local, port)
                far = cable_end(_add_chassis(chassis, names, draft), far_port)
                # Neighbours may spell a port differently. Its own device's spelling stands.
                waiting = one_sided[far.device, local]
                same = [n for n in waiting if cables[n][0] == far or cables[n][1] == near]
                if same:
                    waiting.remove(same[0])
                    cables[same[0]] = (cables[same[0]][0], near)
                else:
                    one_sided[local, far.device].append(len(cables))
                    cables.append((near, far))
        except ValueError as error:
            raise UserError(f"{report.source}: {error}.") from None
    for cable in cables:
        draft.add_cable(*cable)


class _Names:
    """One name for each device, though it may be known by its id, short name or full name."""

    def __init__(self, seen: Sequence[Chassis], known: Sequence[str]) -> None:
        pairs = Counter((chassis.id, chassis.name) for chassis in seen if chassis.name)
        self._by_id = dict(pair for pair, _ in reversed(pairs.most_common()))
        self._known = set(known)
        self._by_short_name: dict[str, set[str]] = defaultdict(set)
        for _, name in pairs:
            self._by_short_name[name.partition(".")[0].casefold()].add(name)

    def full(self, name: str) -> str:
        fitting = self._by_short_name.get(name.casefold(), set())
        return next(iter(fitting)) if len(fitting) == 1 else name

    def is_announced(self, name: str) -> bool:
        return name in self._known or name.partition(".")[0].casefold() in self._by_short_name

    def of(self, chassis: Chassis) -> str:
        name = chassis.name or self._by_id.get(chassis.id, chassis.id)
        short = name.partition(".")[0]
        return short if short in self._known and name not in self._known else name


def _named_after_file(report: Report, names: _Names, draft: Draft) -> Chassis:
    if report.source == "-":
        raise ValueError("lldpctl does not name its own device. Save its output as DEVICE.json")
    name = names.full(_SUFFIXES.sub("", PurePath(report.source).name))
    if not names.is_announced(name):
        draft.note(f'{report.source} does not name its own device, so it is called "{name}".')
    return Chassis(name)


def _add_chassis(chassis: Chassis, names: _Names, draft: Draft) -> str:
    name = checked_name(names.of(chassis), "a chassis")
    draft.add_device(name)
    if chassis.role:
        draft.hints[name] = chassis.role  # a host with containers also says it is a router
    for address in chassis.addresses:
        draft.add_address(End(name), address)
    return name
