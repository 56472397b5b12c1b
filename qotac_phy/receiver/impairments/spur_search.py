"""Search for the frequencies that would improve a fit of spurs.

The *response* p of a frequency is what a spur of unit amplitude at that frequency would put into
the null resource elements. E is `[antenna, element]`: what was received there, less the known
spurs, and whitened. A further spur explains the share ‖E pᴴ‖² / ‖p⊥‖² of E, where p⊥ is the part of
p that is orthogonal to the known spurs. This *score* is the statistic of the generalised likelihood
ratio test (GLRT) for noise with an unknown covariance across the antennas.

The score is computed in a few *bands*, each of them one subcarrier spacing wide, at many *points*
of each band. The spectrum of one FFT window is smooth across a band. So it is computed only at five
frequencies, the *nodes*, and a polynomial gives it at the points. The windows are then added
coherently.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import diric

from ...dsp import Complex, Real, energy, phasor
from ...frame.layout import Layout
from ...kernels.jit import kernel
from ...kernels.simd import WIDTH
from ...kernels.spurs import correlate_band, highest_peak, orthonormalise
from ..ofdm import Sync
from .null_elements import NullElements, null_grid
from .spur_fit import SpurFit

# Chebyshev nodes, in subcarrier spacings from the centre of a band.
_NODES = 0.5 * np.cos(np.pi * (np.arange(5) + 0.5) / 5)
# The grid has at least this many points for each lobe of the score.
_OVERSAMPLING = 4
# ‖p⊥‖² is a difference of approximate values, so it is taken to be at least this share of ‖p‖².
# This is empirical: see test_many_spurs_are_all_cancelled.
_LEAST_SHARE = 0.05
# The bands of this many of the strongest subcarriers are searched. More would only cost time,
# because the search is repeated after each new spur.
_STRONGEST = 4
# A known spur within this many subcarrier spacings of its band's edge may be in the next band.
_NEAR_EDGE = 0.2
# At the edge of a comb, so little of a spur shows that a little distortion would look like a strong
# spur. So ‖p‖² is taken to be at least this share of the spur's energy in one whole symbol. This is
# empirical: see test_a_burst_without_spurs_is_returned_as_it_is.
_LEAST_VISIBLE = 0.7


class SpurCandidate(NamedTuple):
    """The best frequency for one more spur."""

    frequency: float
    #: The share of the whitened residual that it explains, from 0 to 1.
    score: float
    #: `[subcarrier]`, the residual's power over the noise, summed over the whitened antennas.
    levels: Real


def best_candidate(nulls: NullElements, fit: SpurFit) -> SpurCandidate:
    """Search near the known spurs, and near the subcarriers where the residual is strongest."""
    layout, grid = nulls.layout, nulls.grid
    rows, weights = fit.rows.reshape(-1, *grid.mask.shape), fit.freedom / grid.count_per_subcarrier
    rows, levels = orthonormalise(fit.factor, rows, fit.spurs, weights)
    bands = _choose_bands(layout, fit, levels)
    offsets, interpolation = _fine_grid(layout)
    best, point, score = _search_bands(
        rows, fit.spurs, nulls.centres, *_band_tables(layout, bands), interpolation
    )
    offset = offsets.item(0) + point * (offsets.item(1) - offsets.item(0))
    return SpurCandidate((bands[best] + offset) / layout.fft_size, score, levels)


@kernel
def _search_bands(
    rows: Complex,
    spurs: int,
    centres: Real,
    frequencies: Real,
    dirichlet: Real,
    energies: Real,
    interpolation: Complex,
) -> tuple[int, float, float]:
    """Return the band, the fractional point and the height of the highest peak of the score."""
    best = 0, 0.0, 0.0
    for band in range(len(frequencies)):
        correlations = correlate_band(
            rows, dirichlet[band], frequencies[band], centres, interpolation
        )
        point, score = highest_peak(correlations, spurs, energies[band], _LEAST_SHARE)
        if score > best[2]:
            best = band, point, score
    return best


def _choose_bands(layout: Layout, fit: SpurFit, levels: Real) -> tuple[int, ...]:
    """Return the subcarriers at the centres of the bands to search.

    They are the strongest subcarriers, the two neighbours of the very strongest, and the bands of
    the known spurs. The DC subcarrier is always searched, because it is not demodulated and so has
    no level.
    """
    strongest = layout.subcarriers[levels.argsort()[-_STRONGEST:]].tolist()
    positions = [f * layout.fft_size for f in fit.frequencies.tolist()]
    margins = -_NEAR_EDGE, _NEAR_EDGE
    known = [round(position + margin) for position in positions for margin in margins]
    return tuple(sorted({0, *strongest, strongest[-1] - 1, strongest[-1] + 1, *known}))


def _band_tables(layout: Layout, bands: tuple[int, ...]) -> tuple[Real, Real, Real]:
    """Return the bands' centre frequencies, and the results of `_band` for each."""
    dirichlet, energies = zip(*[_band(layout, band) for band in bands], strict=True)
    return np.array(bands) / layout.fft_size, np.array(dirichlet), np.array(energies)


@lru_cache(maxsize=64)
def _fine_grid(layout: Layout) -> tuple[Real, Complex]:
    """Return the points of a band, and the matrix that interpolates and adds the windows.

    The points are in subcarrier spacings from the centre, with one extra point at each end. The
    matrix is `[window and node, point]`.
    """
    grid = null_grid(layout)
    points = WIDTH * math.ceil((_OVERSAMPLING * grid.span // layout.fft_size + 2) / WIDTH) - 2
    offsets = (np.arange(-1, points + 1) + 0.5) / points - 0.5
    polynomial = np.vander(offsets, len(_NODES)) @ np.linalg.inv(np.vander(_NODES))
    phases = phasor(-np.outer(grid.starts, offsets / layout.fft_size))
    interpolation = (phases[:, None] * polynomial.T).astype(np.complex64, order="C")
    return offsets, interpolation.reshape(-1, len(offsets))


@lru_cache(maxsize=512)
def _band(layout: Layout, centre: int) -> tuple[Real, Real]:
    """Return a band's Dirichlet kernels, `[node, subcarrier]`, and ‖p‖² at each of its points.

    ‖p‖² hardly depends on the burst, so it is computed for a burst with ideal synchronisation.
    """
    size = layout.fft_size
    distance = centre + _NODES[:, None] - layout.subcarriers
    dirichlet = size * diric(2 * np.pi * distance / size, size)
    silence = np.zeros((1, layout.burst_samples), np.complex64)
    rotation = np.ones((layout.devices, layout.symbols), np.complex64)
    nulls = NullElements(silence, layout, Sync(0.0, 0.0, 0.0), rotation)
    offsets = np.linspace(-0.55, 0.55, 45)
    coarse = [energy(nulls.responses(f)[0]) for f in (centre + offsets[:, None]) / size]
    in_one_symbol = energy(size * np.sinc(centre + offsets[:, None] - layout.subcarriers))
    # The second term is for a spur at DC or outside the band, which no subcarrier shows.
    floor = _LEAST_VISIBLE * in_one_symbol + 0.002 * size**2
    energies = np.interp(_fine_grid(layout)[0], offsets, np.maximum(coarse, floor))
    return dirichlet.astype(np.float32), energies.astype(np.float32)


def alias_losses(nulls: NullElements, fit: SpurFit) -> tuple[Real, Real]:
    """Return each spur's two aliases, and the log-likelihood that is lost if it moves there.

    The pilot blocks sample a spur at a low rate, so two frequencies that differ by this rate have
    nearly the same response. The grid search is not exact enough to choose between them. Here the
    exact loss is computed at three points near each alias, and a parabola gives its minimum.

    Both results are `[2, spur]`. A negative loss means that the alias is the better frequency.
    """
    rate = 1 / (nulls.layout.pilot_spacing * nulls.layout.symbol_samples)
    aliases = fit.frequencies + np.array([[-rate], [rate]])
    step = 0.05 / nulls.grid.span
    before, middle, after = (_losses(nulls, fit, aliases + i * step) for i in (-1, 0, 1))
    slope, curvature = (after - before) / 2, np.maximum(before - 2 * middle + after, 1e-9)
    shift = np.clip(-slope / curvature, -2, 2)
    return aliases + shift * step, middle + slope * shift + curvature * shift**2 / 2


def _losses(nulls: NullElements, fit: SpurFit, frequencies: Real) -> Real:
    """Return the log-likelihood that is lost if one spur moves to `frequencies[choice, spur]`.

    Each spur in turn is left out of the fit. The loss is the score of its present frequency, less
    the score of the new one, times the degrees of freedom. The fit's factor gives both scores
    without a new fit.
    """
    spurs = fit.spurs
    responses = nulls.responses(frequencies.ravel())
    overlaps = (responses.conj() @ fit.rows.T @ fit.factor.T).reshape(*frequencies.shape, -1)
    with_spurs, with_residual = overlaps[..., :spurs], overlaps[..., spurs:]
    # When a spur is left out, the direction that only this spur spans returns to the residual.
    deviations = np.sqrt(fit.variances)[:, None]
    directions = fit.factor[:spurs, :spurs].T / deviations
    returned = -fit.factor[spurs:, :spurs].T / deviations
    along = np.vecdot(directions, with_spurs)[..., None]
    orthogonal = energy(responses).reshape(frequencies.shape) - energy(with_spurs) + energy(along)
    scores = energy(with_residual + along * returned) / np.maximum(orthogonal, 1)
    return fit.freedom * (energy(returned) - scores)
