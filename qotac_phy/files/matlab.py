"""Read the numeric variables of a MATLAB file of any version."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..dsp import Numbers
from ..errors import InputError
from .text import StrPath


@dataclass(frozen=True)
class Variable:
    """A numeric array, with its axes in MATLAB's order.

    Files of version 7.3 are HDF5, and store the axes in reverse order.
    """

    stored: Any
    reverse: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape[:: -1 if self.reverse else 1]

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_complex(self) -> bool:
        return self.stored.dtype.kind == "c" or bool(self.stored.dtype.names)

    def read(self, *slices: slice) -> Numbers:
        index = (*slices, *[slice(None)] * (len(self.shape) - len(slices)))
        array = self.stored[index[::-1]].T if self.reverse else self.stored[index]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _is_numeric(item: Any) -> bool:
    dtype = getattr(item, "dtype", np.dtype(object))
    text = getattr(item, "attrs", {}).get("MATLAB_class") == b"char"
    return (dtype.kind in "iufc" or dtype.names == ("real", "imag")) and item.ndim and not text


@contextmanager
def variables(path: StrPath) -> Iterator[dict[str, Variable]]:
    """Open a MATLAB file, and give its numeric variables by name.

    Call it inside `reading`, which adds the file's name to any error.
    """
    import h5py
    import scipy.io

    with Path(path).open("rb") as stream:
        try:
            new = h5py.is_hdf5(path)
            content = h5py.File(stream) if new else scipy.io.loadmat(stream)
        except Exception as error:  # a damaged header fails in many ways
            raise InputError(f"is not a complete MATLAB file: {error!s:.80}") from None
        yield {name: Variable(item, new) for name, item in content.items() if _is_numeric(item)}
