"""Convert a sheet of an `.xlsx` workbook to tab-separated text, so that one reader serves both."""

import csv
import io
import logging
import zipfile
from collections.abc import Callable
from datetime import date, time
from pathlib import Path
from typing import IO, Any
from warnings import catch_warnings

from ...errors import InputError, require
from ...settings import require_known
from ..text import StrPath

log = logging.getLogger(__name__)

MAX_UNPACKED_BYTES = 2**28
_MAX_COLUMNS = 256


def _text(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else " ".join(str(value).split())


def _read_sheets(stream: IO[bytes], name: str | None) -> dict[str, list[list[str]]]:
    """Return the rows of the named sheet, or else of every visible sheet that is not empty."""
    import openpyxl

    with zipfile.ZipFile(stream) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require(size <= MAX_UNPACKED_BYTES, f"unpacks to over {MAX_UNPACKED_BYTES // 2**20} MB")
    sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    if name is None:
        chosen = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    elif not (chosen := [x for x in sheets if x.title.strip().lower() == name.strip().lower()]):
        require_known(name, [sheet.title for sheet in sheets], "sheet")
    found = {}
    for sheet in chosen:
        sheet.reset_dimensions()  # some programs state them wrongly
        rows = [list(map(_text, row[:_MAX_COLUMNS])) for row in sheet.iter_rows(values_only=True)]
        if any(map(any, rows)):
            found[sheet.title] = rows
    return found


def _as_text(rows: list[list[str]]) -> IO[str]:
    width, text = max(map(len, rows)), io.StringIO()
    padded = (row + [""] * (width - len(row)) for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    text.seek(0)
    return text


def workbook_text(
    path: StrPath, sheet: str | None, has_columns: Callable[[IO[str]], bool]
) -> IO[str]:
    """Return one sheet as text, with one line for each row. A formula gives its saved value.

    Unless `sheet` names it, this is the sheet that has the wanted columns. If several have them,
    the longest is taken only if it is over twice as long as the others, which are then likely to
    be summaries of it.
    """
    with Path(path).open("rb") as stream, catch_warnings(action="ignore"):
        try:
            sheets = _read_sheets(stream, sheet)
        except InputError:
            raise
        except Exception as error:  # a damaged workbook fails in many ways
            raise InputError(
                f"not a whole .xlsx workbook ({error!s:.60}); save it as .xlsx or CSV"
            ) from None
    require(sheets, "is empty")
    lengths = {name: sum(map(any, rows)) for name, rows in sheets.items()}
    names = sorted(sheets, key=lambda name: -lengths[name])
    if len(names) > 1:
        names = [name for name in names if has_columns(_as_text(sheets[name]))] or names[:1]
        require(
            len(names) == 1 or lengths[names[0]] > 2 * lengths[names[1]],
            f"the sheets {names!s:.100} all have the wanted columns; choose one with --sheet NAME",
        )
        message = "%s: has %d sheets; reading %r. Choose another with --sheet NAME"
        level = logging.WARNING if len(names) > 1 else logging.INFO
        log.log(level, message, path, len(sheets), names[0])
    return _as_text(sheets[names[0]])
