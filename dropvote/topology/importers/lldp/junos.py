"""Junos's `show lldp neighbors | display xml`, or `| display json`."""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import TreeBuilder
from xml.parsers import expat

from dropvote.errors import UserError
from dropvote.topology.importers.lldp.reports import (
    Neighbour,
    Report,
    announced_chassis,
    announced_neighbour,
    each,
    first,
    json_documents,
    text_of,
)

_LIST, _ITEM = "lldp-neighbors-information", "lldp-neighbor-information"
_START = re.compile(f'[<"]{_LIST}[\\s">/]')
_XML_LIST = re.compile(f"<{_LIST}[^<>]*/>|<{_LIST}.*?(</{_LIST}>|\\Z)", re.DOTALL)


def recognises(text: str) -> bool:
    return bool(_START.search(text))


def read_report(text: str, source: str) -> Report:
    """Read one switch's neighbours. Raises UserError."""
    items = _from_xml(text, source) if f"<{_LIST}" in text else _from_json(text, source)
    return Report(source, None, [_neighbour(source, item) for item in items])


def _from_json(text: str, source: str) -> Iterator[Any]:
    for document in json_documents(text, source):
        for listed in each(document, _LIST):
            yield from each(listed, _ITEM)


def _from_xml(text: str, source: str) -> Iterator[Any]:
    """Parse the list alone, so that prompts around it do no harm and no entity can be declared."""
    for match in _XML_LIST.finditer(text):
        # ElementTree's own parser would refuse `junos:style`, whose prefix is declared outside.
        builder, parser = TreeBuilder(), expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
        parser.CharacterDataHandler = builder.data
        try:
            parser.Parse(match[0], True)
        except expat.ExpatError as error:
            line = text.count("\n", 0, match.start()) + error.lineno
            cause = expat.ErrorString(error.code)
            raise UserError(f"{source}, line {line}: not valid XML: {cause}") from None
        for item in builder.close().iter(_ITEM):
            yield {field.tag: field.text for field in item}


def _neighbour(source: str, item: Any) -> Neighbour:
    def field(name: str) -> str:
        return text_of(first(item, f"lldp-{name}"))

    far = announced_chassis(
        field("remote-system-name"),
        field("remote-chassis-id"),
        field("remote-system-capabilities-enabled").split(),
        [field("remote-management-address")],
    )
    # The brief form gives the far port's description in place of an id that is only an index.
    description = field("remote-port-description")
    is_name = field("remote-port-id-subtype").lower() == "interface name"
    local_port = field("local-interface") or field("local-port-id")
    return announced_neighbour(
        source, local_port, far, field("remote-port-id"), is_name, description
    )
