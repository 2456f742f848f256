"""What the columns of a cable list may be called.

Nearly every title is a word for the end of the cable and a word for the thing, in either order:
"Device A", "StartPort", "peerHostname". So the titles are built from those words.
"""

import re
from collections.abc import Collection

from dropvote.errors import UserError
from dropvote.topology.importers.tables import Header, best_header, plain

_ENDS = {
    "a": "side_a termination_a a 1 local start source src from node leaf",
    "b": "side_b termination_b b z 2 peer remote neighbor neighbour end destination dest dst "
    "target to",
}
_THINGS = {
    "": "device device_name hostname host node system_name switch",
    "_port": "termination interface interface_name ifname port port_name intf",
    "_site": "site",
    "_address": "ip_address ip address",
}
# NetBox exports in the language of its user. It puts A or B after these.
_TRANSLATED = {
    "": "Gerät Appareil Équipement Dispositivo Apparaat Enhed Urządzenie Zařízení Cihaz "
    "Устройство Пристрій デバイス 设备",
    "_port": "Abschlusspunkt Terminierung Terminaison Terminación Terminação Terminazione "
    "Beëindiging Zakończenie Zakončení Окончание 終端",
    "_site": "Standort Sitio Sito Сайт サイト 站点",
}
_TRANSLATED_STATUS = ("Statut", "Estado", "Stato", "Stav", "Durum", "Статус", "ステータス", "状态")
_ENGLISH = "If this is NetBox's export, switch NetBox to English and export All Data again."


def _titles(side: str, field: str) -> tuple[str, ...]:
    ends, things = _ENDS[side].split(), _THINGS[field].split()
    pairs = [(end, thing) for end in ends for thing in things]
    return (
        *(f"{end} {thing}" for end, thing in pairs),
        *(f"{thing} {end}" for end, thing in pairs),
        *_translated(side, field),
    )


def _translated(side: str, field: str) -> list[str]:
    return [f"{word} {side}" for word in _TRANSLATED.get(field, "").split()]


COLUMNS = {side + field: _titles(side, field) for side in _ENDS for field in _THINGS}
# A list of what each device sees leaves out the word for its own end.
COLUMNS["a"] += ("Side A", *_THINGS[""].split(), "source", "from")
COLUMNS["b"] += ("Side B", "peer", "neighbor", "neighbour", "destination", "target", "to")
COLUMNS["a_port"] = ("side_a_name", *COLUMNS["a_port"], *_THINGS["_port"].split())
COLUMNS["b_port"] = ("side_b_name", *COLUMNS["b_port"])
COLUMNS |= {
    "a_type": ("side_a_type", "termination_a_type"),
    "b_type": ("side_b_type", "termination_b_type"),
    "a_role": ("Node Type", "Role A"),
    "b_role": ("Peer Type", "Role B"),
    "namespace": ("namespace",),
    "status": ("status", *_TRANSLATED_STATUS),
    "enabled": ("Node Interface Enabled", "enabled", "active"),
}


def title_of(header: Header, field: str) -> str:
    return header.titles[header.places[field]] if field in header.places else ""


def is_translated(header: Header) -> bool:
    return any(
        title_of(header, f"a{field}") in map(plain, _translated("a", field))
        for field in _TRANSLATED
    )


def is_netbox_export(header: Header) -> bool:
    return "terminationa" in header.titles or is_translated(header)


def lists_neighbours(header: Header) -> bool:
    """Say whether each row is what one device sees, so that a cable may be in two rows."""
    return bool(re.search("peer|neighbo|remote", title_of(header, "b")))


def recognises(text: str) -> bool:
    if text.lstrip().startswith(("{", "[", "<")):
        return False
    places = best_header(text, COLUMNS).places.keys()
    return places >= {"a", "b"} or places >= {"a_port", "b_port"}


def check_header(header: Header, place: str) -> None:
    """Raises UserError, with the advice that suits the table, unless its cables can be read."""
    has_devices = header.places.keys() >= {"a", "b"}
    if "terminationa" in header.titles and not has_devices:
        raise UserError(
            f'{place}: there are no columns "Device A" and "Device B". '
            "In NetBox, export All Data from the list of cables."
        )
    # Without its status, a planned cable would pass for a real one.
    is_whole = header.places.keys() >= {"a", "b", "a_port", "b_port", "status"}
    if (is_translated(header) and not is_whole) or (not has_devices and _has_sides(header.titles)):
        raise UserError(
            f"{place}: the columns for the devices, their ports and the status are not all there "
            f"under titles that are known. {_ENGLISH}"
        )
    if not has_devices:
        raise UserError(
            f"{place}: there is no column for the device at each end of a cable. "
            'Name the columns "Device A", "Port A", "Device B" and "Port B".'
        )


def _has_sides(titles: Collection[str]) -> bool:
    """Say whether a table has NetBox's form in any language: an ID, and titles in pairs."""
    return "id" in titles and any(t.endswith("a") and f"{t[:-1]}b" in titles for t in titles)
