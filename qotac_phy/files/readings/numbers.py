"""Numbers as spreadsheets write them: with a decimal comma or point, and grouped thousands."""

import re
from collections.abc import Iterable

from ...errors import InputError

_PLAIN = str.maketrans("\u2212\u2013", "--", "\u200b\ufeff")
_SPACED_GROUP = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (".,", ",.")
}
_OTHER = {".": ",", ",": "."}


def tidy(cell: str) -> str:
    """A cell without padding, typographic signs or spaces between thousands."""
    cell = cell.strip()
    if cell.isascii() and " " not in cell and "'" not in cell:
        return cell
    return _SPACED_GROUP.sub("", cell.translate(_PLAIN).strip().lstrip("'"))


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """The decimal mark of a file's (line, cell)s. `1,234` alone does not tell it."""
    doubtful: dict[str, tuple[int, str]] = {}
    whole_numbers = False
    for line, cell in cells:
        marks = [c for c in cell if c in ".,"]
        whole_numbers |= not marks
        if len(marks) > 1:
            return marks[-1] if marks[0] != marks[-1] else _OTHER[marks[0]]
        if marks and not _GROUPED[marks[0]].fullmatch(cell):
            return marks[0]
        if marks:
            doubtful.setdefault(marks[0], (line, cell))
    usual = "," if delimiter == ";" else "."
    if set(doubtful) <= {usual}:
        return usual
    if set(doubtful) == {"."} and not whole_numbers:
        return "."
    line, cell = doubtful[_OTHER[usual]]
    raise InputError(
        f"line {line}: {cell!r} may hold a decimal mark or a thousands mark; "
        "give --decimal , or --decimal ."
    )


def to_number(cell: str, decimal: str) -> float:
    """Raises ValueError where the cell is no number under this decimal mark."""
    grouping = _OTHER[decimal]
    if "_" in cell or (grouping in cell and not _GROUPED[grouping].fullmatch(cell)):
        raise ValueError(cell)
    return float(cell.replace(grouping, "").replace(",", "."))
