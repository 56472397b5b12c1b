"""Write raw `complex64` samples to standard output, a named pipe or a `.cf32` file."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ...dsp import Complex
from ...errors import require
from ..output import check_outputs, replacing, writing
from ..text import StrPath

_STDOUT = "-"


def is_raw_target(path: StrPath) -> bool:
    """Return True if samples for this target are written without any metadata."""
    return str(path) == _STDOUT or Path(path).suffix.lower() == ".cf32" or Path(path).is_fifo()


@contextmanager
def raw_output(path: StrPath) -> Iterator[Callable[[Complex], None]]:
    """Yield a function that writes samples `[time]`, and passes them on to the reader at once."""
    with ExitStack() as stack:
        if str(path) == _STDOUT:
            require(not sys.stdout.isatty(), "raw samples are not text; pipe them into a program")
            stack.enter_context(writing("standard output"))
            stream = sys.stdout.buffer
        else:
            check_outputs([path])
            stream = stack.enter_context(stack.enter_context(replacing(path)).open("wb"))

        def write(samples: Complex) -> None:
            stream.write(np.asarray(samples, "<c8").tobytes())
            stream.flush()

        yield write
