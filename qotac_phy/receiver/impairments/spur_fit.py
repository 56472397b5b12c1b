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
from ...kernels.jit import kernel
from ...kernels.simd import slices
from ...kernels.spurs import (
    column_energies,
    gauss_newton_step,
    gram_matrix,
    inverse_cholesky,
    solve_gains,
)
from .null_elements import NullElements, SpurModel, fill_spur_rows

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
    freedom = nulls.grid.total_count - len(nulls.observed)
    # A longer step could leave the main lobe of the likelihood.
    longest, frequencies = 0.25 / nulls.grid.span, frequencies.copy()
    rows, factor, powers, variances = _refine(
        frequencies, nulls.model, nulls.observed, nulls.distortion, freedom, longest
    )
    return SpurFit(frequencies, rows, factor, freedom, powers, variances)


@kernel
def _refine(
    frequencies: Real,
    model: SpurModel,
    observed: Complex,
    distortion: Complex,
    freedom: int,
    longest: float,
) -> tuple[Complex, Complex, Real, Real]:
    """Move the frequencies in place by Gauss-Newton steps. Return the arrays of their `SpurFit`."""
    spurs, size = len(frequencies), len(frequencies) + len(observed)
    rows = np.empty((size + spurs, observed.shape[1]), np.complex64)  # P, Y, and P's derivatives
    for n in range(len(observed)):
        for some in slices(observed.shape[1]):
            rows[spurs + n, some] = observed[n, some]
    for steps_left in range(_MAX_STEPS, -1, -1):
        fill_spur_rows(model, frequencies, rows[:spurs], rows[size:])
        gram = gram_matrix(rows, spurs, distortion)
        factor, step = inverse_cholesky(gram, size, _LOADING), np.zeros(spurs)
        if steps_left == 0 or freedom * gauss_newton_step(gram, factor, step) < _CONVERGED:
            break
        for i in range(spurs):
            frequencies[i] += min(max(step[i], -longest), longest)
    variances, powers = column_energies(factor, spurs, freedom)
    return rows[:size], factor, powers, variances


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
