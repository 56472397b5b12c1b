"""Find the header, the delimiter and the first row of readings in the first lines of a text."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from ...errors import InputError, require
from .columns import Selection, Wanted, plain_name, require_selection, select
from .numbers import MISSING_WORDS, is_number

#: The header must be among this many first lines.
HEAD_LINES = 100
#: The time stamp that Arduino's serial monitor puts before each line.
SERIAL_STAMP = re.compile(r"(\d\d:\d\d:\d\d(?:\.\d+)?) -> ?(.*)")
#: The label of a value for Arduino's serial plotter, as in `temp:20.5`.
SERIAL_LABEL = re.compile(r"([A-Za-z_]\w*):\s*")
#: A date and a time with a space between them.
SPACED_TIME = re.compile(r"(?<=\d[-/.]\d\d) +(?=\d\d?:\d\d)|(?<=\d[-/.]\d{4}) +(?=\d\d?:\d\d)")

_DELIMITERS = ",;\t| "
# A cell that begins like a number or a time.
_NUMERIC = re.compile(r"[-+\u2212]?[\d.,]*\d.*")
_TIME = re.compile(r"(?<![+\d-])\d\d?:\d\d|\d[-/.]\d+[-/.]\d")
_ERROR_WORD = re.compile(r"err|fail|fault|invalid|timeout|overflow|ovf|nan|inf", re.IGNORECASE)
_MAX_UNIT_LINES = 5


@dataclass(frozen=True, kw_only=True)
class TextHeader:
    """How the rows of a text file are laid out."""

    delimiter: str
    #: The titles as the file writes them, or made-up ones if `has_titles` is False.
    titles: list[str]
    has_titles: bool = True
    #: The index of the line that holds the titles, and of the first line that may hold readings.
    line: int
    first_row: int
    #: The cells of each line of units between the titles and the readings.
    units: list[list[str]] = field(default_factory=list)
    #: True if each row begins with a name that has no title, as R's `write.table` writes it.
    row_names: bool = False
    #: True if spaces separate the cells, but also the date from the time within one column.
    spaced_times: bool = False
    #: True if the lines were copied from Arduino's serial monitor.
    serial_monitor: bool = False


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, without quotes and padding."""
    line = line.strip(" \n") if delimiter == " " else line
    try:
        rows = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        return [cell.strip() for row in rows for cell in row]
    except csv.Error as error:
        raise InputError(f"is not a table: {error}") from None


def _is_filled(line: str) -> bool:
    return bool(line.strip(_DELIMITERS + "\n"))


def _is_value(cell: str) -> bool:
    """Return True if the cell is a number or a time, and so cannot be a unit."""
    return is_number(cell) or bool(_TIME.search(cell))


def _is_data(cells: list[str], below: list[list[str]], wanted: Wanted) -> bool:
    """Return True if a line holds readings and not titles.

    A cell of text does not make the line a header if it comes again in the rows below, as the
    name of a sensor does, or if it marks a missing reading.
    """
    words = [(i, cell) for i, cell in enumerate(cells) if cell and not _NUMERIC.fullmatch(cell)]
    if not words or not wanted.numbered:
        return any(cells) and not words
    return any(map(_is_value, cells)) and (
        any(_TIME.search(cells[int(name) - 1]) for name in wanted.times if int(name) <= len(cells))
        or all(
            cell.lower() in MISSING_WORDS | {"nan"}
            or any(row[i : i + 1] == [cell] and row != cells for row in below)
            for i, cell in words
        )
    )


def _header_at(line: int, lines: Sequence[str], wanted: Wanted, loosely: bool) -> TextHeader | None:
    """Return the header if `lines[0]` is one. The other lines follow it in the file.

    A loose match must be followed by readings, or a title above the table could pass for the
    header. So must a line of many words with spaces between them, which may be a sentence.
    """
    present = [d for d in "\t;|, " if d in lines[0].strip(" \n")] or ["\t"]
    for delimiter in present if loosely else _DELIMITERS:
        titles = split_line(lines[0].lstrip("# "), delimiter)
        below = [split_line(text, delimiter) for text in lines[1 : 2 + _MAX_UNIT_LINES]]
        if delimiter == " " and len(titles) > 3 + len(wanted.times):
            rows = (row for row in below if 0 <= len(row) - len(titles) <= 2)
            if not any(2 * sum(map(_is_value, row)) >= len(row) for row in rows):
                continue
        rest = [split_line(text, delimiter) for text in lines[1:]] if wanted.numbered else []
        is_data = loosely and _is_data(titles, rest, wanted)
        if is_data:
            titles = [f"column {n + 1}" for n in range(len(titles))]
        elif loosely and below:
            has_readings = len(below[0]) >= sum(map(bool, titles)) and any(
                map(_NUMERIC.fullmatch, below[0])
            )
            has_units = len(below[0]) == len(titles) > 1 and all(titles) and not wanted.numbered
            if not (has_readings or has_units):
                continue
        if select(titles, wanted, loosely):
            return TextHeader(
                delimiter=delimiter if len(titles) > 1 else "\t",
                titles=titles,
                has_titles=not is_data,
                line=line,
                first_row=line + (not is_data),
            )
    return None


def _serial_monitor(head: Sequence[str], wanted: Wanted) -> TextHeader | None:
    """Recognise lines such as `12:00:00.123 -> 20.00,45`. Start-up messages may come first."""
    previous = ""
    for n, line in enumerate(head):
        if (stamped := SERIAL_STAMP.fullmatch(line.strip())) is None:
            continue
        text = SERIAL_LABEL.sub("", stamped[2])
        delimiter = next((d for d in "\t;, " if d in text), "\t")
        cells = split_line(text, delimiter)
        if not cells or not all(is_number(x) or x.lower() in ("nan", "") for x in cells):
            previous = stamped[2]
            continue
        choices = [SERIAL_LABEL.findall(stamped[2]), split_line(previous, delimiter)]
        choices += [list(wanted.inputs), [f"column {i + 2}" for i in range(len(cells))]]
        tables = [["time", *titles] for titles in choices if len(titles) == len(cells)]
        titles = next((titles for titles in tables if select(titles, wanted)), tables[0])
        return TextHeader(
            delimiter=delimiter, titles=titles, line=n, first_row=n, serial_monitor=True
        )
    return None


def _bare_numbers(line: int, text: str, wanted: Wanted) -> TextHeader | None:
    """Recognise the first row of a pipe that sends only the inputs, without a header."""
    delimiter = next((d for d in ";\t, " if d in text.strip()), "\t")
    cells = split_line(text, delimiter)
    for names in (wanted.inputs, wanted.needed):
        if len(cells) == len(names) and all(cell[-1:].isdigit() for cell in cells):
            titles = [wanted.values[name] for name in names]
            return TextHeader(
                delimiter=delimiter, titles=titles, has_titles=False, line=line, first_row=line
            )
    return None


def _not_found(head: Sequence[str], wanted: Wanted) -> InputError:
    """Name the missing column if a line has some of the wanted ones, or else quote the start."""
    filled = [line for line in head if line.strip()]
    require(filled, "is empty")
    names = {plain_name(name) for name in wanted.names if not name.strip().isdecimal()}
    for line, delimiter in itertools.product(filled, _DELIMITERS[:-1]):
        titles = split_line(line.lstrip("# "), delimiter)
        if len(titles) > 1 and names & set(map(plain_name, titles)):
            require_selection(titles, wanted)
    return InputError(
        f"no header with the columns {' and '.join(map(repr, wanted.names)):.100}; the first line "
        f"is {filled[0].strip()!r:.60}. Name other columns with --columns"
    )


def _skip_units(
    header: TextHeader, head: Sequence[str], selection: Selection, fault_codes: Sequence[str]
) -> TextHeader:
    """Move the first row past the lines of units that data loggers write under the titles.

    Such a line has no number and no time. A row of missing readings has none either, so it is
    told apart by its words.
    """
    missing = MISSING_WORDS | {code.strip().lower() for code in fault_codes}
    units: list[list[str]] = []
    for n in range(header.first_row, len(head)):
        cells = split_line(head[n], header.delimiter)
        if any(map(_is_value, cells)):
            return replace(header, first_row=n, units=units) if units else header
        if head[n].count('"') % 2:  # a quoted cell that continues on the next line
            break
        if not any(cells) or cells[0].startswith("#") or cells == header.titles:
            continue
        values = [cells[i] for i in selection.values.values() if i < len(cells)]
        is_missing = all(x.lower() in missing or _ERROR_WORD.match(x) for x in values)
        if len(units) == _MAX_UNIT_LINES or (is_missing and not units and not selection.times):
            break
        units.append(cells)
    return header


def _with_extra_cell(header: TextHeader, head: Sequence[str]) -> TextHeader:
    """Recognise the two layouts in which every row has more cells than there are titles."""
    lines = [line for line in head[header.first_row :] if _is_filled(line) and line[0] != "#"]
    rows = [split_line(line, header.delimiter) for line in lines]
    if not rows or any(len(row) <= len(header.titles) or not row[-1] for row in rows):
        return header
    if header.delimiter == " " and all(map(SPACED_TIME.search, lines)):
        joined = [split_line(SPACED_TIME.sub("T", line), " ") for line in lines]
        if len(joined[0]) < len(rows[0]) and '"' not in lines[0].partition(" ")[2]:
            header, rows = replace(header, spaced_times=True), joined
    if any(len(row) != len(header.titles) + 1 for row in rows):
        return header
    # With commas, an extra cell may come from a decimal comma. R puts row names in quotes.
    quoted = all(line.startswith('"') and not line.rstrip().endswith('"') for line in lines)
    counted = [row[0] for row in rows] == [str(n + 1) for n in range(len(rows))]
    distinct = len({row[0] for row in rows}) == len(rows)
    is_r = (quoted and distinct) or (counted and header.delimiter != ",")
    return replace(header, row_names=is_r)


def find_header(head: Sequence[str], wanted: Wanted, fault_codes: Sequence[str]) -> TextHeader:
    """Find the header among a file's first lines. Whole titles are preferred to their starts."""
    if header := _serial_monitor(head, wanted):
        return header
    filled = [n for n, line in enumerate(head) if _is_filled(line)]
    lines = [head[n] for n in filled]
    # If columns are given by number, a row of readings could pass for a header with such titles.
    attempts = [(i, False) for i in range(len(filled))][: 1 if wanted.numbered else None]
    for i, loosely in attempts + [(i, True) for i in range(len(filled))]:
        if header := _header_at(filled[i], lines[i:], wanted, loosely):
            if not header.has_titles:
                return header
            selection = require_selection(header.titles, wanted)
            return _with_extra_cell(_skip_units(header, head, selection, fault_codes), head)
    raise _not_found(head, wanted)


def find_header_in_pipe(lines: Iterator[str], wanted: Wanted) -> tuple[TextHeader, list[str]]:
    """Find the header without waiting for any line after it. Also return the lines read."""
    head: list[str] = []
    for n, line in enumerate(itertools.islice(lines, HEAD_LINES)):
        head.append(line)
        if SERIAL_STAMP.match(line):
            header = _serial_monitor(head, wanted)
        elif line.strip():
            header = _header_at(n, [line], wanted, loosely=False)
            if header is None and (wanted.named or wanted.device):
                header = _header_at(n, [line], wanted, loosely=True)
            header = header or _bare_numbers(n, line, wanted)
        else:
            continue
        if header:
            return header, head
    raise _not_found(head, wanted)
