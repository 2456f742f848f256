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
    """Give every device's role, and the names of those for which it is a guess."""
    neighbours: dict[str, list[str]] = defaultdict(list)
    ports: dict[str, list[str]] = defaultdict(list)
    for cable in draft.cables:
        for near, far in (cable, cable[::-1]):
            neighbours[near.device].append(far.device)
            ports[near.device].append(near.port or "")
    guesses = {
        name: _guess(name, ports[name], len(set(neighbours[name])), draft.hints.get(name))
        for name in draft.addresses
        if name not in draft.roles
    }
    roles = draft.roles | guesses
    # A device that alone connects a host to the fabric forwards for it, whatever it looks like.
    for name, others in neighbours.items():
        if roles[name] == HOST and len(set(others)) == 1:
            only = others[0]
            if only in guesses and len(set(neighbours[only])) > 1:
                roles[only] = SWITCH
    return roles, [name for name in guesses if roles[name] != draft.hints.get(name)]


def _guess(name: str, ports: list[str], neighbours: int, hint: str | None) -> str:
    """Weigh the evidence, strongest first."""
    few = neighbours <= _MOST_NEIGHBOURS_OF_A_HOST
    if by_name := role_in_words(name):
        return by_name
    if not few:
        return SWITCH
    if any(map(_PORTS[HOST].fullmatch, ports)):
        return HOST
    if hint:
        return hint
    if len(ports) > 1 and all(map(_PORTS[SWITCH].fullmatch, ports)):
        return SWITCH
    return HOST if neighbours < 2 or all(ports) else SWITCH
