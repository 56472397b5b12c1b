"""Exact results: whole numbers as digits, one to a cell, with a checksum that survives the sum.

A device sends the digits d_i of its reading, and then those of t = Σ w_i d_i mod P. All of that
is linear, so the rounded sums of all devices' digits obey the same equation, unless one is wrong.
For a maximum, a minimum or a median, the digits are a 1 in the reading's bin and 0 elsewhere.
"""

import itertools
import math

import numpy as np

from ..dsp import Boolean, Integer, Real
from ..profile import Stream

DEFAULT_BASE = 4
#: P, a prime. A wrong row passes with a chance of about 2³ / P at most.
MODULUS = 2**26 - 5
# The weights are its powers.
_GENERATOR = 41_475_556
# The least sure digits are also tried the other way, if that is at all likely.
_FLIPS = np.array(list(itertools.product((0, 1), repeat=3)))
_LEAST_LIKELY = math.log(1e-4)
# In a row that fails, any digit may be the wrong one, however sure it looks.
_LEAST_STD, _LEAST_VARIANCE = 0.25, 1 / 30


def _digit_sizes(values: int, base: int) -> list[int]:
    """How many values each digit takes, lowest first."""
    return [values] if values <= base else [base, *_digit_sizes(-(-values // base), base)]


def _steps(stream: Stream) -> tuple[int, int]:
    low, high = (round(end / (stream.resolution or 1)) for end in stream.range)
    return low, high


def _sizes(stream: Stream) -> tuple[list[int], list[int]]:
    """Of the reading's digits, and of the checksum's."""
    base, (low, high) = int(stream.base or DEFAULT_BASE), _steps(stream)
    own = [2] * stream.bins if stream.bins else _digit_sizes(high - low + 1, base)
    return own, _digit_sizes(MODULUS, base)


def elements_per_row(stream: Stream) -> int:
    """Of any stream: one, a histogram's bins, or the digits."""
    return sum(map(len, _sizes(stream))) if stream.exact else stream.bins or 1


class Digits:
    """An exact stream's mapping, in place of `Scaling`. Each digit goes out at unit variance."""

    def __init__(self, stream: Stream, devices: int) -> None:
        self.stream, self._base = stream, int(stream.base or DEFAULT_BASE)
        own, check = _sizes(stream)
        self._own, self._sizes = len(own), np.array(own + check)
        self._centres, self._spreads = (self._sizes - 1) / 2, np.sqrt((self._sizes**2 - 1) / 12)
        if stream.bins:
            self._centres[: stream.bins] = 1 / stream.bins
            self._spreads[: stream.bins] = math.sqrt(stream.bins - 1) / stream.bins
        self._check_places = self._base ** np.arange(len(check))
        weights = [pow(_GENERATOR, i + 1, MODULUS) for i in range(len(own))]
        self._weights = np.concatenate([weights, -self._check_places])
        self.centre, self.spread = np.zeros(devices), np.ones(devices)
        self.low = np.full(devices, -(self._centres / self._spreads).max())
        self.high = np.full(devices, ((self._sizes - 1 - self._centres) / self._spreads).max())

    def encode(self, readings: Real, device: int) -> Real:
        """The values that a device sends, `[row, digit]`."""
        (low, high), bins = self.stream.range, self.stream.bins
        if bins:
            own = np.minimum((readings - low) / (high - low) * bins, bins - 1).astype(int)[
                :, None
            ] == range(bins)
        else:
            steps = (
                np.rint(readings / (self.stream.resolution or 1)).astype(np.int64)
                - _steps(self.stream)[0]
            )
            own = steps[:, None] // self._base ** np.arange(self._own) % self._base
        check = (
            (own @ self._weights[: self._own] % MODULUS)[:, None] // self._check_places % self._base
        )
        return (np.concatenate([own, check], axis=1) - self._centres) / self._spreads

    def _checked(self, sums: Real, stds: Real, most: Integer) -> tuple[Integer, Boolean]:
        """The digits' whole sums `[row, digit]`, and the rows in which they pass."""
        whole = np.clip(np.rint(sums), 0, most).astype(np.int64)
        step = np.where(sums > whole, 1, -1)
        cost = (1 - 2 * np.abs(sums - whole)) / (2 * np.maximum(stds, 1e-6) ** 2)
        cost[(whole + step < 0) | (whole + step > most)] = 1e15
        doubted = np.argpartition(cost, _FLIPS.shape[1], axis=1)[:, : _FLIPS.shape[1]]
        rows = np.arange(len(sums))[:, None]
        step, likelihood = step[rows, doubted], -np.logaddexp(0, -cost).sum(axis=1, keepdims=True)
        rest = (whole @ self._weights)[:, None] + (step * self._weights[doubted]) @ _FLIPS.T
        passing = (rest % MODULUS == 0) & (
            likelihood - cost[rows, doubted] @ _FLIPS.T > _LEAST_LIKELY
        )
        whole[rows, doubted] += step * _FLIPS[passing.argmax(axis=1)]
        return whole, passing.any(axis=1)

    def _total(
        self, whole: Integer, sums: Real, stds: Real, passed: Boolean, heard: int
    ) -> tuple[Real, Real]:
        """A row that fails gets each digit's expected sum, and that one's error."""
        places, (low, high) = self._base ** np.arange(self._own), _steps(self.stream)
        total, error = (whole @ places).astype(float), np.zeros(len(whole))
        sums, stds = sums[~passed, :, None], np.maximum(stds[~passed, :, None], _LEAST_STD)
        near = np.rint(sums) + np.arange(-2, 3) * np.ceil(stds)
        chances = np.exp(-0.5 * ((near - sums) / stds) ** 2)
        chances /= chances.sum(axis=-1, keepdims=True)
        means = np.vecdot(chances, near)
        variances = np.vecdot(chances, (near - means[..., None]) ** 2) + _LEAST_VARIANCE
        total[~passed] = np.clip(means @ places, 0, heard * (high - low))
        error[~passed] = np.sqrt(variances @ places.astype(float) ** 2)
        # A tenth is no double, and dividing by ten gives the nearest result.
        resolution, count = self.stream.resolution or 1, heard if self.stream.name == "mean" else 1
        per_unit = round(1 / resolution)
        times, over = (
            (1, per_unit * count)
            if per_unit and 1 / per_unit == resolution
            else (resolution, count)
        )
        return (total + heard * low) * times / over, error * times / over

    def _order(self, whole: Integer, sums: Real, passed: Boolean, heard: int) -> tuple[Real, Real]:
        """In a row that fails, the devices go to the fullest bins, and any bin may be the one."""
        (low, high), bins = self.stream.range, self._own
        left, counts = sums[~passed], np.zeros_like(whole[~passed])
        for _ in range(heard):
            counts[np.arange(len(left)), (left - counts).argmax(axis=1)] += 1
        whole[~passed] = counts
        rank = {"min": 1, "median": (heard + 1) // 2, "max": heard}[self.stream.name]
        value = low + ((whole.cumsum(axis=1) >= rank).argmax(axis=1) + 0.5) * (high - low) / bins
        return value, np.where(passed, 0, np.maximum(value - low, high - value) / 3)

    def decode(self, centred: Real, std: Real, heard: Integer) -> tuple[Real, Real]:
        """The result from the centred sums `[..., digit]`, and its error: 0 where it passes."""
        count, own = len(heard), slice(self._own)
        sums = centred.reshape(-1, len(self._sizes)) * self._spreads + count * self._centres
        stds = std.reshape(sums.shape) * self._spreads
        whole, passed = self._checked(sums, stds, count * (self._sizes - 1))
        if self.stream.bins:
            value, error = self._order(whole[:, own], sums[:, own], passed, count)
        else:
            value, error = self._total(whole[:, own], sums[:, own], stds[:, own], passed, count)
        return value.reshape(centred.shape[:-1]), error.reshape(centred.shape[:-1])
