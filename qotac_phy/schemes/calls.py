"""Call the methods of a scheme, and check what they return.

Every mistake becomes an `InputError` that names the scheme and the method.
"""

import inspect
import re
import traceback
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..dsp import Boolean, Complex, Numbers, Real
from ..errors import InputError
from ..results import STANDARD_OUTPUTS, Results, flat_columns
from .received import Received

if TYPE_CHECKING:
    from .base import Scheme

#: A column's name must be usable in every format of a results file, including MATLAB's.
COLUMN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,49}")


def mistake(scheme: "Scheme", method: str, what: str) -> InputError:
    """Return the error for a method that did something wrong."""
    return InputError(f"scheme {scheme.name}: {method} {what}")


def call(scheme: "Scheme", method: str, *arguments: Any, **keywords: Any) -> Any:
    """Call a method. If it raises an exception, report that with the line in the scheme's file."""
    try:
        with np.errstate(all="ignore"):  # The check of the result reports NaN and infinity.
            return getattr(scheme, method)(*arguments, **keywords)
    except InputError as error:
        raise mistake(scheme, method, f"failed: {error}") from error
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [x for x in frames if x.filename == frames[0].filename]
        known = own and not isinstance(error, NotImplementedError)
        place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if known else ""
        raise mistake(
            scheme, method, f"raised {type(error).__name__}: {reason:.150}{place}"
        ) from error


def _finite_numbers(scheme: "Scheme", method: str, value: Any, where: str = "") -> Numbers:
    try:
        numbers = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "biufc":
        what = f"returned {type(value).__name__}{where}, which is not an array of numbers"
        raise mistake(scheme, method, what)
    if not np.isfinite(numbers).all():
        raise mistake(scheme, method, f"returned NaN or infinity{where}; all values must be finite")
    return numbers


def checked_transmit(
    scheme: "Scheme", readings: dict[str, Real], device: int, rng: np.random.Generator
) -> Complex:
    """Call `transmit`, and return its resource elements `[row, element]`."""
    shape = len(next(iter(readings.values()))), int(scheme.elements)
    elements = _finite_numbers(scheme, "transmit", call(scheme, "transmit", readings, device, rng))
    if elements.shape != shape:
        what = f"returned the shape {elements.shape}, but it must be [row, element] = {shape}"
        raise mistake(scheme, "transmit", what)
    return elements.astype(complex)


def _checked_columns(scheme: "Scheme", method: str, output: Any, rows: int) -> dict[str, Numbers]:
    if not isinstance(output, Mapping):
        what = f"returned {type(output).__name__}, but it must return a dict of columns"
        raise mistake(scheme, method, what)
    columns = {}
    for name, value in output.items():
        if not (isinstance(name, str) and COLUMN_NAME.fullmatch(name)):
            what = "a name has up to 50 letters, digits and underscores, and begins with a letter"
            raise mistake(scheme, method, f"returned the column {name!r:.60}, but {what}")
        if name in Results.__dataclass_fields__ and name not in STANDARD_OUTPUTS:
            raise mistake(scheme, method, f"returned the column {name}, which is a reserved name")
        column = _finite_numbers(scheme, method, value, f" for the column {name}")
        if column.ndim not in (1, 2) or len(column) != rows:
            what = f"for the column {name}, but it must be ({rows},) or ({rows}, n)"
            raise mistake(scheme, method, f"returned the shape {column.shape} {what}")
        if column.dtype.kind == "c":
            what = "return its real part, or its real and imaginary parts as two columns"
            raise mistake(scheme, method, f"returned complex numbers for the column {name}; {what}")
        whole = column.dtype.kind != "f" and name not in STANDARD_OUTPUTS
        columns[name] = column.astype(np.int64 if whole else float)
    in_files = Counter(key for name, x in columns.items() for key in flat_columns({name: x}))
    for name, count in in_files.items():
        if count > 1:
            raise mistake(scheme, method, f"returned two columns that are both written as {name}")
    return columns


def require_same_columns(
    scheme: "Scheme", first: Mapping[str, Numbers], later: Mapping[str, Numbers]
) -> None:
    """Refuse an output whose columns differ from earlier ones, because they share one table."""
    before, now = (
        {name: (x.dtype.kind, x.shape[1:]) for name, x in output.items()}
        for output in (first, later)
    )
    if changed := [name for name in before | now if before.get(name) != now.get(name)]:
        what = "it must always return the same columns, with the same types and widths"
        raise mistake(scheme, "receive", f"changed the column {changed[0]} between calls; {what}")


def checked_receive(scheme: "Scheme", pieces: Iterable[Received]) -> dict[str, Numbers]:
    """Call `receive` on each piece of a burst, and return the output columns of all its rows."""
    outputs: list[dict[str, Numbers]] = []
    for received in pieces:
        rows = len(received.row)
        outputs.append(_checked_columns(scheme, "receive", call(scheme, "receive", received), rows))
        if not outputs[-1]:
            raise mistake(scheme, "receive", "returned no columns")
        require_same_columns(scheme, outputs[0], outputs[-1])
    names = outputs[0] if outputs else ()
    return {name: np.concatenate([output[name] for output in outputs]) for name in names}


def checked_expected(
    scheme: "Scheme", readings: dict[str, Real], active: Boolean
) -> dict[str, Numbers]:
    """Call `expected` with the readings `{column: [device, row]}`, and return its columns."""
    rows = next(iter(readings.values())).shape[1]
    asks = "active" in inspect.signature(scheme.expected).parameters
    output = call(scheme, "expected", readings, **({"active": active.copy()} if asks else {}))
    return _checked_columns(scheme, "expected", output, rows)
