"""Nomographic functions, which have the form f(d_1, …, d_K) = ψ(Σ φ_k(d_k)).

Device k applies the pre-processing function φ_k to its reading. The channel adds the results, and
the access point applies the post-processing function ψ to the sum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..dsp import Integer, Real


@dataclass(frozen=True)
class Function:
    """A nomographic function ψ(Σ φ_k(d_k)) of your own, for use in a `Stream`.

    Device k applies the pre-processing function φ_k to its reading d_k. The channel adds the
    results, and the access point applies the post-processing function ψ to the sum. A recording
    stores only the function's name, so pass your profile to `replay` to decode one.

    Parameters:
        name: Identifies the two maps in the profile's fingerprint. Give a different function a
            different name, so that a receiver notices when a device uses another one.
        phi: `phi(readings, device)` maps an array of one device's readings.
        psi: `psi(total, heard)` maps an array of sums. `heard` holds the numbers of the devices
            that are in the sums. ψ need not be monotonic.

    Example:
        The root mean square of 1, 5 and 7 is 5.

        >>> from qotac_phy import Channel, Function, Profile, Stream, simulate
        >>> rms = Function(
        ...     "rms",
        ...     phi=lambda readings, device: readings**2,
        ...     psi=lambda total, heard: (total / len(heard)) ** 0.5,
        ... )
        >>> profile = Profile(devices=3, f=Stream(rms, (0, 10)))
        >>> simulate(profile, Channel(snr_db=40), f=[[1], [5], [7]]).results.f.round(1)
        array([5.])
    """

    name: str
    phi: Callable[[Real, int], Real]
    psi: Callable[[Real, Integer], Real]


def total() -> Function:
    return Function("sum", lambda d, k: d, lambda x, heard: x)


def mean() -> Function:
    return Function("mean", lambda d, k: d, lambda x, heard: x / len(heard))


def weighted_mean(weights: Sequence[float]) -> Function:
    w = np.asarray(weights)
    return Function("weighted_mean", lambda d, k: w[k] * d, lambda x, heard: x / w[heard].sum())


def product(base: float = np.e) -> Function:
    return Function("product", lambda d, k: np.log(d) / np.log(base), lambda x, heard: base**x)


def geometric_mean() -> Function:
    return Function(
        "geometric_mean", lambda d, k: np.log(d), lambda x, heard: np.exp(x / len(heard))
    )


def p_norm(p: float = 2.0) -> Function:
    return Function("p_norm", lambda d, k: np.abs(d) ** p, lambda x, heard: x ** (1 / p))


def polynomial(coefficients: Sequence[Sequence[float]]) -> Function:
    """Return Σ P_k(d_k). Row k holds the coefficients of P_k, with the constant term first."""
    return Function("polynomial", lambda d, k: polyval(d, coefficients[k]), lambda x, heard: x)


def count_above(threshold: float) -> Function:
    return Function("count_above", lambda d, k: 1.0 * (d > threshold), lambda x, heard: np.rint(x))


def majority(threshold: float = 0.0) -> Function:
    """Return +1 if most readings are above the threshold, −1 if most are not, and 0 for a tie."""
    votes = count_above(threshold).phi
    return Function("majority", votes, lambda x, heard: np.sign(2 * np.rint(x) - len(heard)))


def histogram(bins: int, low: float, high: float) -> Function:
    """Return the count in each of `bins` equal bins. φ maps a reading to one value for each bin."""

    def phi(d: Real, k: int) -> Real:
        inner_edges = np.linspace(low, high, bins + 1)[1:-1]
        return 1.0 * (np.digitize(d, inner_edges)[..., None] == np.arange(bins))

    return Function("histogram", phi, lambda x, heard: np.rint(x))


def soft_extreme(near: float, far: float, sharpness: float = 6.0) -> Function:
    """Return the log-sum-exp approximation of the maximum or of the minimum.

    `near` is the upper end of the range for the maximum, and the lower end for the minimum. `far`
    is the other end. The result overshoots the true extreme by at most |near − far| ln(K) /
    sharpness.
    """
    rate = sharpness / (near - far)
    return Function(
        "max" if near > far else "min",
        lambda d, k: np.exp(rate * (d - near)),
        lambda x, heard: near + np.log(x) / rate,
    )


def second_moment(centre: float) -> Function:
    """Return the mean of (d − centre)², from which the codec computes the variance."""
    return Function("variance", lambda d, k: (d - centre) ** 2, lambda x, heard: x / len(heard))
