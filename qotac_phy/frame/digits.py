"""Exact results: a reading is sent as digits, with a checksum that survives the sum.

A device rounds its reading to a whole number of steps, and sends each digit d_i of that number in
a resource element of its own. It then sends the digits of the checksum t = Σ w_i d_i mod P. This
equation is linear, so the sums of all devices' digits satisfy it too. The access point rounds each
digit's sum to a whole number. If the rounded sums satisfy the equation, the row "passes" and its
result is exact.

For a maximum, a minimum or a median, the range is divided into bins. A device then sends one digit
for each bin: 1 for the bin of its reading, and 0 for all others.
"""

import itertools
import math

import numpy as np

from ..dsp import Boolean, Integer, Real
from ..profile import Stream
from .postprocessing import ERROR_BARS, Estimate, rounded_outwards

DEFAULT_BASE = 4
#: The prime P. The decoder tries 2³ candidates, so a wrong row passes with a probability of at
#: most about 2³ / P, which is 10⁻⁷.
MODULUS = 2**26 - 5
# The checksum's weights w_i are the powers of this number, modulo P.
_GENERATOR = 41_475_556
# Chase decoding: the three least reliable digits are also rounded the other way, in all
# combinations. A candidate with a probability under 10⁻⁴ is not accepted, because it would add
# more false passes than true ones in a row that is mostly noise.
_FLIPS = np.array(list(itertools.product((0, 1), repeat=3)))
_LEAST_LIKELY = math.log(1e-4)
# In a row that fails, any digit may be wrong, even one that looks reliable. So each digit's sum
# gets at least this standard error, and its estimate gets this additional variance. Both values
# are empirical, and tests/frame/test_exact.py checks the error bars that result.
_LEAST_STD, _LEAST_VARIANCE = 0.25, 1 / 30


def _digit_sizes(values: int, base: int) -> list[int]:
    """Return how many values each digit can take, starting with the least significant digit."""
    return [values] if values <= base else [base, *_digit_sizes(-(-values // base), base)]


def _steps(stream: Stream) -> tuple[int, int]:
    """Return the two ends of the range, in steps of the resolution."""
    low, high = (round(end / (stream.resolution or 1)) for end in stream.range)
    return low, high


def _sizes(stream: Stream) -> tuple[list[int], list[int]]:
    """Return the sizes of the reading's digits, and the sizes of the checksum's digits."""
    base, (low, high) = int(stream.base or DEFAULT_BASE), _steps(stream)
    own = [2] * stream.bins if stream.bins else _digit_sizes(high - low + 1, base)
    return own, _digit_sizes(MODULUS, base)


def elements_per_row(stream: Stream) -> int:
    """Return how many resource elements one row of a stream needs.

    An analogue stream needs one, a histogram one for each bin, and an exact stream one for each
    digit.
    """
    return sum(map(len, _sizes(stream))) if stream.exact else stream.bins or 1


class Digits:
    """Encodes and decodes an exact stream. Each digit is sent with zero mean and unit variance.

    It has the same attributes `centre`, `spread`, `low` and `high` as `Scaling`, which encodes an
    analogue stream.
    """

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
        """Return the values `[row, digit]` that a device sends."""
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
        """Return the rounded sums `[row, digit]`, and for each row whether it passes the checksum.

        `most` is the largest possible sum of each digit.
        """
        whole = np.clip(np.rint(sums), 0, most).astype(np.int64)
        step = np.where(sums > whole, 1, -1)
        # The log-likelihood ratio between the nearest and the second nearest whole number.
        cost = (1 - 2 * np.abs(sums - whole)) / (2 * np.maximum(stds, 1e-6) ** 2)
        cost[(whole + step < 0) | (whole + step > most)] = 1e15
        weakest = np.argpartition(cost, _FLIPS.shape[1], axis=1)[:, : _FLIPS.shape[1]]
        rows = np.arange(len(sums))[:, None]
        step, likelihood = step[rows, weakest], -np.logaddexp(0, -cost).sum(axis=1, keepdims=True)
        rest = (whole @ self._weights)[:, None] + (step * self._weights[weakest]) @ _FLIPS.T
        passing = (rest % MODULUS == 0) & (
            likelihood - cost[rows, weakest] @ _FLIPS.T > _LEAST_LIKELY
        )
        whole[rows, weakest] += step * _FLIPS[passing.argmax(axis=1)]
        return whole, passing.any(axis=1)

    def _total(
        self, whole: Integer, sums: Real, stds: Real, half_widths: Real, passed: Boolean, heard: int
    ) -> Estimate:
        """Combine the digits' sums `[row, digit]` into a sum or a mean.

        A row that fails gets the posterior mean of each digit's sum. Its interval combines the
        smallest, and the largest, whole numbers that lie within each digit's interval.
        """
        places, (low, high) = self._base ** np.arange(self._own), _steps(self.stream)
        total, error = (whole @ places).astype(float), np.zeros(len(whole))
        reach = np.maximum(half_widths[~passed], ERROR_BARS * _LEAST_STD)
        most = heard * (self._sizes[: self._own] - 1)
        possible = np.clip(sums[~passed], 0, most)
        first = np.maximum(np.ceil(possible - reach), 0) @ places
        last = np.minimum(
            np.minimum(np.floor(possible + reach), most) @ places, heard * (high - low)
        )

        sums, stds = sums[~passed, :, None], np.maximum(stds[~passed, :, None], _LEAST_STD)
        near = np.rint(sums) + np.arange(-2, 3) * np.ceil(stds)
        chances = np.exp(-0.5 * ((near - sums) / stds) ** 2)
        chances /= chances.sum(axis=-1, keepdims=True)
        means = np.vecdot(chances, near)
        variances = np.vecdot(chances, (near - means[..., None]) ** 2) + _LEAST_VARIANCE
        total[~passed] = np.clip(means @ places, 0, heard * (high - low))
        error[~passed] = np.sqrt(variances @ places.astype(float) ** 2)

        # 0.1 has no exact binary form, so dividing by 10 is more accurate than multiplying by 0.1.
        resolution, count = self.stream.resolution or 1, heard if self.stream.name == "mean" else 1
        per_unit = round(1 / resolution)
        times, over = (
            (1, per_unit * count)
            if per_unit and 1 / per_unit == resolution
            else (resolution, count)
        )
        value = (total + heard * low) * times / over
        lower, upper = value.copy(), value.copy()
        ends = np.array([np.minimum(first, total[~passed]), np.maximum(last, total[~passed])])
        lower[~passed], upper[~passed] = rounded_outwards(*((ends + heard * low) * times / over))
        return Estimate(value, error * times / over, lower, upper)

    def _order(self, whole: Integer, sums: Real, passed: Boolean, heard: int) -> Estimate:
        """Return the centre of the bin that holds the minimum, the median or the maximum.

        In a row that fails, the devices are assigned to the fullest bins, one after another. Any
        bin's count may then be wrong, so the interval is the whole range.
        """
        (low, high), bins = self.stream.range, self._own
        left, counts = sums[~passed], np.zeros_like(whole[~passed])
        for _ in range(heard):
            counts[np.arange(len(left)), (left - counts).argmax(axis=1)] += 1
        whole[~passed] = counts
        rank = {"min": 1, "median": (heard + 1) // 2, "max": heard}[self.stream.name]
        value = low + ((whole.cumsum(axis=1) >= rank).argmax(axis=1) + 0.5) * (high - low) / bins
        std = np.where(passed, 0, np.maximum(value - low, high - value) / 3)
        return Estimate(value, std, np.where(passed, value, low), np.where(passed, value, high))

    def decode(self, centred: Real, std: Real, half_width: Real, heard: Integer) -> Estimate:
        """Return the function from the digits' centred sums and their errors, each `[..., digit]`.

        A row that passes the checksum has a standard error of 0 and an interval of width 0.
        """
        count, own = len(heard), slice(self._own)
        sums = centred.reshape(-1, len(self._sizes)) * self._spreads + count * self._centres
        stds = std.reshape(sums.shape) * self._spreads
        whole, passed = self._checked(sums, stds, count * (self._sizes - 1))
        if self.stream.bins:
            estimate = self._order(whole[:, own], sums[:, own], passed, count)
        else:
            half_widths = half_width.reshape(sums.shape) * self._spreads
            estimate = self._total(
                whole[:, own], sums[:, own], stds[:, own], half_widths[:, own], passed, count
            )
        return Estimate(*(column.reshape(centred.shape[:-1]) for column in estimate))
