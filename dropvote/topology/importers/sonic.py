"""SONiC's config_db.json: one switch's neighbours and addresses."""

from collections.abc import Iterator, Sequence
from ipaddress import ip_address
from pathlib import PurePath
from typing import Any, NamedTuple

from dropvote.errors import UserError
from dropvote.topology.files import checked_name, interface_address
from dropvote.topology.graph import HOST, SWITCH
from dropvote.topology.importers.draft import Draft, End, cable_end
from dropvote.topology.names import some_of

_ADDRESS_TABLES = (
    "LOOPBACK_INTERFACE",
    "INTERFACE",
    "PORTCHANNEL_INTERFACE",
    "VLAN_INTERFACE",
    "VLAN_SUB_INTERFACE",
)


class Config(NamedTuple):
    source: str
    name: str
    tables: dict[str, Any]

    def rows(self, table: str) -> Iterator[tuple[str, dict[str, Any]]]:
        """Raises ValueError."""
        rows = self.tables.get(table) or {}
        if not isinstance(rows, dict):
            raise ValueError(f'"{table}" must be an object')
        for key, row in rows.items():
            yield str(key), row if isinstance(row, dict) else {}


def recognises(data: Any) -> bool:
    return isinstance(data, dict) and ("DEVICE_METADATA" in data or "DEVICE_NEIGHBOR" in data)


def read_config(data: dict[str, Any], source: str, draft: Draft) -> Config:
    """Find out which switch a file describes. Raises UserError."""
    try:
        own = dict(Config(source, "", data).rows("DEVICE_METADATA")).get("localhost", {})
        name = own.get("hostname")
        if name in (None, "", "sonic"):  # which is what every switch is called at first
            path = PurePath(source)
            name = path.name.removesuffix(".gz").removesuffix(".json")
            name = name.replace("config_db", "").strip("._-") or path.parent.name
            if not name:
                raise ValueError("it has no hostname of its own. Save it as DEVICE.json")
            draft.note(f'{source} has no hostname of its own, so it is called "{name}".')
        return Config(source, checked_name(name, '"hostname"'), data)
    except ValueError as error:
        raise UserError(f"{source}: {error}.") from None


def add_configs(configs: Sequence[Config], draft: Draft) -> None:
    """Add the switches and their neighbours. Raises UserError."""
    aliases: dict[End, End] = {}  # a neighbour may know a port by its alias
    down: set[End] = set()
    try:
        for config in configs:
            draft.source = config.source
            for port, row in config.rows("PORT"):
                aliases[End(config.name, str(row.get("alias", port)))] = End(config.name, port)
                if row.get("admin_status") == "down":
                    down.add(End(config.name, port))
        for config in configs:
            draft.source = config.source
            _add_switch(config, draft)
            _add_neighbours(config, aliases, down, draft)
    except ValueError as error:
        raise UserError(f"{draft.source}: {error}.") from None


def _add_switch(config: Config, draft: Draft) -> None:
    draft.add_device(config.name)
    draft.roles[config.name] = SWITCH
    members: dict[str, list[str]] = {}
    for key, _ in config.rows("PORTCHANNEL_MEMBER"):
        channel, _, member = key.partition("|")
        members.setdefault(channel, []).append(member)
    for table in _ADDRESS_TABLES:
        for key, _ in config.rows(table):
            port, _, prefix = key.partition("|")
            if prefix and not ip_address(address := interface_address(prefix)).is_link_local:
                for member in members.get(port, [port]):
                    draft.add_address(End(config.name, member), address)


def _add_neighbours(config: Config, aliases: dict[End, End], down: set[End], draft: Draft) -> None:
    shut = []
    for port, row in config.rows("DEVICE_NEIGHBOR"):
        if "local_port" in row and "name" not in row:  # early releases key it by the neighbour
            port, row = str(row["local_port"]), row | {"name": port}
        if not row.get("name"):
            raise ValueError(f'the neighbour on "{port}" has no "name"')
        near, far = cable_end(config.name, port), cable_end(row["name"], row.get("port"))
        far = aliases.get(far, far)
        if near in down or far in down:
            shut.append(port)
        else:
            draft.add_cable(near, far)
    if shut:
        draft.note(f"{config.source}: left out cables on ports that are shut: {some_of(shut)}.")
    for name, row in config.rows("DEVICE_NEIGHBOR_METADATA"):
        kind = str(row.get("type", "")).lower()
        if name in draft.addresses and kind.endswith(("server", "router")):
            draft.roles[name] = HOST if kind.endswith("server") else SWITCH
            if "mgmt" in kind:
                draft.management.add(name)
