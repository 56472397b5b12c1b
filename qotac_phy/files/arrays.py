"""Read arrays from NumPy and MATLAB files."""

from pathlib import Path

import numpy as np

from ..dsp import Numbers
from ..errors import InputError, require
from .matlab import variables
from .text import StrPath, reading


def map_npy(path: StrPath) -> Numbers:
    """Map a `.npy` file into memory without reading it.

    Call it inside `reading`, which adds the file's name to any error.
    """
    require(Path(path).stat().st_size, "is empty")
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # a damaged header fails in many ways inside NumPy's parser
        raise InputError(f"is not a complete .npy array of numbers: {error!s:.80}") from None


def _mat_array(path: StrPath) -> Numbers:
    with variables(path) as found:
        require(
            "H" in found or len(found) == 1,
            f"holds {list(found)!s:.80}; name the channel matrices H",
        )
        return (found.get("H") or found.popitem()[1]).read()


def load_matrices(path: StrPath, draws_last: bool = False) -> Numbers:
    """Read measured channel matrices from a `.npy` or `.mat` file, as `[draw, antenna, device]`.

    `draws_last` means that the file holds `[antenna, device, draw]`, as is usual in MATLAB.
    """
    with reading(path):
        array = _mat_array(path) if Path(path).suffix.lower() == ".mat" else np.array(map_npy(path))
        require(
            array.ndim in (2, 3) and array.size and array.dtype.kind in "iufc",
            f"must hold numbers as [draw, antenna, device], not {array.dtype} {array.shape}",
        )
        if array.ndim == 2:
            return array[None]
        array = np.moveaxis(array, -1, 0) if draws_last else array
        require(
            array.shape[2] <= 4 * max(array.shape[:2]),
            f"{array.shape} looks like [antenna, device, draw]; give --draws-last",
        )
        return array
