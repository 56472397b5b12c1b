"""Read the wanted columns of a CSV file, a workbook, a `.npy` array or a DataFrame as a `Table`."""

import io
import itertools
import logging
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Union

import numpy as np

from ...dsp import Integer
from ...errors import InputError, require
from .. import kinds
from ..arrays import map_npy
from ..text import STDIN, StrPath, as_text
from .columns import Selection, Wanted, require_selection
from .devices import may_name_sensors
from .reading_options import ReadingOptions, split_names
from .text_header import HEAD_LINES, TextHeader, find_header, find_header_in_pipe, split_line
from .text_rows import RowChecker, lines_of
from .workbook import workbook_text

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

Source = Union[StrPath, "pd.DataFrame", "pd.Series"]

#: The name by which `time` refers to the index of a DataFrame, whatever name the index has.
INDEX = "index"
_ZONE_LINE = re.compile(r"time[ _]?zone|utc[ _]offset|\btz\b", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Table:
    """The columns that were read from one source, before their text is converted."""

    #: The titles of all the source's columns.
    titles: list[str]
    #: The columns that were read, by index. Each holds `str` objects, numbers or pandas times.
    columns: dict[int, Any]
    #: The columns of each device that reads this table.
    selections: list[Selection]
    #: The number by which messages name each row, and whether it counts a "line" or a "row".
    lines: Integer
    line_word: str = "line"
    delimiter: str = ","
    #: Text from the header, other than the titles, which may name the zone of the times.
    zone_notes: list[str] = field(default_factory=list)


def is_frame(source: Source) -> bool:
    """Return True for a DataFrame or a Series, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.DataFrame | pandas.Series)


def has_time_index(source: Source) -> bool:
    return is_frame(source) and source.index.dtype.kind in "Mm"  # type: ignore[union-attr]


def is_workbook(source: Source) -> bool:
    kind = _kind(source)
    return kind == kinds.WORKBOOK or ("zip" in (kind or "") and _suffix(source) == ".xlsx")


def _suffix(source: Source) -> str:
    return Path(str(source)).suffix.lower()


def _kind(source: Source) -> str | None:
    if is_frame(source) or not Path(str(source)).is_file():
        return None
    with Path(str(source)).open("rb") as stream:
        return kinds.kind_of(stream.read(kinds.HEAD_BYTES))


def _columns_to_read(
    titles: list[str], selections: list[Selection], sample: Sequence[Sequence[str]]
) -> list[int]:
    """Return the wanted columns, and those others that may name the sensor of each row."""
    wanted = {column for selection in selections for column in selection.columns}
    return [
        i
        for i, title in enumerate(titles)
        if i in wanted or may_name_sensors(title, [row[i] for row in sample if i < len(row)])
    ]


def _array_table(titles: list[str], arrays: Sequence[Any], selections: list[Selection]) -> Table:
    """Build a table from columns that are in memory, as NumPy arrays or pandas Series."""
    require(len(arrays[0]), "has no readings")
    sample = list(zip(*(map(str, array[:HEAD_LINES]) for array in arrays), strict=True))
    columns, wanted = {}, {i for selection in selections for i in selection.columns}
    for i in _columns_to_read(titles, selections, sample):
        array, kind = arrays[i], arrays[i].dtype.kind
        if kind in "cV" or array.ndim != 1:
            require(i not in wanted, f"must hold real numbers, not {array.dtype}")
        elif kind in "mM":
            columns[i] = array
        elif isinstance(array.dtype, np.dtype) and kind in "biuf":
            columns[i] = np.asarray(array)
        elif kind in "biuf":
            columns[i] = array.to_numpy(float, na_value=np.nan)
        else:
            cells = array.astype(str) if kind == "S" else array
            if not isinstance(cells, np.ndarray):
                cells = cells.astype(object).where(cells.notna(), "")
            columns[i] = np.array(list(map(str, cells)), object)
    lines = np.arange(len(arrays[0]))
    return Table(
        titles=titles, columns=columns, selections=selections, lines=lines, line_word="row"
    )


def _frame_table(frame: Any, wanted: Sequence[Wanted]) -> Table:
    """Read a DataFrame or a Series. The levels of its index count as its last columns."""
    if frame.ndim == 1:
        frame = frame.to_frame(wanted[0].inputs[0] if frame.name is None else frame.name)
    titles = [" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in frame.columns]
    if list(frame.columns) == list(range(frame.shape[1])):  # pandas' default, which counts from 0
        titles = _default_titles(len(titles), wanted[0])
    arrays = [frame.iloc[:, i] for i in range(frame.shape[1])]
    for level, name in enumerate(frame.index.names):
        title = INDEX if name is None or (INDEX in wanted[0].names and level == 0) else str(name)
        if (name is not None or title in wanted[0].names) and title not in titles:
            titles.append(title)
            arrays.append(frame.index.get_level_values(level).to_series())
    require(arrays, "has no columns")
    arrays = [array.reset_index(drop=True) for array in arrays]
    return _array_table(titles, arrays, [require_selection(titles, own) for own in wanted])


def _default_titles(count: int, wanted: Wanted) -> list[str]:
    """Give titles to columns that have none. If they match the inputs, they are the inputs."""
    if not any(name.strip().isdecimal() for name in wanted.names):
        for names in (wanted.inputs, wanted.needed):
            if count == len(names):
                return [wanted.values[name] for name in names]
    return [f"column {n + 1}" for n in range(count)]


def _npy_table(path: StrPath, wanted: Sequence[Wanted]) -> Table:
    """Read an array with named fields, or one of the shape `[row, column]` or `[column, row]`."""
    array, first = map_npy(path), wanted[0]
    if titles := list(array.dtype.names or ()):
        require(array.ndim == 1, f"must be one-dimensional, not {array.shape}")
        arrays = [array[title] for title in titles]
    else:
        array = array[:, None] if array.ndim == 1 else array
        numbered = any(name.strip().isdecimal() for name in first.names)
        most = len(first.inputs)
        by_row = array.ndim == 2 and (numbered or array.shape[1] in (len(first.needed), most))
        require(
            array.size and (by_row or (array.ndim == 2 and len(array) == most)),
            f"must have {most} column(s), not the shape {array.shape}",
        )
        arrays = list(array.T if by_row else array)
        titles = _default_titles(len(arrays), first)
    return _array_table(titles, arrays, [require_selection(titles, own) for own in wanted])


def _read_csv(data: bytes, delimiter: str, indices: list[int], plain: bool) -> dict[int, Any]:
    """Read some columns of checked CSV text. If `plain` is True, they may all be plain numbers."""
    if plain:
        with suppress(ValueError):
            numbers = np.loadtxt(
                io.BytesIO(data),
                delimiter=delimiter,
                comments=None,
                quotechar='"',
                usecols=indices,
                ndmin=2,
                encoding="utf-8",
            )
            return dict(zip(indices, numbers.T, strict=True))

    import pandas as pd

    frame = pd.read_csv(
        io.BytesIO(data),
        sep=delimiter,
        header=None,
        usecols=indices,
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
    )
    return {i: frame[i].to_numpy() for i in indices}


def _warn_of_header(name: str, header: TextHeader, wanted: Wanted) -> None:
    if header.has_titles and all(map(str.isdecimal, filter(None, header.titles))):
        log.warning("%s: its first line holds only numbers, and is taken as the header", name)
    # Without times, a row that is skipped by mistake would move all later rows.
    if header.units and not wanted.times:
        units = ", ".join(header.units[0])
        log.warning("%s: skipped %r under the header, which looks like units", name, units[:60])


def _text_tables(
    text: IO[str], name: str, wanted: Sequence[Wanted], options: ReadingOptions, step: int | None
) -> Iterator[Table]:
    """Yield a text file as one table, or a pipe as one table for every `step` rows."""
    lines, first = lines_of(text), wanted[0]
    if step is None:
        head = list(itertools.islice(lines, HEAD_LINES))
        header = find_header(head, first, split_names(options.missing_values))
    else:
        header, head = find_header_in_pipe(lines, first)
    selections = [require_selection(header.titles, own) for own in wanted]
    _warn_of_header(name, header, first)
    body, by_line = head[header.first_row :], not first.times and first.device is None
    sample = [split_line(line, header.delimiter)[header.row_names :] for line in body]
    indices = _columns_to_read(header.titles, selections, sample)
    notes = [cells[i] for cells in header.units for i in selections[0].times if i < len(cells)]
    notes += [line for line in head[: header.line] if _ZONE_LINE.search(line)]

    last_column = max(max(selection.columns) for selection in selections)
    checker = RowChecker(header, last_column, keep_empty=options.holds and by_line)
    if step is None:
        pieces: Iterator[tuple[bytes, Integer]] = iter([checker.read_all(body, text)])
    else:
        rows = checker.rows(itertools.chain(body, lines))
        pieces = (checker.as_csv(itertools.islice(rows, step)) for _ in itertools.count())
    # With semicolons, 1.234 may mean 1234, so the text has to be examined.
    plain = by_line and (options.decimal or ("," if header.delimiter == ";" else ".")) == "."
    found = False
    for data, numbers in itertools.takewhile(lambda piece: len(piece[1]), pieces):
        found = True
        yield Table(
            titles=header.titles,
            columns=_read_csv(data, header.delimiter, indices, plain),
            selections=selections,
            lines=numbers,
            delimiter=header.delimiter,
            zone_notes=notes,
        )
    require(found, "has no readings under its header")
    if checker.skipped and by_line:
        log.warning(
            "%s: skipped %d row(s) of empty cells, first at line %d, so later rows move up. "
            "If readings are missing there, give --missing hold or --time",
            name,
            len(checker.skipped),
            checker.skipped[0],
        )


def piped_tables(wanted: Wanted, options: ReadingOptions, step: int) -> Iterator[Table]:
    """Yield a table for every `step` rows of standard input, as soon as they have arrived."""
    with as_text(sys.stdin.buffer) as text:
        yield from _text_tables(text, "standard input", [wanted], options, step)


def read_table(
    source: Source, name: str, wanted: Sequence[Wanted], options: ReadingOptions
) -> Table:
    """Read a whole source once for all the devices that share it. `name` is for messages."""

    def has_columns(text: IO[str]) -> bool:
        with suppress(InputError):
            head = list(itertools.islice(lines_of(text), HEAD_LINES))
            return find_header(head, wanted[0], ()).first_row < len(head)
        return False

    if is_frame(source):
        return _frame_table(source, wanted)
    path, kind = str(source), _kind(source)
    if _suffix(path) == ".npy" or kind == kinds.NPY:
        return _npy_table(path, wanted)
    with ExitStack() as stack:
        if is_workbook(path):
            text = workbook_text(path, options.sheet, has_columns)
        else:
            require(kind in (None, kinds.TEXT), f"is {kind}; readings are CSV, .xlsx or .npy")
            stream = (
                sys.stdin.buffer if path == STDIN else stack.enter_context(Path(path).open("rb"))
            )
            text = as_text(stream)
        (table,) = _text_tables(stack.enter_context(text), name, wanted, options, None)
    return table
