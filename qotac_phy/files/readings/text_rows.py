"""Separate the rows of readings in a text file from everything else, and keep their line numbers.

`pandas.read_csv` pads a row that is too short, and does not say from which line a row came. So
the text is checked here first. Comments, blank lines and repeated headers are dropped, and a row
with the wrong number of cells is refused by its line.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from ...dsp import Integer
from ...errors import InputError, require
from .columns import plain_name
from .numbers import is_number
from .text_header import SERIAL_LABEL, SERIAL_STAMP, SPACED_TIME, TextHeader

MAX_LINE_CHARACTERS = 2**16
_BLOCK_CHARACTERS = 2**18
_SUMMARY_LABELS = ("total", "totals", "grand total", "subtotal", "sum", "average", "mean")

#: A line number, and the cells of that line.
Row = tuple[int, list[str]]


def lines_of(text: IO[str]) -> Iterator[str]:
    """Yield the lines of a text as they arrive, without byte order marks or end-of-file marks."""
    while line := text.readline(MAX_LINE_CHARACTERS):
        require(len(line) < MAX_LINE_CHARACTERS, f"has a line over {len(line)} characters long")
        yield line.replace("\ufeff", "").rstrip("\x1a\0")


class RowChecker:
    """Checks the lines under one header, and writes the rows again as regular CSV text."""

    def __init__(self, header: TextHeader, last_column: int, keep_empty: bool) -> None:
        """`last_column` is the highest index of a wanted column. A row may end after it.

        A row whose cells are all empty is kept if `keep_empty` is True, and skipped otherwise.
        Such rows at the end of the file are always dropped.
        """
        self._header, self._last_column, self._keep_empty = header, last_column, keep_empty
        self._names = [plain_name(title) for title in header.titles]
        #: The number of lines that have been read, from the start of the file.
        self._line = header.first_row
        self._empty_lines: list[int] = []
        #: The line numbers of the empty rows that were skipped.
        self.skipped: list[int] = []

    def _regular_lines(self) -> re.Pattern[str]:
        """Return a pattern for lines that have the right number of cells and need no repair."""
        header, d = self._header, re.escape(self._header.delimiter)
        if header.row_names or header.spaced_times or header.serial_monitor:
            return re.compile("")
        repeat = "++" if header.delimiter == " " else "*+"
        cell = rf'(?:"[^"\n\0\ufeff]*+"|[^{d}"\n\0\x1a\ufeff]{repeat})'
        labels = "|".join(map(re.escape, (*_SUMMARY_LABELS, self._names[0])))
        padding = rf"(?:(?!{d})[^\S\n]|[\"'#:])*+"
        special = rf"{padding}(?i:{labels}){padding}[{d}\n]|(?:[{d}\"]|[^\S\n])*+\n"
        if not self._names[0][:1].isdigit():
            special = rf"(?!\d)(?:{special})"  # most lines begin with a digit, so this saves time
        return re.compile(rf"(?:(?!{special}){cell}(?:{d}{cell}){{{len(self._names) - 1}}}\n)*+")

    def _repaired(self, line: str) -> str:
        header = self._header
        if header.serial_monitor and (stamped := SERIAL_STAMP.fullmatch(line.strip())):
            text = SERIAL_LABEL.sub("", stamped[2])
            cells = [cell.strip() for cell in text.split(header.delimiter)]
            is_header = list(map(plain_name, cells)) == self._names[1:]
            is_empty = not any(cells) or (is_header and not any(map(is_number, cells)))
            if (
                not is_empty
                and not any(map(is_number, cells))
                and len(cells) < len(self._names) - 1
            ):
                # An error message stands for a missing reading in every column.
                text = header.delimiter.join(
                    ['"' + stamped[2].replace('"', "") + '"'] * (len(self._names) - 1)
                )
            line = "\n" if is_empty else f"{stamped[1]}{header.delimiter}{text}\n"
        if header.spaced_times:
            line = SPACED_TIME.sub("T", line)
        return line.strip(" \n") if header.delimiter == " " else line

    def rows(self, lines: Iterable[str], stop: int | None = None) -> Iterator[Row]:
        """Yield the rows of readings. With `stop`, end once so many lines have been read."""
        header, names, before = self._header, self._names, self._line
        reader = csv.reader(
            map(self._repaired, lines), delimiter=header.delimiter, skipinitialspace=True
        )
        while stop is None or reader.line_num < stop:
            try:
                cells = next(reader, None)
            except csv.Error as error:
                raise InputError(f"line {before + reader.line_num}: {error}") from None
            if cells is None:
                return
            line = self._line = before + reader.line_num
            text = "".join(cells).strip()
            if not text:
                if len(cells) > 1 or len(names) == 1:
                    self._empty_lines.append(line)
                continue
            if len(cells) != len(names) and text.startswith(("#", "```")):
                continue
            first = plain_name(cells[0])
            if first == names[0] and list(map(plain_name, cells)) == names:
                continue
            if header.units and [cell.strip() for cell in cells] in header.units:
                continue
            if first.rstrip(":") in _SUMMARY_LABELS:
                raise InputError(f"line {line}: a summary row; remove it")
            cells = cells[header.row_names :]
            if len(cells) <= self._last_column or "".join(cells[len(names) :]).strip():
                too_many = len(cells) > len(names) and header.delimiter == ","
                hint = "; with decimal commas, separate the cells by semicolons" if too_many else ""
                raise InputError(
                    f"line {line}: {len(cells)} cells under {len(names)} columns{hint}"
                )
            yield from self._empty_rows()
            yield line, cells

    def _empty_rows(self) -> list[Row]:
        """Return the empty rows since the last row of readings, now that another one follows."""
        lines, self._empty_lines = self._empty_lines, []
        if not self._keep_empty:
            self.skipped += lines
            return []
        return [(line, []) for line in lines]

    def as_csv(self, rows: Iterable[Row]) -> tuple[bytes, Integer]:
        """Write rows with one cell for each title. Return them in UTF-8, and their line numbers."""
        text, width, lines = io.StringIO(), len(self._names), []
        writer = csv.writer(
            text, delimiter=self._header.delimiter, quoting=csv.QUOTE_ALL, lineterminator="\n"
        )
        for line, cells in rows:
            writer.writerow(cells if len(cells) == width else (cells + [""] * width)[:width])
            lines.append(line)
        return text.getvalue().replace("\0", "?").encode(), np.array(lines, np.int64)

    def read_all(self, first_lines: list[str], text: IO[str]) -> tuple[bytes, Integer]:
        """Check all rows of a file. Return them as CSV in UTF-8, and their line numbers.

        `first_lines` were already read from `text`. Most blocks of lines pass one regular
        expression as they are, which is several times faster than checking each row.
        """
        regular, rest, parts = self._regular_lines(), lines_of(text), []
        block = "".join(first_lines)
        while block := block + text.read(_BLOCK_CHARACTERS) + next(rest, ""):
            if regular.fullmatch(block):
                count = block.count("\n")
                parts.append(self.as_csv(self._empty_rows()))
                parts.append((block.encode(), self._line + 1 + np.arange(count)))
                self._line += count
            else:
                # A quoted cell may continue past the end of the block.
                lines = list(lines_of(io.StringIO(block)))
                parts.append(self.as_csv(self.rows(itertools.chain(lines, rest), len(lines))))
            block = ""
        data = b"".join(part for part, _ in parts)
        return data, np.concatenate([np.zeros(0, np.int64), *(lines for _, lines in parts)])
