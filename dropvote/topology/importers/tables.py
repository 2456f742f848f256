"""CSV as spreadsheets save it: any delimiter, a title above the header, blank rows, any case."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

from dropvote.errors import UserError

_DELIMITERS = ",;\t|"
_ROWS_SEARCHED = 30
_SEARCHED = 1 << 20  # characters

Columns = Mapping[str, tuple[str, ...]]  # what each field may be headed, best first


class Header(NamedTuple):
    line: int
    delimiter: str
    titles: list[str]  # in lower case, letters and digits only
    places: dict[str, int]  # of the fields that it has


@lru_cache(1 << 12)
def plain(title: str) -> str:
    """Give a title in lower case, with its letters and digits only."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFC", title)).lower()


def _places(titles: list[str], columns: Columns) -> dict[str, int]:
    numbers = {title: number for number, title in reversed(list(enumerate(titles)))}
    return {
        field: numbers[title]
        for field, wanted in columns.items()
        for title in map(plain, reversed(wanted))
        if title in numbers
    }


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def best_header(text: str, columns: Columns) -> Header:
    """Find the row and delimiter that give the most known columns, or else the most columns."""
    best = Header(1, ",", [], {})
    numbered = enumerate(io.StringIO(text[:_SEARCHED]), 1)
    lines = ((number, line) for number, line in numbered if re.search(r"[^\W_]", line))
    for number, line in islice(lines, _ROWS_SEARCHED):
        for delimiter in _DELIMITERS:
            titles = [plain(title) for title in _split(line, delimiter)]
            places = _places(titles, columns)
            is_wider = not best.places and len(titles) > len(best.titles)
            if len(places) > len(best.places) or is_wider:
                best = Header(number, delimiter, titles, places)
    return best


def find_header(
    text: str, source: str, columns: Columns, required: Collection[str], remedy: str
) -> Header:
    """Raises UserError, ending in `remedy`, when a required column is missing."""
    header = best_header(text, columns)
    for field in required:
        if field not in header.places:
            wanted = " or ".join(f'"{title}"' for title in columns[field][:2])
            raise UserError(f"{source}, line {header.line}: there is no column {wanted}. {remedy}")
    return header


def _is_header(cells: list[str], header: Header) -> bool:
    return plain(cells[-1]) == header.titles[-1] and list(map(plain, cells)) == header.titles


def read_rows(text: str, source: str, header: Header) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each row's place in the file and its trimmed fields. Raises UserError."""
    lines = islice(io.StringIO(text), header.line, None)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    first_line = header.line + 1
    try:
        for row in reader:
            place = f"{source}, line {first_line}"
            first_line = header.line + reader.line_num + 1
            cells = [cell.strip() for cell in row]
            is_comment = cells and cells[0].startswith("# ")
            is_rule = not "".join(cells).strip("-:")  # as under the titles of a Markdown table
            if is_rule or is_comment or _is_header(cells, header):
                continue
            if any(cells[len(header.titles) :]):
                raise UserError(
                    f"{place}: {len(cells)} fields, but the header has {len(header.titles)}. "
                    f"Put quotes around a field that holds {header.delimiter!r}."
                )
            cells += [""] * (len(header.titles) - len(cells))
            fields = {field: cells[index] for field, index in header.places.items()}
            if any("\n" in value for value in fields.values()):
                raise UserError(f"{place}: a quoted field runs on to the next line. Close it.")
            yield place, fields
    except csv.Error as error:
        raise UserError(f"{source}, line {first_line}: not valid CSV: {error}") from None


def records_as_rows(
    records: list[dict[str, Any]], source: str, columns: Columns
) -> tuple[Header, Iterator[tuple[str, dict[str, str]]]]:
    """Give a list of JSON objects as `best_header` and `read_rows` give a CSV."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    titles = [plain(str(key)) for key in keys]
    header = Header(1, ",", titles, _places(titles, columns))

    def cell(value: object) -> str:
        return str(value).strip() if isinstance(value, str | int) else ""

    rows = (
        (f"{source}, row {n}", {f: cell(row.get(keys[i])) for f, i in header.places.items()})
        for n, row in enumerate(records, 1)
    )
    return header, rows
