"""Results as CSV, JSON lines or a structured `.npy` array, written as they come."""

import sys
from pathlib import Path
from typing import IO, Self

import msgspec
import numpy as np
import orjson

from ..dsp import Array
from ..errors import require
from ..results import Results
from .text import StrPath

STDOUT = "-"
_FORMATS = {".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl", ".npy": "npy"}
_NOT_TEXT = (".npz", ".mat", ".xlsx", ".xls", ".parquet", ".h5", ".sigmf-meta", ".sigmf-data")


def results_format(path: StrPath) -> str:
    """The format that a file's name asks for."""
    suffix = Path(path).suffix.lower()
    require(suffix not in _NOT_TEXT, f"{path}: results are written as .csv, .jsonl or .npy")
    return _FORMATS.get(suffix, "csv")


def _significant(x: Array, digits: int = 4) -> Array:
    scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.maximum(x, 1e-300))), -300, 300)
    return np.rint(x * scale) / scale


class ResultsWriter:
    """Creates its file with the first rows. After each `write` the file is whole."""

    def __init__(self, path: StrPath, kind: str) -> None:
        self._path, self._kind = path, kind
        self._file: IO[bytes] | None = None
        self._rows = 0

    def write(self, results: Results) -> None:
        if not len(results):
            return
        if self._file is None:
            to_stdout = str(self._path) == STDOUT
            self._file = sys.stdout.buffer if to_stdout else Path(self._path).open("wb")  # noqa: SIM115
        if self._kind == "npy":
            self._write_npy(self._file, results.to_array())
        else:
            self._file.write(self._text(results.columns()))
        self._rows += len(results)
        self._file.flush()

    def _text(self, columns: dict[str, Array]) -> bytes:
        columns = {name: _significant(x) if "_std" in name else x for name, x in columns.items()}
        if self._kind == "jsonl":
            row = msgspec.defstruct("Row", list(columns), gc=False)
            return msgspec.json.Encoder().encode_lines(
                list(map(row, *(x.tolist() for x in columns.values())))
            )
        # At 2 MS/s a row has 1.4 µs in all, and only a formatter of whole arrays keeps up. Its
        # output, [[0.0,1.5,0.0],[1.0,2.5,0.0]], is nearly CSV. The last column is a whole number.
        table = orjson.dumps(
            np.stack(list(columns.values()), axis=1, dtype=float), option=orjson.OPT_SERIALIZE_NUMPY
        )
        header = b"" if self._rows else ",".join(columns).encode() + b"\n"
        return header + table[2:-4].replace(b".0],[", b"\n").replace(b".0,", b",") + b"\n"

    def _write_npy(self, file: IO[bytes], array: Array) -> None:
        # NumPy pads the header so that the row count can grow in place.
        header = np.lib.format.header_data_from_array_1_0(array)
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, header | {"shape": (self._rows + len(array),)})
        file.seek(0, 2)
        file.write(array.tobytes())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file is not None and str(self._path) != STDOUT:
            self._file.close()
