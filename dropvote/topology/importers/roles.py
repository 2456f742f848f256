"""Telling hosts from switches, where the files do not say."""

import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase

from dropvote.errors import UserError
from dropvote.topology.graph import HOST, SWITCH
from dropvote.topology.importers.draft import Draft

_WORDS = {
    HOST: re.compile(r"host|server|srv|client|compute|worker|hypervisor|pc|vm"),
    SWITCH: re.compile(
        r"switch|sw|router|rtr|tor|leaf|(super)?spine|aggr?|core|border(leaf)?|exit|internet"
    ),
}
_PORTS = {
    HOST: re.compile(r"en[ospx]\w+|(vm)?nic ?\d+|ib\d+|p\d+p\d+", re.IGNORECASE),
    SWITCH: re.compile(r"swp\d.*|ethernet.*\d|[a-z]+-?\d+[/-]\d.*", re.IGNORECASE),
}
# Linux's old names, and the MAC address that lldpd gives for a port.
_PLAIN_PORT = re.compile(r"eth\d+|bond\d+|em\d+|([\da-f]{2}:){5}[\da-f]{2}")
_MOST_NEIGHBOURS_OF_A_HOST = 2


def role_in_words(text: str) -> str | None:
    """Read a role from a name or label such as `dc1-leaf-3`, unless its words disagree."""
    words = re.findall(r"[a-z]+", text.lower())
    roles = [role for role, pattern in _WORDS.items() if any(map(pattern.fullmatch, words))]
    return roles[0] if len(roles) == 1 else None


def override_roles(draft: Draft, patterns: Sequence[str], role: str) -> None:
    """Give a role to the devices that match shell patterns. Raises UserError."""
    for pattern in patterns:
        names = [name for name in draft.addresses if name == pattern or fnmatchcase(name, pattern)]
        if not names:
            raise UserError(f'No device matches "{pattern}". Patterns are like "srv-*".')
        draft.roles.update(dict.fromkeys(names, role))


def assign_roles(draft: Draft) -> tuple[dict[str, str], list[str]]:
    """Give every device's role, and the names of those guessed, the most doubtful first."""
    neighbours: dict[str, list[str]] = defaultdict(list)
    ports: dict[str, list[str]] = defaultdict(list)
    for a, b, _ in draft.cables:
        for near, far in ((a, b), (b, a)):
            neighbours[near.device].append(far.device)
            ports[near.device].append(near.port or "")
    signs = {
        name: _signs(name, ports[name], len(set(neighbours[name])), draft)
        for name in draft.addresses
        if name not in draft.roles
    }
    roles = draft.roles | {name: found[0] for name, found in signs.items()}
    # A device that alone connects a host to the fabric forwards for it, whatever it looks like.
    for name, others in neighbours.items():
        if roles[name] == HOST and len(set(others)) == 1:
            only = others[0]
            if only in signs and len(set(neighbours[only])) > 1:
                roles[only] = SWITCH
    doubt = {name: len(found) - 2 * found.count(roles[name]) for name, found in signs.items()}
    # Two signs for a role and none against it are as good as a statement.
    guessed = [
        name for name, found in signs.items() if set(found) != {roles[name]} or not found[1:]
    ]
    return roles, sorted(guessed, key=lambda name: -doubt[name])


def _signs(name: str, ports: list[str], neighbours: int, draft: Draft) -> list[str]:
    """Give the role that each sign points to, strongest first. There is at least one."""
    few = neighbours <= _MOST_NEIGHBOURS_OF_A_HOST
    is_router, hint = name in draft.routers, draft.hints.get(name)
    has_cards = few and any(map(_PORTS[HOST].fullmatch, ports))
    by_name = role_in_words(name)
    signs = [
        HOST if has_cards and hint == HOST else None,
        # In a lab, a server may be played by a network operating system.
        SWITCH if is_router and not (few and by_name) else None,
        by_name,
        SWITCH if is_router and few and by_name else None,
        None if few else SWITCH,
        HOST if has_cards else None,
        # A host that runs containers announces itself as a bridge and a router.
        HOST if few and hint == SWITCH and all(map(_PLAIN_PORT.fullmatch, ports or [""])) else None,
        hint,
        SWITCH if ports[1:] and all(map(_PORTS[SWITCH].fullmatch, ports)) else None,
    ]
    return list(filter(None, signs)) or [HOST if neighbours < 2 or all(ports) else SWITCH]
