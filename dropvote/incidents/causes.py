"""What the table of causes says of one fault: its alarm, its urgency, and its words."""

from dropvote.faults import CAUSES, NETWORK, Alarm, Cause, Fault, Kind, Subject

LOSS, BLACK_HOLE, CONGESTION = "loss", "black_hole", "congestion"
NAMED_CANDIDATES = 4


def cause_named(name: str) -> Cause:
    """Look a cause up. One that only a later release knows is shown, and is a warning."""
    label = name.replace("_", " ")
    return CAUSES.get(name) or Cause(label, "There is a fault at {}.", {}, None)


def alarm_of(fault: Fault) -> Alarm:
    return cause_named(fault.cause).alarms.get(fault.subject.kind, Alarm.WARNING)


def is_critical(fault: Fault, critical_drop_rate: float) -> bool:
    """Loss that cannot be estimated may be heavy, so it is critical too."""
    if (alarm := alarm_of(fault)) is Alarm.BY_RATE:
        return fault.drop_rate is None or fault.drop_rate >= critical_drop_rate
    return alarm is Alarm.CRITICAL


def opens_an_incident(fault: Fault) -> bool:
    """One short break is a fault in its epoch, and no more."""
    return alarm_of(fault) is not Alarm.NONE and fault.breaks != 1


def is_the_network(fault: Fault) -> bool:
    return any(subject.kind in NETWORK for subject in fault.subjects)


def reason_of(fault: Fault) -> str:
    """Give the nearer of the only two causes that the field `reason` can hold."""
    return cause_named(fault.cause).reason or (LOSS if fault.drop_rate else BLACK_HOLE)


def urgency(fault: Fault) -> tuple[int, float]:
    """Sorts the worst first: faults that stop flows, then by packets lost, then unknown losses.

    A flow that is stuck sends little, so what such a fault drops says nothing of its harm.
    """
    if cause_named(fault.cause).reason == BLACK_HOLE:
        return 0, 0
    return (2, 0) if fault.lost_per_second is None else (1, -fault.lost_per_second)


def title_of(fault: Fault) -> str:
    """Name its subject, or the first few of its candidates."""
    return _either([str(subject) for subject in fault.subjects])


def place_of(fault: Fault) -> str:
    """Name its subject as a sentence does: "link agg1 -> tor2", "switch agg1", "the fabric"."""
    if len({subject.kind for subject in fault.subjects}) > 1:
        return _either([_noun(subject) + str(subject) for subject in fault.subjects])
    return _noun(fault.subject) + title_of(fault)


def sentence_of(fault: Fault) -> str:
    """Say what is wrong and where, with the port, the prefix or the size if it is known."""
    text = cause_named(fault.cause).sentence.format(place_of(fault))
    if fault.port is not None:
        text += f" It is port {fault.port}."
    if fault.prefix:
        text += f" The flows are those bound for {fault.prefix}."
    if fault.mtu:
        text += f" Packets of {fault.mtu:,} bytes pass."
    return text[0].upper() + text[1:]


def _noun(subject: Subject) -> str:
    nouns = {Kind.FABRIC: "", Kind.OUTSIDE: "the outside network at " * bool(subject.name)}
    return nouns.get(subject.kind, f"{subject.kind} ")


def _either(names: list[str]) -> str:
    named, more = " or ".join(names[:NAMED_CANDIDATES]), len(names) - NAMED_CANDIDATES
    return f"{named} or {more} more" if more > 0 else named
