"""An `.xlsx` workbook as tab-separated text, so that one reader serves both."""

import csv
import io
import logging
import zipfile
from datetime import date, time
from pathlib import Path
from typing import IO, Any
from warnings import catch_warnings

from ...errors import InputError, require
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


def _sheets(stream: IO[bytes]) -> dict[str, list[list[str]]]:
    import openpyxl

    with zipfile.ZipFile(stream) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require(size <= MAX_UNPACKED_BYTES, f"unpacks to over {MAX_UNPACKED_BYTES // 2**20} MB")
    sheets = {}
    for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly
        rows = [list(map(_text, row[:_MAX_COLUMNS])) for row in sheet.iter_rows(values_only=True)]
        if sheet.sheet_state == "visible" and any(map(any, rows)):
            sheets[sheet.title] = rows
    return sheets


def workbook_text(path: StrPath) -> IO[str]:
    """Its longest sheet, a line for each row. A formula gives the value that was saved with it."""
    with Path(path).open("rb") as stream, catch_warnings(action="ignore"):
        try:
            sheets = _sheets(stream)
        except InputError:
            raise
        except Exception as error:  # a damaged workbook fails in many ways
            raise InputError(
                f"not a whole .xlsx workbook ({error!s:.60}); save it as .xlsx or CSV"
            ) from None
    require(sheets, "is empty")
    name = max(sheets, key=lambda title: sum(map(any, sheets[title])))
    if len(sheets) > 1:
        log.warning("%s: has %d sheets; reading the longest, %r", path, len(sheets), name)
    width, text = max(map(len, sheets[name])), io.StringIO()
    rows = (row + [""] * (width - len(row)) for row in sheets[name])
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    text.seek(0)
    return text
