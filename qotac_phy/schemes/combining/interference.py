"""Find interference that has hit the data between the check values."""

import numpy as np

from ...dsp import Real
from ...frame.layout import Layout
from ...kernels.errors import count_beyond
from .error_budget import COVERAGE

# The residual is chi-square with two degrees of freedom for each spare antenna. Its root passes
# the mean by 2.6 / √(spare antennas) with a probability of about 1e-6.
_RESIDUAL_MARGIN = 2.6


def residual_factor(residual: Real | None, spare_antennas: int) -> Real | None:
    """Return a factor for the noise, `[group, subcarrier]`, or None if no element needs one.

    With spare antennas, the residual y − H ŝ shows power that came from no device's direction.
    """
    if residual is None:
        return None
    mean = residual.sum() / residual.size + 1e-30
    limit = mean * (1 + _RESIDUAL_MARGIN / spare_antennas**0.5) ** 2
    if residual.max() <= limit:
        return None
    # Few spare antennas may see only a small part of the interference, hence the margin.
    return np.where(residual > limit, residual / mean * (1 + 3 / spare_antennas), 1)


def widen_impossible_sums(layout: Layout, estimates: Real, reach: Real, data: Real) -> bool:
    """Widen the errors around sums that no readings can give, and return True if there are any.

    A narrow pulse can pass between the check values, but drives its own subcarrier beyond
    `reach[stream]`. Its power leaks to other subcarriers as a sinusoid's does. `estimates` holds
    the sums, variances and half widths, and `data` is 1 in the resource elements with readings.
    """
    if not count_beyond(estimates, reach):
        return False
    sums, variance, half_width = estimates
    beyond = np.abs(sums) - half_width > reach[:, None, None]
    impossible = beyond.any(axis=0) & (data.reshape(sums.shape[1:]) > 0)
    # The pulse may have begun, more weakly, one symbol earlier, and ended one symbol later.
    padded = np.pad(np.square(sums).sum(axis=0) * impossible, ((1, 1), (0, 0)))
    pulse = np.maximum(padded[1:-1], np.maximum(padded[2:], padded[:-2]))
    hit = np.flatnonzero(pulse.any(axis=0))
    distance = np.subtract.outer(layout.subcarriers[hit], layout.subcarriers)
    power = pulse[:, hit] @ (1 / (1 + distance**2))
    variance += power
    half_width += COVERAGE * np.sqrt(power)
    return len(hit) > 0
