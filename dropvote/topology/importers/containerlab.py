"""containerlab's topology files, with links in the brief or the extended form."""

import re
from typing import Any

from dropvote.errors import UserError
from dropvote.topology.documents import place_of
from dropvote.topology.files import checked_name, interface_address, unknown_device
from dropvote.topology.graph import HOST
from dropvote.topology.importers.draft import Draft, End, cable_end
from dropvote.topology.importers.roles import role_in_words

_GENERAL_KINDS = {"", "linux", "generic_vm", "ext-container", "k8s-kind", "host"}
_ROUTER_IMAGE = re.compile(r"frr|bird|quagga|cumulus|sonic|vyos|holo", re.IGNORECASE)
_OUTSIDE = {"host", "mgmt-net", "macvlan"}  # stand where a node's name would


def read_lab(lab: Any, text: str, source: str, draft: Draft) -> None:
    """Add what stands under a file's `topology` key. Raises UserError."""
    path: list[str | int] = ["topology"]
    outside = 0
    try:
        nodes = _mapping(_mapping(lab, '"topology"').get("nodes"), '"nodes"')
        for name, node in nodes.items():
            path = ["topology", "nodes", name]
            _add_node(checked_name(name, "a node"), _mapping(node, "a node"), lab, draft)
        path = ["topology", "links"]
        links = lab.get("links") or [] if lab else []
        if not isinstance(links, list):
            raise ValueError('"links" must be a list')
        for number, link in enumerate(links):
            path = ["topology", "links", number]
            outside += not _add_link(_mapping(link, "a link"), nodes, draft)
    except ValueError as error:
        raise UserError(f"{place_of(text, source, *path)}: {error}") from None
    if outside:
        draft.note(f"{source}: left out the links that lead out of the lab ({outside}).")


def _mapping(value: Any, what: str) -> dict[str, Any]:
    if value is not None and not isinstance(value, dict):
        raise ValueError(f"{what} must be a mapping of keys to values")
    return value or {}


def _add_node(name: str, node: dict[str, Any], lab: dict[str, Any], draft: Draft) -> None:
    def inherited(key: str, *layers: dict[str, Any]) -> str:
        return next((layer[key] for layer in layers if isinstance(layer.get(key), str)), "")

    def section(title: str, key: str) -> dict[str, Any]:
        return _mapping(_mapping(lab.get(title), f'"{title}"').get(key), f'"{key}"')

    defaults = _mapping(lab.get("defaults"), '"defaults"')
    group = section("groups", inherited("group", node, defaults))
    kind = inherited("kind", node, group, defaults)
    layers = (node, group, section("kinds", kind), defaults)
    labels = [_mapping(layer.get("labels"), '"labels"') for layer in layers]
    draft.add_device(name)
    draft.declared.add(name)
    if role := role_in_words(inherited("role", *labels)):
        draft.roles[name] = role
    elif kind.lower() not in _GENERAL_KINDS or _ROUTER_IMAGE.search(inherited("image", *layers)):
        draft.routers.add(name)
    else:
        draft.hints[name] = role_in_words(inherited("group", *layers)) or HOST


def _add_link(link: dict[str, Any], nodes: dict[str, Any], draft: Draft) -> bool:
    """Say whether the link joins two nodes."""
    if "endpoint" in link:  # to the host, a tunnel or nowhere
        return False
    endpoints = link.get("endpoints")
    if not isinstance(endpoints, list) or len(endpoints) != 2:
        raise ValueError('a link needs two "endpoints", such as ["leaf1:e1-1", "spine1:e1-1"]')
    ends = [_end(endpoint) for endpoint in endpoints]
    for end in ends:
        if end.device not in nodes:
            if end.device in _OUTSIDE:
                return False
            raise ValueError(unknown_device(end.device, list(draft.addresses)))
    draft.add_cable(*ends)
    for side, (end, endpoint) in enumerate(zip(ends, endpoints, strict=True)):
        for family in ("ipv4", "ipv6"):
            listed = link[family][side : side + 1] if isinstance(link.get(family), list) else []
            own = [endpoint.get(family)] if isinstance(endpoint, dict) else []
            for address in filter(None, listed + own):
                draft.add_address(end, interface_address(address))
    return True


def _end(endpoint: Any) -> End:
    if isinstance(endpoint, dict):
        return cable_end(endpoint.get("node"), endpoint.get("interface"))
    if not isinstance(endpoint, str) or ":" not in endpoint:
        raise ValueError('an endpoint must be written "node:interface"')
    return cable_end(*endpoint.split(":", 1))
