"""A session as a terminal shows it. Names are always plain text, never markup."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime

from rich import box
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from dropvote.analysis import Settings
from dropvote.faults import CAUSES, Fault, Subject
from dropvote.printable import percent, printable
from dropvote.topology import Link
from producers.watch.paths import Count, PathTotals, Way
from producers.watch.session import Session, Sighted

_FAULTS, _SUSPECTS = 4, 2  # that are shown
_ENOUGH_LOST = 20  # segments, to speak of a rate


def screen(session: Session, rows: int | None = None) -> RenderableType:
    """Show the answer, and then up to `rows` of the paths and as many hops, the worst first."""
    if not session.epochs:
        return Text("No epoch has ended yet.")
    paths = session.paths
    parts: list[RenderableType] = [_heading(session), *_answer(session)]
    if paths.ways:
        places = [s for each in session.faults.values() for s in each.fault.subjects]
        parts += [_path_table(paths, places, rows), _hop_table(paths, places, rows)]
    if paths.unplaced:
        parts.append(_line(f"{paths.unplaced:,} lost segments have no certain path.", "dim"))
    return Group(*parts)


def _line(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _heading(session: Session) -> Text:
    total = session.paths.total
    text = f"{session.paths.host}, last {session.ended - session.began} s: "
    text += f"{total.segments:,.0f} segments sent, {total.lost:,} lost"
    return _line(text + f", {total.stalled:,} flows stalled" * bool(total.stalled), "bold")


def _answer(session: Session) -> Iterator[Text]:
    faults = sorted(session.faults.values(), key=lambda each: (-each.last, -each.epochs))
    for each in faults[:_FAULTS]:
        yield from _fault(each, session)
    if len(faults) > _FAULTS:
        yield _line(f"There are {len(faults) - _FAULTS} more faults. --format json lists them.")
    if not faults:
        yield _nothing_named(session.paths)
    for fault in session.suspected[:_SUSPECTS]:
        yield _line(f"Suspected, on too little evidence: {_title(fault)}", "yellow")


def _title(fault: Fault) -> str:
    cause = CAUSES[fault.cause].label if fault.cause in CAUSES else fault.cause
    title = f"{cause} at {'one of several places' if fault.candidates else fault.subject}"
    if fault.drop_rate is not None and fault.drop_rate_interval and not fault.stalled:
        low, high = map(percent, fault.drop_rate_interval)
        title += f", {percent(fault.drop_rate)}% ({low} to {high})"
    return title


def _fault(sighted: Sighted, session: Session) -> Iterator[Text]:
    fault, now = sighted.fault, sighted.last == session.ended
    when = "Likeliest" if now else f"Until {datetime.fromtimestamp(sighted.last):%H:%M:%S}"
    yield _line(f"{when}: {_title(fault)}", "bold red" if now else "yellow")
    yield _line(f"  {fault.why} Found in {sighted.epochs} of {session.epochs} epochs.")
    together = [other for link in fault.subject.links for other in session.paths.inseparable(link)]
    places = dict.fromkeys([*fault.subjects, *(Subject.link(*link) for link in together)])
    if len(places) > 1:
        yield _line(f"  This host's flows cannot tell these apart: {', '.join(map(str, places))}.")
    for link in fault.subject.links if now else ():
        if branches := session.paths.lossy_branches(link):
            yield _line(
                f"  Only its flows that go on to {' or '.join(branches)} lose. The fault may be "
                "there instead, since one switch can have several addresses."
            )


def _nothing_named(paths: PathTotals) -> Text:
    total = paths.total
    if total.stalled:
        return _line("Flows are stalled, and no one place explains them.", "yellow")
    if not total.segments:
        return _line("No data has been sent to these addresses, so nothing is known.", "yellow")
    if total.lost >= _ENOUGH_LOST and (worst := paths.standing_out()):
        return _line(
            f"Most losses are on the paths that cross {' -> '.join(worst[0])}, "
            "but too few connections show it to name a fault.",
            "yellow",
        )
    share = total.lost / total.segments
    if total.lost >= _ENOUGH_LOST and share >= Settings.critical_drop_rate:
        return _line(
            f"{percent(share)}% is lost, and no path stands out. One host cannot tell loss on its "
            "own cable, or on a hop that all its flows cross, from loss everywhere.",
            "yellow",
        )
    return _line("No fault is seen on the paths out of this host.", "green")


def _table(*headers: str) -> Table:
    names = (Column(header, overflow="fold") for header in headers)
    numbers = (Column(header, justify="right") for header in ("Segments", "Lost", "Loss", ""))
    return Table(*names, *numbers, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)


def _add_row(table: Table, names: tuple[str, ...], count: Count, marked: bool) -> None:
    share = f"{percent(count.lost / count.segments)}%" if count.lost else ""
    stalled = f"{count.stalled} stalled" * bool(count.stalled)
    cells = (*names, f"{count.segments:,.0f}", f"{count.lost:,}", share, stalled)
    table.add_row(*map(_line, cells), style="red" if marked else None)


def _worst_first(count: Count) -> tuple[float, ...]:
    return -count.stalled, -count.lost, -count.segments


def _touches(link: Link, places: list[Subject]) -> bool:
    return any(link in place.links or place.name in link for place in places)


def _path_table(paths: PathTotals, places: list[Subject], rows: int | None) -> Table:
    """The worst paths come first, each with the others to its destination for comparison."""
    by_destination: dict[str, list[Way]] = defaultdict(list)
    for way in sorted(paths.ways, key=lambda way: _worst_first(paths.ways[way])):
        by_destination[way.destination].append(way)
    ways = [way for ways in by_destination.values() for way in ways]
    table = _table("Destination", "Path")
    for way in ways[:rows]:
        first = way == by_destination[way.destination][0]
        marked = any(_touches(link, places) for link in paths.links(way))
        _add_row(table, (way.destination * first, " ".join(way.hops)), paths.ways[way], marked)
    if rows and len(ways) > rows:
        table.caption = f"and {len(ways) - rows:,} more paths"
    return table


def _hop_table(paths: PathTotals, places: list[Subject], rows: int | None) -> Table:
    """A hop's figures are those of all the paths that cross it, wherever on them the loss was."""
    counts = paths.by_link()

    def order(link: Link) -> tuple[float, ...]:
        count = counts[link]
        # One loss is taken off, so that a hop with little traffic does not lead by chance.
        return (
            -_touches(link, places),
            -count.stalled,
            -max(0, count.lost - 1) / (count.segments or 1),
        )

    table = _table("Hop, with all the paths that cross it")
    for link in sorted(counts, key=order)[:rows]:
        _add_row(table, (" -> ".join(link),), counts[link], _touches(link, places))
    if rows and len(counts) > rows:
        table.caption = f"and {len(counts) - rows:,} more hops"
    return table
