"""Files as people save them: gzipped, with a byte-order mark, in UTF-16, with any line ending."""

import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from os import PathLike
from typing import Any

from dropvote.errors import UserError

FileName = str | PathLike[str]


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, UTF-16 shows in the zero byte beside each ASCII character.
    if start[1:4:2] == b"\0\0":
        return "utf-16-le"
    if start[0:4:2] == b"\0\0":
        return "utf-16-be"
    return "utf-8-sig"


def read_lines(path: FileName) -> Iterator[str]:
    """Yield a file's lines, or standard input's for "-". Raises UserError.

    A byte that is not UTF-8 comes as a lone surrogate, so that it spoils only its own line.
    """
    number = 0
    try:
        with ExitStack() as stack:
            raw: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            if not hasattr(raw, "peek"):
                raw = io.BufferedReader(raw)
            if raw.peek(2).startswith(b"\x1f\x8b"):
                raw = stack.enter_context(gzip.open(raw))
            text = io.TextIOWrapper(raw, _encoding(raw.peek(4)), errors="surrogateescape")
            stack.callback(text.detach)
            for line in text:
                number += 1
                # Files joined with `cat` have a mark at the start of each part.
                yield line.removeprefix("\ufeff")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(f"{path}, line {number + 1}: the gzip data is damaged: {error}") from None
    except UnicodeError as error:
        raise UserError(f"{path}, line {number + 1}: {error}. Save the file as UTF-8.") from None
    except OSError as error:
        raise UserError(f"{path}: {error.strerror or error}") from None


def not_utf8(error: UnicodeEncodeError) -> str:
    """Say which byte of a line from `read_lines` could not be decoded."""
    byte = ord(error.object[error.start]) & 0xFF
    return f"byte 0x{byte:02x} at column {error.start + 1} is not UTF-8. Save the file as UTF-8."


def read_text(path: FileName) -> str:
    """Read a whole file, with every line ending as a newline. Raises UserError."""
    lines = list(read_lines(path))
    for number, line in enumerate(lines, 1):
        try:
            line.encode()
        except UnicodeEncodeError as error:
            raise UserError(f"{path}, line {number}: {not_utf8(error)}") from None
    return "".join(lines)
