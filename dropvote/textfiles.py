"""Files as people save them: gzipped, with a byte-order mark, in UTF-16, with any line ending."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dropvote import limits
from dropvote.errors import UserError

FileName = str | os.PathLike[str]

_CHUNK = 1 << 16
_SURROGATE = re.compile("[\ud800-\udfff]")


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


class _Counted(io.RawIOBase):
    """A stream that tells `check` how many bytes have been read from it."""

    def __init__(self, stream: Any, check: Callable[[int], None] = lambda count: None) -> None:
        self._stream, self._check = stream, check
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size: int = self._stream.readinto1(buffer)
        self.count += size
        self._check(self.count)
        return size


def _gunzipped(path: FileName, raw: Any) -> Any:
    packed = _Counted(raw)

    def check(size: int) -> None:
        if size > max(limits.GZIP_ALLOWANCE, limits.MAX_GZIP_RATIO * packed.count):
            raise UserError(
                f"{path}: its gzip data expands past the limit of {limits.MAX_GZIP_RATIO} times "
                "its size. If that is right, unpack it first."
            )

    return io.BufferedReader(_Counted(gzip.open(packed), check), _CHUNK)


@contextmanager
def _opened(path: FileName, line: Callable[[], int]) -> Iterator[io.TextIOWrapper]:
    """Open a file, or standard input for "-". `line` says where reading has got to."""
    try:
        with ExitStack() as stack:
            raw: Any = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            if not hasattr(raw, "peek"):
                raw = io.BufferedReader(raw)
            if raw.peek(2).startswith(b"\x1f\x8b"):
                raw = _gunzipped(path, raw)
            if raw.peek(4).startswith(b"PK\x03\x04"):
                raise UserError(
                    f"{path}: this is a workbook or a zip file. Save it as CSV, or unzip it."
                )
            text = io.TextIOWrapper(raw, _encoding(raw.peek(4)), errors="surrogateescape")
            stack.callback(text.detach)
            yield text
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(f"{path}, line {line()}: the gzip data is damaged: {error}") from None
    except UnicodeError as error:
        raise UserError(f"{path}, line {line()}: {error}. Save the file as UTF-8.") from None
    except OSError as error:
        raise UserError(f"{path}: {error.strerror or error}") from None


def read_lines(path: FileName) -> Iterator[str]:
    """Yield a file's lines, or standard input's for "-". Raises UserError.

    A byte that is not UTF-8 comes as a lone surrogate, so that it spoils only its own line.
    """
    number, longest = 1, limits.MAX_LINE_LENGTH
    with _opened(path, lambda: number) as text:
        while line := text.readline(longest + 1):
            if len(line) > longest:
                raise UserError(
                    f"{path}, line {number}: it is longer than the limit of {longest >> 20} MiB."
                )
            # Files joined with `cat` have a mark at the start of each part.
            yield line.removeprefix("\ufeff")
            number += 1


def not_utf8(surrogate: str, place: int) -> str:
    """Say which byte of a line could not be decoded."""
    byte = ord(surrogate) & 0xFF
    return f"byte 0x{byte:02x} at column {place + 1} is not UTF-8. Save the file as UTF-8."


def read_text(path: FileName) -> str:
    """Read a whole file, with every line ending as a newline. Raises UserError."""
    chunks: list[str] = []
    size = 0
    with _opened(path, lambda: 1 + sum(chunk.count("\n") for chunk in chunks)) as file:
        known_size = os.stat(path).st_size if path != "-" else 0
        while max(size, known_size) <= limits.MAX_FILE_BYTES and (chunk := file.read(_CHUNK)):
            chunks.append(chunk)
            size += len(chunk)
    if max(size, known_size) > limits.MAX_FILE_BYTES:
        raise UserError(f"{path}: its size is past the limit of {limits.MAX_FILE_BYTES >> 20} MiB.")
    text = "".join(chunks).replace("\n\ufeff", "\n").removeprefix("\ufeff")
    if not text.isascii() and (bad := _SURROGATE.search(text)):
        number, start = text.count("\n", 0, bad.start()) + 1, text.rfind("\n", 0, bad.start()) + 1
        raise UserError(f"{path}, line {number}: {not_utf8(bad[0], bad.start() - start)}")
    return text


@contextmanager
def within_memory(source: object) -> Iterator[None]:
    """Raises UserError when a file that is inside the limits still does not fit in memory."""
    try:
        yield
    except MemoryError:
        raise UserError(f"{source}: there is not enough memory to read it.") from None
