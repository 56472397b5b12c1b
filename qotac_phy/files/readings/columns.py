"""Find the wanted columns in delimited text, as people and loggers save it."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO

from ...errors import InputError, require

MAX_LINE_CHARACTERS = 2**16
_DELIMITERS = ",;\t| "
_TITLE_LINES = 100
_SUMMARY_LABELS = {"total", "totals", "grand total", "subtotal", "sum", "average", "mean"}
_NUMERIC = re.compile(r"[-+\u2212]?[\d.,]*\d.*")

#: A line's number, and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Wanted:
    """Columns by name, by number from 1, or by a unique start of their name."""

    times: Sequence[str]
    #: f and g. None stands for columns of those very names, or for all besides the times.
    values: Sequence[str] | None
    #: How many of the values must be there.
    needed: int
    most: int

    @property
    def numbered(self) -> bool:
        names = *self.times, *(self.values or "fg")[: self.needed]
        return all(name.strip().isdecimal() for name in names)


@dataclass(frozen=True)
class Header:
    delimiter: str
    #: As the file spells them.
    titles: list[str]
    #: Where the times stand, and then the values.
    columns: list[int]
    #: Whether the line holds readings, and the titles are made up.
    is_data: bool = False

    def title(self, column: int) -> str:
        return f"{self.titles[self.columns[column]]:.40}"


def lines_of(text: IO[str]) -> Iterator[str]:
    while line := text.readline(MAX_LINE_CHARACTERS):
        require(len(line) < MAX_LINE_CHARACTERS, f"has a line over {len(line)} characters long")
        yield line.replace("\ufeff", "").rstrip("\x1a\0")


def _rows(lines: Iterable[str], delimiter: str, first: int = 0) -> Iterator[Row]:
    stripped = (line.strip(" \n") for line in lines) if delimiter == " " else lines
    reader = csv.reader(stripped, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield first + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {first + reader.line_num}: {error}") from None


def plain_name(cell: str) -> str:
    return cell.strip().lstrip("#").strip().strip("'").casefold()


def find_column(names: Sequence[str], asked: str, loosely: bool) -> int | None:
    """Among plain names."""
    asked = plain_name(asked)
    found = [i for i, name in enumerate(names) if name == asked]
    if loosely and not found and asked.isdecimal():
        require(int(asked), "columns are counted from 1")
        found = [int(asked) - 1] * (int(asked) <= len(names))
    elif loosely and not found:
        found = [i for i, name in enumerate(names) if name.startswith(asked)]
    if len(found) > 1:
        alike = [names[i] for i in found]
        cause = (
            "two columns named"
            if alike[0] == asked
            else f"the columns {alike!s:.80}, which all begin with"
        )
        raise InputError(f"has {cause} {asked!r:.40}")
    return found[0] if found else None


def choose(names: Sequence[str], wanted: Wanted, loosely: bool) -> list[int] | None:
    """The times' columns and then the values', if all that are needed are there."""
    times = [find_column(names, name, loosely) for name in wanted.times]
    asked = (wanted.values or "fg")[: wanted.most]
    values = [find_column(names, name, loosely and bool(wanted.values)) for name in asked]
    others = [i for i, name in enumerate(names) if name and i not in times]
    if loosely and times and not wanted.values and len(others) == wanted.needed:
        values = values if values[0] is not None else [*others]
    if None in times or None in values[: wanted.needed]:
        return None
    return [column for column in times + values if column is not None]


def _header(line: str, following: str | None, wanted: Wanted, loosely: bool) -> Header | None:
    """A loose match must be followed by readings, or a title could pass for the header."""
    present = [d for d in "\t;|, " if d in line.strip(" \n")] or ["\t"]
    for delimiter in present if loosely else _DELIMITERS:
        titles = [cell.strip() for _, row in _rows([line.lstrip("# ")], delimiter) for cell in row]
        if delimiter == " " and len(titles) > 3 + len(wanted.times):
            continue
        is_data = all(_NUMERIC.fullmatch(title) for title in titles if title) and any(titles)
        if is_data and loosely:
            titles = [f"column {n + 1}" for n in range(len(titles))]
        below = [cell for _, row in _rows([following or ""], delimiter) for cell in row]
        plausible = following is None or (
            len(below) >= len([t for t in titles if t])
            and any(_NUMERIC.fullmatch(cell.strip()) for cell in below)
        )
        # Under a header with names, a row of units is refused as such.
        plausible |= len(below) == len(titles) > 1 and all(titles) and not wanted.numbered
        if loosely and not (plausible or is_data):
            continue
        if columns := choose(list(map(plain_name, titles)), wanted, loosely):
            return Header(
                delimiter if len(titles) > 1 else "\t", titles, columns, is_data and loosely
            )
    return None


def _bare_numbers(line: str, wanted: Wanted) -> Header | None:
    """A pipe may leave the header out."""
    delimiter = next((d for d in ";\t, " if d in line.strip()), "\t")
    cells = next(_rows([line], delimiter), (0, []))[1]
    if wanted.needed <= len(cells) <= wanted.most and all(c.strip()[-1:].isdigit() for c in cells):
        return Header(delimiter, ["f", "g"][: len(cells)], [0, 1][: len(cells)], is_data=True)
    return None


def _candidates(head: list[str], wanted: Wanted) -> Iterator[tuple[int, Header | None]]:
    """Whole names first. A row of readings could pass for names that are numbers."""
    filled = [n for n, line in enumerate(head) if line.strip(_DELIMITERS + "\n")]
    for n in filled[: 1 if wanted.numbered else None]:
        yield n, _header(head[n], None, wanted, loosely=False)
    for n, below in itertools.zip_longest(filled, (head[n] for n in filled[1:])):
        yield n, _header(head[n], below, wanted, loosely=True)


def find_header(lines: Iterator[str], wanted: Wanted, pipe: bool) -> tuple[Header, Iterator[Row]]:
    """The header, and the wanted cells of each row under it. A pipe is not read ahead."""
    head: list[str] = []
    found: tuple[int, Header | None] = 0, None
    for line in itertools.islice(lines, _TITLE_LINES):
        head.append(line)
        if pipe and line.strip():
            header = _header(line, None, wanted, loosely=False)
            header = header or (wanted.values and _header(line, None, wanted, loosely=True)) or None
            if header := header or _bare_numbers(line, wanted):
                found = len(head) - 1, header
                break
    if not pipe:
        found = next((pair for pair in _candidates(head, wanted) if pair[1]), found)
    number, header = found
    if header is None:
        first = next((line.strip() for line in head if line.strip()), "")
        require(first, "is empty")
        names = [*wanted.times, *(wanted.values or "fg")[: wanted.needed]]
        raise InputError(
            f"no header with the columns {' and '.join(map(repr, names)):.100}; the first line is "
            f"{first!r:.60}. Name other columns with --columns"
        )
    number += not header.is_data
    rows = _rows(itertools.chain(head[number:], lines), header.delimiter, number)
    return header, _select(rows, header)


def _select(rows: Iterator[Row], header: Header) -> Iterator[Row]:
    """A row of empty cells comes without any. In a single column, so does a blank line."""
    names, last = list(map(plain_name, header.titles)), max(header.columns)
    for line, cells in rows:
        text = "".join(cells).strip()
        if not text:
            if len(cells) > 1 or len(names) == 1:
                yield line, []
            continue
        if len(cells) != len(names) and text.startswith(("#", "```")):
            continue
        first = plain_name(cells[0])
        if first == names[0] and list(map(plain_name, cells)) == names:
            continue
        require(first.rstrip(":") not in _SUMMARY_LABELS, f"line {line}: a summary row; remove it")
        if len(cells) <= last or "".join(cells[len(names) :]).strip():
            hint = "; with decimal commas, separate by semicolons" * (header.delimiter == ",")
            raise InputError(f"line {line}: {len(cells)} cells under {len(names)} columns{hint}")
        yield line, [cells[column] for column in header.columns]
