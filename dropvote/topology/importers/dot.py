"""What a Graphviz graph says of a fabric. Not every node is a device, nor every edge a cable.

Cumulus PTM writes `"leaf1":"swp1" -- "spine1":"swp1"`. netlab draws a subnet as a node of its own,
and draws routing sessions just as it draws cables, but for their colour.
"""

import re
from collections import Counter
from contextlib import suppress
from ipaddress import ip_network

from dropvote.errors import UserError
from dropvote.topology.files import interface_address
from dropvote.topology.graph import HOST
from dropvote.topology.importers.dot_syntax import Attributes, Edge, parse_dot
from dropvote.topology.importers.draft import Draft, End
from dropvote.topology.importers.roles import role_in_words
from dropvote.topology.names import some_of

_MARKUP = re.compile(r"^<|>$|<[^<>]*>|\\[nlr]")
_NETLAB_DEVICE = re.compile(r"\S+ \[([\w.-]+)\](?:\s+(\S+))?")  # its name, kind and address
_NETLAB_SUBNET = "#d1bfab"
_NETLAB_SESSIONS = {"#613913", "#9b652f", "#b21a1a", "#fba002"}  # of BGP and IS-IS
_NETLAB_EITHER = "#d26400"  # a session among other sessions, and else a cable with VLANs
_SESSION = re.compile(r"\b(ibgp|multihop|session)\b", re.IGNORECASE)


def read_dot(text: str, source: str, draft: Draft) -> None:
    """Add a file's devices and cables. Raises UserError."""
    nodes, edges = parse_dot(text, source)
    if fakes := [name for name, node in nodes.items() if _function(node) == "fake"]:
        names = some_of(fakes)
        draft.note(f'{source}: left out the stand-ins (function="fake") and their cables: {names}.')
    subnets: dict[str, list[End]] = {n: [] for n, node in nodes.items() if _is_subnet(n, node)}
    left_out = set(fakes)
    for name, node in nodes.items():
        if name not in subnets and name not in left_out:
            _add_device(name, node, draft)

    edges = _cables_among(edges, source, draft)
    for a, b, attributes in edges:
        if a.device in left_out or b.device in left_out:
            continue
        for near, far, label in ((a, b, "taillabel"), (b, a, "headlabel")):
            if near.device not in subnets:
                _add_address(near, attributes.get(label), draft)
                if far.device in subnets:
                    subnets[far.device].append(near)
        if a.device not in subnets and b.device not in subnets:
            draft.add_cable(a, b)
    if subnets:
        degrees = Counter(end.device for a, b, _ in edges for end in (a, b))
        try:
            for ends in subnets.values():
                _join_subnet(ends, degrees, draft)
        except ValueError as error:
            raise UserError(f"{source}: {error}.") from None
        draft.note(
            f"{source}: took these for subnets, and cabled their devices to each other: "
            f"{some_of(list(subnets))}."
        )


def _function(node: Attributes) -> str:
    return (node.get("function") or node.get("role", "")).lower()


def _label(attributes: Attributes) -> str:
    return _MARKUP.sub(" ", attributes.get("label", "")).strip()


def _is_subnet(name: str, node: Attributes) -> bool:
    """Say whether a node is labelled with nothing but prefixes, or has netlab's colour for one."""
    if node.get("fillcolor", "").lower() == _NETLAB_SUBNET:
        return True
    try:
        words = (_label(node) or name).replace(",", " ").split()
        return bool(words) and all("/" in w and ip_network(w).num_addresses > 1 for w in words)
    except ValueError:
        return False


def _add_device(name: str, node: Attributes, draft: Draft) -> None:
    draft.add_device(name)
    if _function(node).startswith("oob"):
        draft.management.add(name)
    if role := role_in_words(_function(node)):
        draft.roles[name] = role
    if match := _NETLAB_DEVICE.fullmatch(_label(node)):
        if match[1] == "linux":
            draft.hints[name] = HOST
        else:
            draft.routers.add(name)
        _add_address(End(name), match[2], draft)


def _add_address(end: End, label: str | None, draft: Draft) -> None:
    if label:
        with suppress(ValueError):  # a label may say anything
            draft.add_address(end, interface_address(label))


def _cables_among(edges: list[Edge], source: str, draft: Draft) -> list[Edge]:
    """Leave out routing sessions, and the invisible edges that only arrange a drawing."""
    visible = [edge for edge in edges if "invis" not in edge.attributes.get("style", "")]
    cables = [edge for edge in visible if not _is_session(edge)]
    if len(cables) < len(visible):
        cables = [edge for edge in cables if edge.attributes.get("color") != _NETLAB_EITHER]
    if visible and not cables:
        raise UserError(
            f"{source}: its edges are routing sessions, and not cables. "
            "In netlab, `netlab graph -t topology` draws the cables."
        )
    if count := len(edges) - len(cables):
        draft.note(f"{source}: left out edges that are routing sessions or invisible ({count}).")
    return cables


def _is_session(edge: Edge) -> bool:
    if edge.a.port or edge.b.port or not edge.attributes:
        return False
    colour = edge.attributes.get("color", "").lower()
    return colour in _NETLAB_SESSIONS or bool(_SESSION.search(_label(edge.attributes)))


def _join_subnet(ends: list[End], degrees: Counter[str], draft: Draft) -> None:
    """Cable each host of a subnet to each of its routers, or else the routers to each other."""

    def is_host(name: str) -> bool:
        role = draft.roles.get(name) or role_in_words(name) or draft.hints.get(name)
        return role == HOST if role else degrees[name] == 1 and name not in draft.routers

    hosts = [end for end in ends if is_host(end.device)]
    if 0 < len(hosts) < len(ends):
        draft.add_cables([end for end in ends if not is_host(end.device)], hosts)
    elif len(ends) == 2 or not hosts:
        for number, end in enumerate(ends):
            draft.add_cables([end], ends[number + 1 :])
