"""Format the rows of results as CSV, fast enough for a live receiver.

A result is written with all the digits that are needed to read the same double back. A standard
error is rounded to four digits. The ends of an interval are rounded outwards, so that the interval
in the file still holds the truth.
"""

import re
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import orjson

from ..dsp import Integer, Numbers, Real
from ..kernels.csv_text import lines_of, round_ends, round_errors

_ROUNDED = re.compile(r"[fg]_(std|low|high)(_\d+)?")
_COUNTERS = ("index", "burst", "devices", "flagged")
_TENS = np.array([float(f"1e{power}") for power in range(-200, 201)])


@lru_cache(maxsize=4096)
def _kind(name: str) -> str | None:
    """Return "std", "low" or "high" for a column that is rounded, and None for any other."""
    match = _ROUNDED.fullmatch(name)
    return match[1] if match else None


def _four_digits(errors: Real) -> Real:
    """Round standard errors of any size to four significant digits."""
    with np.errstate(invalid="ignore"):
        powers = np.floor(np.log10(errors + 1e-190)).astype(np.intp)
    scale = _TENS.take(203 - powers, mode="clip")
    return np.rint(errors * scale) / scale


def _as_text(column: Numbers) -> bytes:
    """Return the column's fields with all their digits, each followed by a comma."""
    if column.dtype.kind != "U":
        text = orjson.dumps(np.ascontiguousarray(column), option=orjson.OPT_SERIALIZE_NUMPY)
        if b"n" not in text:  # JSON has only "null" for NaN and for infinity.
            return text[1:-1] + b","
    # Times are the only text, and they need no quotes.
    return "".join(f"{field}," for field in column.tolist()).encode()


def _to_fixed_point(
    columns: Mapping[str, Numbers], name: str, digits: Integer, decimals: Integer
) -> bool:
    """Fill `digits` and `decimals` for a column, or return False if it needs `_as_text`."""
    column, kind = columns[name], _kind(name)
    if column.dtype.kind == "i" and name in _COUNTERS:
        digits[:] = column
        return True
    if kind is None or column.dtype.kind != "f":
        return False
    column = np.ascontiguousarray(column, float)
    if kind == "std":
        return round_errors(column, digits, decimals)
    opposite, sign = ("high", -1) if kind == "low" else ("low", 1)
    others = np.ascontiguousarray(columns.get(name.replace(kind, opposite), column), float)
    return round_ends(column, others, sign, digits, decimals)


def csv_lines(columns: Mapping[str, Numbers]) -> memoryview:
    """Return one line of CSV for each row of the columns, without a header."""
    rows = len(next(iter(columns.values())))
    digits = np.empty((len(columns), rows), np.int64)
    decimals = np.zeros((len(columns), rows), np.int8)
    texts = {
        i: _as_text(_four_digits(column) if _kind(name) == "std" else column)
        for i, (name, column) in enumerate(columns.items())
        if not _to_fixed_point(columns, name, digits[i], decimals[i])
    }
    return lines_of(digits, decimals, texts)
