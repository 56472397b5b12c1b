"""Score the output columns of any scheme against the right output."""

from collections.abc import Mapping

import numpy as np

from ..dsp import Boolean, Numbers, Real
from ..profile import Profile
from ..results import flat_columns
from ..schemes import inputs_of, layout_of
from ..schemes.calls import checked_expected, mistake

Columns = Mapping[str, Numbers]
# The functions that decide between whole numbers, so that an error rate describes them well.
_DECISIONS = ("majority", "count_above")


def expected_output(profile: Profile, readings: Real, active: Boolean) -> dict[str, Numbers]:
    """Return what the scheme's `expected` gives for the readings `[device, column, row]`."""
    return checked_expected(layout_of(profile).scheme, inputs_of(profile).named(readings), active)


def decision_streams(profile: Profile) -> list[str]:
    """Return the names of the streams whose results are decisions, such as a majority."""
    return [name for name, x in zip("fg", profile.streams, strict=False) if x.name in _DECISIONS]


def _is_whole(values: Numbers) -> Boolean:
    return np.all(values == np.rint(values), axis=1)


class OutputScore:
    """Compares a scheme's output with the expected output, one burst after another.

    The NMSE of a column is its mean squared error, divided by the variance of its expected
    values in all bursts. If those values are constant, their square takes the place of the
    variance, or 1 if they are zero. The error rate is the fraction of rows that are not exactly
    right. It exists only for a column whose values are all whole numbers.

    A burst that was lost counts as an NMSE of 1 and as an error rate of 1.
    """

    def __init__(self, profile: Profile) -> None:
        self._scheme = layout_of(profile).scheme
        #: The names of the scored columns, as a results file has them.
        self.columns: list[str] = []
        self._rows = 0
        self._first = self._sum = self._sum_of_squares = np.zeros(0)
        self._whole = np.zeros(0, bool)

    def _received(self, expected: Columns, output: Columns) -> Numbers:
        for name, right in expected.items():
            if name not in output:
                what = f"returned the column {name}, which receive does not return"
                raise mistake(self._scheme, "expected", what)
            if output[name].shape != right.shape:
                what = f"for the column {name}, but receive returned {output[name].shape}"
                raise mistake(self._scheme, "expected", f"returned the shape {right.shape} {what}")
        return np.array(list(flat_columns({x: output[x] for x in expected}).values()), float)

    def add(self, expected: Columns, output: Columns | None) -> Real:
        """Take one burst, and return its mean squared error and its error rate, `[2, column]`.

        `output` is None for a burst that was lost. Pass the results to `scores` at the end.
        """
        named = flat_columns(expected)
        if not named:
            return np.zeros((2, 0))
        right = np.array(list(named.values()), float)
        if not self._rows:
            self.columns, self._first, self._whole = list(named), right[:, 0], _is_whole(right)
            self._sum = self._sum_of_squares = np.zeros(len(named))
        if list(named) != self.columns:
            raise mistake(self._scheme, "expected", "must return the same columns in every call")
        # The moments are taken about the first row, so that a large mean costs no precision.
        centred = right - self._first[:, None]
        self._rows += right.shape[1]
        self._sum = self._sum + centred.sum(axis=1)
        self._sum_of_squares = self._sum_of_squares + np.vecdot(centred, centred)
        self._whole &= _is_whole(right)
        if output is None:
            return np.full((2, len(named)), np.nan)
        received = self._received(expected, output)
        self._whole &= _is_whole(received)
        return np.array([np.mean((received - right) ** 2, axis=1), np.mean(received != right, 1)])

    def scores(self, errors: Real) -> tuple[Real, Real]:
        """Turn results `[..., 2, column]` of `add` into the NMSE and the error rate.

        Both are `[..., column]`. The error rate is NaN for a column that has none.
        """
        rows = max(self._rows, 1)
        variance = self._sum_of_squares / rows - (self._sum / rows) ** 2
        variance = np.where(variance > 0, variance, np.where(self._first != 0, self._first**2, 1))
        squared, wrong = np.moveaxis(errors, -2, 0)
        lost = np.isnan(squared)
        error_rate = np.where(self._whole, np.where(lost, 1, wrong), np.nan)
        return np.where(lost, 1, squared / variance), error_rate
