"""Fit a given number of spurs to the null resource elements, by maximum likelihood.

The model is Y = A P(f) + noise. Y is `[antenna, element]`, P holds one response for each of the
T spurs, and A holds their gains at the N antennas. The noise may be correlated across the antennas.
For given frequencies f, the gains follow from linear least squares. The frequencies are refined by
Gauss-Newton steps (variable projection).

One Cholesky factorisation gives all that is needed. Stack P on top of Y, and let L Lᴴ be the Gram
matrix of those T + N rows. Then

    L⁻¹ = ⎡  B    0 ⎤        L⁻¹ ⎡ P ⎤ = ⎡     B P     ⎤
          ⎣ −W A  W ⎦            ⎣ Y ⎦   ⎣ W (Y − A P) ⎦

B P is an orthonormal basis of the responses, and W whitens the residual Y − A P.
"""

from typing import NamedTuple

import numpy as np

from ...dsp import Complex, Real
from ...kernels.spurs import (
    column_energies,
    gauss_newton_step,
    gram_matrix,
    inverse_cholesky,
    solve_gains,
)
from .null_elements import NullElements

_MAX_STEPS = 4
# The steps end when the next one would raise the log-likelihood by less than this. The
# frequencies are then within about one standard error of the optimum.
_CONVERGED = 1.0
# This diagonal loading is well above the rounding error of a Gram matrix in single precision.
_LOADING = 1e-5


class SpurFit(NamedTuple):
    """The spurs that explain the null resource elements best."""

    #: `[spur]`, in cycles per sample, and relative to the burst's CFO.
    frequencies: Real
    #: `[T + N, element]`, P on top of Y.
    rows: Complex
    #: `[T + N, T + N]`, L⁻¹.
    factor: Complex
    #: The degrees of freedom of the estimate of the noise covariance.
    freedom: int
    #: `[spur]`, the squared gain over the noise, summed over the whitened antennas.
    powers: Real
    #: `[spur]`, the error variance of the gain at one antenna, over the noise.
    variances: Real

    @property
    def spurs(self) -> int:
        return len(self.frequencies)

    def gains(self) -> Complex:
        """Return A, `[antenna, spur]`."""
        gains = np.empty((len(self.factor) - self.spurs, self.spurs), np.complex64)
        solve_gains(self.factor, gains)
        return gains

    def log_likelihood(self) -> float:
        """Return the log-likelihood, without the terms that are the same for every fit."""
        return 2 * self.freedom * np.log(self.factor.diagonal()[self.spurs :].real).sum()


def fit_spurs(nulls: NullElements, frequencies: Real) -> SpurFit:
    """Fit one spur near each of the frequencies."""
    spurs, antennas = len(frequencies), len(nulls.observed)
    size, freedom = spurs + antennas, nulls.grid.total_count - antennas
    # A longer step could leave the main lobe of the likelihood.
    longest = 0.25 / nulls.grid.span
    for steps_left in range(_MAX_STEPS, -1, -1):
        model = nulls.responses(frequencies, derivatives=True)
        rows = np.concatenate([model[:spurs], nulls.observed, model[spurs:]])
        gram = gram_matrix(rows, spurs, nulls.distortion)
        factor, step = inverse_cholesky(gram, size, _LOADING), np.zeros(spurs)
        if steps_left == 0 or freedom * gauss_newton_step(gram, factor, step) < _CONVERGED:
            break
        frequencies = frequencies + np.minimum(np.maximum(step, -longest), longest)
    variances, powers = np.empty(spurs), np.empty(spurs)
    column_energies(factor, variances, powers)
    return SpurFit(frequencies, rows[:size], factor, freedom, freedom * powers, variances)


def drop_weak_spurs(nulls: NullElements, fit: SpurFit, least_snr: float) -> SpurFit:
    """Drop the spurs whose power over their error variance is too low (a Wald test).

    Two spurs at nearly the same frequency both have a large error variance. So only the weakest
    spur is dropped, and the others are fitted again before the next test.
    """
    while fit.spurs:
        snr = fit.powers / fit.variances
        weakest = snr.argmin()
        if snr[weakest] > least_snr:
            break
        fit = fit_spurs(nulls, fit.frequencies[np.arange(fit.spurs) != weakest])
    return fit
