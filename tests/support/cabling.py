"""Cabling files to import, and short forms of what comes out."""

import json

HEADER = "side_a_device,side_a_type,side_a_name,side_b_device,side_b_type,side_b_name\n"


def roles(topology):
    return {device.name: device.role for device in topology.devices.values()}


def pairs(topology):
    return sorted("-".join(sorted(cable[:2])) for cable in topology.cables)


def netbox(*cables):
    """Write cables given as "device port [type]" pairs in NetBox's import form."""

    def side(end):
        device, port, kind = [*end.split(), "interface"][:3]
        return f"{device},dcim.{kind},{port}"

    return HEADER + "".join(f"{side(a)},{side(b)}\n" for a, b in cables)


def export(*rows):
    """Write rows of "device,port,device,port[,site,site]" as NetBox exports cables."""
    header = "ID,Device A,Termination A,Device B,Termination B,Site A,Site B\n"
    return header + "".join(f"{number},{row}\n" for number, row in enumerate(rows))


def chassis(name, identifier=None, address=None, capability=None):
    fields = {"id": {"type": "mac", "value": identifier or name.lower().partition(".")[0]}}
    if address:
        fields["mgmt-ip"] = address
    if capability:
        fields["capability"] = {"type": capability, "enabled": True}
    return {"chassis": {name: fields}}


def lldp(*neighbours, local=None, kind="ifname"):
    """Write `lldpctl -f json` from a local port, a chassis, its port and perhaps a description."""
    interfaces = [
        {port: far | {"port": {"id": {"type": kind, "value": far_port}, "descr": "".join(descr)}}}
        for port, far, far_port, *descr in neighbours
    ]
    own = json.dumps({"local-chassis": local}) if local else ""
    return own + json.dumps({"lldp": {"interface": interfaces}})
