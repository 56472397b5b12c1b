"""Write results, burst by burst, as CSV, JSON lines, a structured `.npy` array or `.mat`."""

import io
import logging
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..errors import require
from ..results import Results
from .csv_rows import csv_lines
from .output import Scratch, append_whole, unused_name, writing
from .text import StrPath

log = logging.getLogger(__name__)

STDOUT = "-"
_FORMATS = {".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl", ".npy": "npy", ".mat": "mat"}
_NOT_TEXT = (".npz", ".xlsx", ".xls", ".parquet", ".h5", ".sigmf-meta", ".sigmf-data")


def results_format(path: StrPath) -> str:
    """Return the format that the file's suffix names. An unknown suffix means CSV."""
    suffix = Path(path).suffix.lower()
    require(suffix not in _NOT_TEXT, f"{path}: results are written as .csv, .jsonl, .npy or .mat")
    return _FORMATS.get(suffix, "csv")


@cache
def _row_type(names: tuple[str, ...]) -> type:
    return msgspec.defstruct("Row", names, gc=False)


def _json_lines(results: Results) -> bytes:
    columns = results.columns()
    row = _row_type(tuple(columns))
    return msgspec.json.Encoder().encode_lines(
        list(map(row, *(x.tolist() for x in columns.values())))
    )


def _save_mat(path: StrPath, rows: NDArray[np.void]) -> None:
    """Save each column as a MATLAB variable, of doubles or of characters."""
    import scipy.io

    require(len(rows) * 8 < 2**31, f"{len(rows)} rows are too many for a .mat file")
    with Path(path).open("wb") as stream:
        for name in rows.dtype.names or ():
            column = rows[name]
            column = np.array(column.tolist()) if column.dtype.kind == "U" else column.astype(float)
            scipy.io.savemat(stream, {name: column}, oned_as="column")


class ResultsWriter:
    """Writes rows to a file, which is created when the first rows arrive.

    The file can be read after each `write`, even if that has failed. Only a `.mat` file is written
    at the end.
    """

    def __init__(self, path: StrPath, kind: str) -> None:
        self._path, self._kind = path, kind
        self._file: IO[bytes] | None = None
        self._rows = 0
        # MATLAB stores column after column, so its file is made from a `.npy` one at the end.
        self._scratch = Scratch() if kind == "mat" else None
        self._rows_so_far = self._scratch and self._scratch.path

    def warm_up(self) -> None:
        """Compile or load the code that formats rows, so that a live run need not wait for it."""
        if self._kind == "csv" and str(self._path) != os.devnull:
            numbers = dict.fromkeys(("f", "f_std", "f_low", "f_high"), np.ones(1))
            csv_lines({"index": np.zeros(1, int)} | numbers)

    def write(self, results: Results) -> None:
        """Add one burst's rows."""
        if len(results) and str(self._path) != os.devnull:
            with writing("standard output" if str(self._path) == STDOUT else self._path):
                self._write(results)

    def _write(self, results: Results) -> None:
        if self._file is None:
            to_stdout = str(self._path) == STDOUT
            target = Path(self._rows_so_far or self._path)
            self._file = sys.stdout.buffer if to_stdout else target.open("wb", buffering=0)
            if self._kind == "csv":
                self._append(self._file, ",".join(results.columns()).encode() + b"\n")
        if self._kind in ("npy", "mat"):
            self._write_npy(self._file, results.to_array())
        elif self._kind == "csv":
            self._append(self._file, csv_lines(results.columns()))
        else:
            self._append(self._file, _json_lines(results))
        self._rows += len(results)

    def _append(self, file: IO[bytes], data: bytes | memoryview) -> None:
        if str(self._path) == STDOUT:
            file.write(data)
            file.flush()
        else:
            append_whole(file, data)

    def _write_npy(self, file: IO[bytes], array: NDArray[np.void]) -> None:
        """Append the rows, and then raise the row count, for which NumPy's header has room."""
        header, fields = io.BytesIO(), np.lib.format.header_data_from_array_1_0(array)
        np.lib.format.write_array_header_1_0(header, fields | {"shape": (self._rows + len(array),)})
        append_whole(file, (b"" if self._rows else header.getvalue()) + array.tobytes())
        file.seek(0)
        file.write(header.getvalue())
        file.seek(0, os.SEEK_END)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file is not None and str(self._path) != STDOUT:
            with writing(self._path):
                self._file.close()
                if self._rows_so_far and self._rows:
                    self._finish_mat(self._rows_so_far)

    def _finish_mat(self, rows: Path) -> None:
        """Write the `.mat` file. If that fails, remove it, and keep the rows as a `.npy` file."""
        try:
            _save_mat(self._path, np.load(rows, mmap_mode="r"))
        except OSError:
            with suppress(OSError):
                if Path(self._path).is_file():
                    Path(self._path).unlink()
                kept = rows.rename(unused_name(rows.parent.with_suffix(".npy"), "rows"))
                log.warning("the .mat file could not be written. Its rows are in %s", kept)
            raise
