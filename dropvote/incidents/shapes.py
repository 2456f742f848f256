"""A fault as the fields of an incident's JSON, and back."""

import msgspec

from dropvote.faults import Fault, Kind, Subject
from dropvote.incidents.causes import cause_named, is_the_network, reason_of, sentence_of, title_of
from dropvote.incidents.reading import Json, old_fault, old_link

_DETAILS = ("port", "prefix", "mtu")


def fault_to_json(fault: Fault) -> Json:
    subject = fault.subject
    links = [_link(each) for each in fault.subjects if each.links]
    is_one_link = bool(subject.links) and len(links) == 1
    return {
        "kind": subject.kind.value,
        "title": title_of(fault),
        "link": links[0] if is_one_link else None,
        "candidates": [] if is_one_link else links,
        "switch": subject.name if subject.kind is Kind.SWITCH else None,
        "flows": fault.flows,
        "retransmissions": fault.retransmissions,
        "drop_rate": fault.drop_rate,
        "services": fault.services,
        "reason": reason_of(fault),
        "lost_per_second": fault.lost_per_second,
        "drop_rate_interval": fault.drop_rate_interval and list(fault.drop_rate_interval),
        "cause": fault.cause,
        "label": cause_named(fault.cause).label,
        "subject": msgspec.to_builtins(subject),
        "subjects": msgspec.to_builtins(list(fault.subjects)),
        "network": is_the_network(fault),
        "sentence": sentence_of(fault),
        "why": fault.why,
        **{name: getattr(fault, name) for name in _DETAILS},
    }


def fault_from_json(data: Json) -> Fault:
    """Read the fields as any release wrote them."""
    if "subjects" not in data:
        links = map(old_link, [data["link"]] if data["link"] else data["candidates"])
        switch = data["switch"]
        return old_fault(links if switch is None else [Subject(Kind.SWITCH, switch)], data)
    fault = old_fault(msgspec.convert(data["subjects"], list[Subject]), data)
    named = {name: data[name] for name in ("cause", "why", *_DETAILS)}
    return msgspec.structs.replace(fault, **named)


def _link(subject: Subject) -> Json:
    return {
        "from": subject.source,
        "to": subject.target,
        "from_port": subject.source_port,
        "to_port": subject.target_port,
    }
