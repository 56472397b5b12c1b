"""One file of readings as numbers, with NaN where one is missing, and not yet checked."""

import itertools
import logging
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from warnings import catch_warnings

import numpy as np

from ...dsp import Integer, Real
from ...errors import InputError, RowError, require
from ...times import NUMBER, Times, parse_times
from .. import kinds
from ..arrays import map_npy
from ..text import STDIN, StrPath, as_text, shown
from .columns import Header, Row, Wanted, choose, find_header, lines_of, plain_name
from .numbers import decimal_mark, tidy, to_number
from .workbook import workbook_text

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"[-+]?(\d{1,3}([, ']\d{3})+|\d*)([.,]\d*)?(e[-+]?\d+)?", re.IGNORECASE)
_MISSING = {"", "-", "--", "---", "?", "na", "n/a", "n.a.", "null", "none", "#n/a", "#div/0!"}


@dataclass(frozen=True)
class Sheet:
    #: `[column, row]`, and the columns' names in the file.
    values: Real
    titles: list[str]
    #: `[row]`: each one's line, or 0 where there is none.
    lines: Integer
    times: Times | None = None


def _numbers(cells: list[str], decimal: str, may_miss: bool) -> Real:
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = to_number(cell, decimal)
        except ValueError:
            if not (may_miss and cell.lower() in _MISSING):
                cause = f"= {cell!r:.40} is not a number with {decimal!r} as its decimal mark"
                hint = "; --missing hold repeats the last reading" * (cell.lower() in _MISSING)
                raise RowError(row, (cause if cell else "is empty") + hint) from None
            values[row] = np.nan
    return values


@dataclass(frozen=True)
class SheetReader:
    wanted: Wanted
    decimal: str | None
    date_order: str | None
    may_miss: bool

    def _times(self, cells: list[str], lines: Integer, delimiter: str) -> Times:
        if not _NUMBER.fullmatch(cells[0]):
            return parse_times(cells, self.date_order)
        cells = list(map(tidy, cells))
        decimal = self.decimal or decimal_mark(zip(lines.tolist(), cells, strict=True), delimiter)
        seconds = _numbers(cells, decimal, False)
        for row in np.flatnonzero(~np.isfinite(seconds))[:1]:
            raise InputError(f"line {lines[row]}: the time is not a finite number")
        return Times(seconds, NUMBER)

    def _sheet(self, rows: list[Row], header: Header) -> Sheet:
        first, lines = len(self.wanted.times), np.array([line for line, _ in rows])
        columns = [[tidy(cells[i]) for _, cells in rows] for i in range(first, len(header.columns))]
        numeric = (
            (line, cell)
            for line, *cells in zip(lines.tolist(), *columns, strict=True)
            for cell in cells
            if cell.lower() not in _MISSING
        )
        decimal = self.decimal or decimal_mark(numeric, header.delimiter)
        titles, values, times = [header.title(i) for i in range(len(header.columns))], [], None
        try:
            title = titles[0]
            if first:
                stamps = [" ".join(cells[:first]).strip().lstrip("'") for _, cells in rows]
                times = self._times(stamps, lines, header.delimiter)
            for title, column in zip(titles[first:], columns, strict=True):  # noqa: B007
                values.append(_numbers(column, decimal, self.may_miss))
        except RowError as error:
            raise InputError(f"line {lines[error.row]}: {title} {error.cause}") from None
        return Sheet(np.array(values), titles[first:], lines, times)

    def _filled(self, rows: Iterator[Row], header: Header, name: str) -> Iterator[Row]:
        """Rows of empty cells between others are missing readings, or else skipped."""
        waiting, skipped = [], []
        for line, cells in rows:
            if not cells:
                waiting.append(line)
                continue
            if self.may_miss and not self.wanted.times:
                yield from ((empty, [""] * len(header.columns)) for empty in waiting)
            elif not self.wanted.times:
                skipped += waiting
            waiting = []
            yield line, cells
        if skipped:
            log.warning(
                "%s: skipped %d row(s) of empty cells, first at line %d, so later rows move up. "
                "If readings are missing there, give --missing hold or --time",
                name,
                len(skipped),
                skipped[0],
            )

    def _npy(self, path: StrPath) -> Sheet:
        array, wanted, first = map_npy(path), self.wanted, len(self.wanted.times)
        if titles := list(array.dtype.names or ()):
            columns = [array[title] for title in titles]
        else:
            array = array[:, None] if array.ndim == 1 else array
            named = wanted.times or any(name.isdecimal() for name in wanted.values or ())
            upright = array.ndim == 2 and (named or wanted.needed <= array.shape[1] <= wanted.most)
            shapes = upright or (array.ndim == 2 and len(array) == wanted.most)
            require(
                shapes,
                f"must have {wanted.most} column(s), not the shape {array.shape}",
            )
            columns = list(array.T if upright else array)
            titles = (
                [f"column {n + 1}" for n in range(len(columns))]
                if named
                else ["f", "g"][: len(columns)]
            )
            wanted = wanted if named else Wanted((), None, wanted.needed, wanted.most)
        chosen = choose(list(map(plain_name, titles)), wanted, loosely=True)
        if chosen is None:
            raise InputError(f"has no fields named {[*wanted.times, *(wanted.values or 'fg')]}")
        values = np.array([columns[i] for i in chosen[first:]])
        require(
            values.dtype.kind in "biuf" and values.ndim == 2,
            f"must hold real numbers, not {values.dtype}",
        )
        require(values.size, "has no readings")
        stamps = [
            " ".join(map(str, x)) for x in zip(*(columns[i] for i in chosen[:first]), strict=True)
        ]
        times = self._times(stamps, np.arange(len(stamps)), ",") if first else None
        return Sheet(
            values.astype(float),
            [titles[i] for i in chosen[first:]],
            np.zeros(values.shape[1], int),
            times,
        )

    def _plain(self, path: StrPath) -> Sheet | None:
        """If a header is followed by numbers alone, NumPy reads them much faster."""
        with (
            as_text(Path(path).open("rb")) as text,
            suppress(ValueError),
            catch_warnings(action="ignore"),
        ):
            header, _ = find_header(itertools.islice(lines_of(text), 1), self.wanted, pipe=False)
            simple = header.delimiter in ",\t" and not (
                header.titles[-1].isdecimal() or header.is_data or self.wanted.times
            )
            if simple and self.decimal != ",":
                table = np.loadtxt(text, delimiter=header.delimiter, comments=None, ndmin=2)
                lines = Path(path).read_bytes().rstrip().count(b"\n")
                if table.size and table.shape == (lines, len(header.titles)):
                    titles = [header.title(i) for i in range(len(header.columns))]
                    return Sheet(table.T[header.columns], titles, np.arange(len(table)) + 2)
        return None

    def _text(self, text: IO[str], name: str, pipe: bool, step: int | None) -> Iterator[Sheet]:
        with text:
            header, rows = find_header(lines_of(text), self.wanted, pipe and bool(step))
            if not header.is_data and all(map(str.isdecimal, filter(None, header.titles))):
                log.warning(
                    "%s: its first line holds only numbers, and is taken as the header", name
                )
            rows, found = self._filled(rows, header, name), False
            while batch := list(itertools.islice(rows, step)):
                found = True
                yield self._sheet(batch, header)
        require(found, "has no readings under its header")

    def sheets(self, path: StrPath, step: int) -> Iterator[Sheet]:
        """A file's at once. Standard input's come `step` rows at a time, unless they have times."""
        if str(path) == STDIN:
            piece = None if self.wanted.times else step
            yield from self._text(as_text(sys.stdin.buffer), shown(path), True, piece)
            return
        kind, regular = None, Path(path).is_file()
        if regular:
            with Path(path).open("rb") as stream:
                kind = kinds.kind_of(stream.read(kinds.HEAD_BYTES))
        if Path(path).suffix.lower() == ".npy" or kind == kinds.NPY:
            yield self._npy(path)
        elif kind == kinds.WORKBOOK or (
            kind and Path(path).suffix.lower() == ".xlsx" and "zip" in kind
        ):
            yield from self._text(workbook_text(path), str(path), False, None)
        else:
            require(kind in (None, kinds.TEXT), f"is {kind}; readings are CSV, .xlsx or .npy")
            if regular and (plain := self._plain(path)):
                yield plain
                return
            with Path(path).open("rb") as stream:
                yield from self._text(as_text(stream), str(path), False, None)
