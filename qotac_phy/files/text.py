"""Read text files in any common encoding, and read TOML."""

import codecs
import io
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

from ..errors import InputError, require
from ..settings import located

StrPath = str | PathLike[str]

STDIN = "-"
MAX_TOML_BYTES = 2**20


def shown(path: StrPath) -> str:
    """Return the name by which messages refer to an input."""
    return "standard input" if str(path) == STDIN else str(path)


@contextmanager
def reading(path: StrPath) -> Iterator[None]:
    """Put the file's name in front of any error that is raised while it is read."""
    with located(path):
        try:
            yield
        except OSError as error:
            raise InputError(error.strerror or str(error)) from None


def encoding_of(head: bytes) -> str:
    """Guess the text encoding from the first bytes of a file."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a byte order mark, UTF-16 is recognised by the zero byte in each ASCII character.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeError:
        return "cp1252"
    return "utf-8-sig"


def as_text(stream: IO[bytes]) -> IO[str]:
    """Decode a stream of bytes as it arrives, and accept any line ending.

    Numbers and keys are ASCII in every code page, so a wrong guess of the code page can only
    change the title of a column or the name of a sensor.
    """
    buffered: Any = stream if hasattr(stream, "peek") else io.BufferedReader(stream)
    return io.TextIOWrapper(buffered, encoding_of(buffered.peek(4096)[:4096]), errors="replace")


def read_text(stream: IO[bytes], limit: int) -> str:
    """Read a whole stream as text, and refuse it if it has more than `limit` bytes."""
    data = stream.read(limit + 1)
    require(len(data) <= limit, f"is larger than the limit of {limit // 2**20} MB")
    text = as_text(io.BytesIO(data)).read().lstrip("\ufeff").rstrip("\x1a\0")
    require(text.strip(), "is empty")
    return text


def load_toml(path: StrPath) -> dict[str, Any]:
    """Return a TOML file's tables. Call it inside `reading`, which names the file in errors."""
    with Path(path).open("rb") as stream:
        text = read_text(stream, MAX_TOML_BYTES)
    # Word processors replace spaces, quotes and minus signs by characters that TOML refuses.
    text = text.translate(str.maketrans("\u00a0\u201c\u201d\u2212", ' ""-'))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        quoted = f": {text.split(chr(10))[int(line[1]) - 1].strip()!r:.60}" if line else ""
        raise InputError(f"not valid TOML: {error}{quoted}") from None


def parse_value(text: str) -> Any:
    """Parse a value from the command line as TOML, and keep it as a string if that fails."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError:
        return text.strip()
