"""Convert columns of text to numbers, with a decimal comma or point and grouped thousands."""

import itertools
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp import Integer, Real
from ...errors import RowError

#: The words with which loggers and spreadsheets mark a missing reading.
MISSING_WORDS = frozenset(
    {"", "-", "--", "---", "?", "na", "n/a", "n.a.", "<na>", "null", "none", "nil", "missing"}
    | {"unavailable", "unknown", "undefined", "#n/a", "#div/0!", "#value!", "#num!", "#null!"}
)
HOLD_ADVICE = "--missing hold repeats the last reading"

_NUMBER = re.compile(
    r"[-+]?(?=[.,]?\d)(\d{1,3}([,. ']\d{3})+|\d*)([.,]\d*)?(e[-+]?\d+)?", re.IGNORECASE
)
_TYPOGRAPHIC = str.maketrans("\u2212\u2013", "--", "\u200b\ufeff")
_SPACE_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_OTHER_MARK = {".": ",", ",": "."}
#: For each mark, the numbers whose thousands could be grouped by that mark.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in _OTHER_MARK.items()
}


def _tidy(cell: str) -> str:
    """Remove padding, typographic signs, and spaces between thousands."""
    cell = cell.strip()
    if cell.isascii() and " " not in cell and "'" not in cell:
        return cell
    return _SPACE_BETWEEN_THOUSANDS.sub("", cell.translate(_TYPOGRAPHIC).strip().lstrip("'"))


def is_number(cell: str) -> bool:
    """Return True if the cell is a finite number with either decimal mark."""
    return bool(_NUMBER.fullmatch(_tidy(cell)))


def _to_number(cell: str, decimal: str) -> float:
    """Convert one tidied cell. Raise ValueError if it is no number with this decimal mark."""
    grouping = _OTHER_MARK[decimal]
    if "_" in cell or (grouping in cell and not _GROUPED[grouping].fullmatch(cell)):
        raise ValueError(cell)
    return float(cell.replace(grouping, "").replace(",", "."))


def _decimal_mark(cells: Iterable[str], delimiter: str) -> tuple[str | None, str]:
    """Infer the decimal mark. If it is ambiguous, return None and an ambiguous cell.

    The first cell that can be read in only one way decides. A cell such as 1,234 does not. If no
    cell decides, a file with semicolons is expected to use a decimal comma, and any other a point.
    """
    ambiguous: dict[str, str] = {}
    has_integers = False
    for original in cells:
        cell = _tidy(original)
        marks = [c for c in cell if c in ".,"]
        has_integers |= not marks
        if len(marks) > 1:
            return marks[-1] if marks[0] != marks[-1] else _OTHER_MARK[marks[0]], ""
        if marks and not _GROUPED[marks[0]].fullmatch(cell):
            return marks[0], ""
        if marks:
            ambiguous.setdefault(marks[0], original)
    usual = "," if delimiter == ";" else "."
    if set(ambiguous) <= {usual}:
        return usual, ""
    if set(ambiguous) == {"."} and not has_integers:
        return ".", ""
    return None, ambiguous[_OTHER_MARK[usual]]


class NumberParser:
    """Converts columns to numbers. A `RowError` has the title of the column as its `stream`."""

    def __init__(
        self, decimal: str | None, delimiter: str, may_miss: bool, fault_codes: Sequence[str]
    ) -> None:
        """Missing readings become NaN if `may_miss` is True, and are refused otherwise.

        `fault_codes` are further words and numbers that mean a missing reading.
        """
        self._decimal, self._delimiter, self._may_miss = decimal, delimiter, may_miss
        self._words = MISSING_WORDS | {_tidy(code).lower() for code in fault_codes}
        # On the command line, the code -99,9 would be split into the two codes -99 and 9.
        self._split_codes = {f"{a},{b}" for a, b in itertools.pairwise(fault_codes)}
        self._codes = []
        for code in fault_codes:
            with suppress(ValueError):
                self._codes.append(float(_tidy(code).replace(",", ".")))

    def parse(self, columns: Sequence[NDArray[Any]], titles: Sequence[str]) -> Real:
        """Return the columns as `[column, row]`. They share one decimal mark."""
        distinct = {i: _factorize(x) for i, x in enumerate(columns) if x.dtype == object}
        decimal = self._decimal or self._infer_decimal(distinct)
        values = np.empty((len(columns), len(columns[0])))
        for i, (column, title) in enumerate(zip(columns, titles, strict=True)):
            values[i] = self._convert(*distinct[i], decimal, title) if i in distinct else column
            # A fault code such as -99.9 is rounded if the column has only 32 bits.
            for code in self._codes:
                same = values[i] == code
                if column.dtype == np.float32:
                    same = column == np.float32(code)
                if same.any() and not self._may_miss:
                    cause = f"= {code:g} marks a missing reading; {HOLD_ADVICE}"
                    raise RowError(int(np.argmax(same)), cause, title)
                values[i, same] = np.nan
        return values

    def _infer_decimal(self, distinct: dict[int, tuple[Integer, NDArray[Any]]]) -> str:
        def numeric_cells() -> Iterator[str]:
            for _, cells in distinct.values():
                text = "".join(cells)
                # Of a column without any mark, one number tells as much as all of them.
                found = (cell for cell in cells if _tidy(cell).lower() not in self._words)
                yield from found if "." in text or "," in text else itertools.islice(found, 1)

        decimal, cell = _decimal_mark(numeric_cells(), self._delimiter)
        if decimal is None:
            rows = [np.flatnonzero(cells[index] == cell) for index, cells in distinct.values()]
            raise RowError(
                int(np.concatenate(rows).min()),
                f"{cell.strip()!r:.40} may hold a decimal mark or a thousands mark; "
                "give --decimal , or --decimal .",
            )
        return decimal

    def _convert(self, index: Integer, cells: NDArray[Any], decimal: str, title: str) -> Real:
        """Convert a column that is given as its distinct `cells` and each row's `index`."""
        text = "".join(cells)
        if not any(c in text for c in ("_", ",", _OTHER_MARK[decimal])):
            with suppress(ValueError):
                return cells.astype(float)[index]
        values = np.full(len(cells), np.nan)
        for i, cell in enumerate(map(_tidy, cells)):
            if cell in self._split_codes and is_number(cell):
                cause = f"= {cell}: in --missing-values, write this number with a decimal point"
                raise RowError(int(np.argmax(index == i)), cause, title)
            try:
                values[i] = _to_number(cell, decimal)
            except ValueError:
                if not (self._may_miss and cell.lower() in self._words):
                    row = int(np.argmax(index == i))
                    raise RowError(row, self._cause(cell, decimal), title) from None
        return values[index]

    def _cause(self, cell: str, decimal: str) -> str:
        if cell.lower() in self._words:
            state = f"= {cell!r:.40} marks a missing reading" if cell else "is empty"
            return f"{state}; {HOLD_ADVICE}"
        if any(map(str.isdigit, cell)):
            return f"= {cell!r:.40} is not a number with {decimal!r} as its decimal mark"
        return (
            f"= {cell!r:.40} is not a number. If it marks a missing reading, give "
            f"--missing-values={shlex.quote(cell[:100])} --missing hold"
        )


def _factorize(column: NDArray[Any]) -> tuple[Integer, NDArray[Any]]:
    """Return each row's index among the distinct cells, so that each is converted only once."""
    import pandas as pd

    return pd.factorize(column)
