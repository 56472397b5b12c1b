"""Find the spurs in one burst, such as the devices' LO leakage, and subtract them.

A spur is a sinusoid with its own gain at each antenna. The spurs are estimated from the null
resource elements by Newtonized orthogonal matching pursuit, with backward elimination:

1. Search for the frequency that explains most of the residual (`spur_search.py`).
2. Add a spur there, and refine all frequencies and gains together (`spur_fit.py`).
3. Drop the spurs that are no longer needed.
4. If no new spur is found, try to move a spur to one of its aliases.

These steps repeat until the fit no longer improves.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import betainccinv, gammainccinv

from ...dsp import Complex, Real
from ...frame.layout import Layout
from ...kernels.spurs import add_leakage, subtract_spurs
from ..ofdm import Sync
from .null_elements import NullElements, null_grid
from .spur_fit import SpurFit, drop_weak_spurs, fit_spurs
from .spur_search import alias_losses, best_candidate

# The probability that noise alone passes for a spur at one frequency. A search covers some
# hundreds of independent frequencies.
_FALSE_ALARM = 1e-7
# A spur is subtracted only if its amplitude exceeds that of the noise by this many standard
# deviations. A weaker spur is often at the wrong frequency, or is distortion that repeats in every
# pilot block. This is empirical: see test_a_burst_without_noise_has_no_spur.
_CERTAIN = 7.0
# This limits the run time. The power of any further spurs is reported as possibly missed.
_MAX_SPURS = 28
# A spur is moved to an alias on trial if that loses less log-likelihood than this, because a
# neighbour may then become unnecessary. This is empirical: see test_many_spurs_are_all_cancelled.
_WORTH_A_TRIAL = 5.0
# An alias is ruled out if it is a million times less likely than the frequency that was chosen.
_RULED_OUT = np.log(1e6)
# Among this many spurs, two may be merged or one may be missed, with no trace in the residual.
# This is empirical: see test_many_spurs_without_spare_antennas_may_hide_another.
_MANY_SPURS = 4


class SpurResidual(NamedTuple):
    """What the spurs may have left. Each field is `[subcarrier]`, a power over the noise."""

    #: The expected error of the subtraction.
    remaining: Real
    #: The power that was subtracted. A part of it remains if the channel changes in the burst.
    removed: Real
    #: The power of spurs that may have been missed, or subtracted at a wrong frequency.
    possibly_missed: Real


def cancel_spurs(
    samples: Complex, layout: Layout, sync: Sync, rotation: Complex
) -> tuple[Complex, SpurResidual]:
    """Return `samples[antenna, time]` without their spurs, and what the spurs may have left.

    `rotation[device, symbol]` is each device's own phasor in each body symbol. The samples are
    not modified. If no spur is subtracted, the same array is returned.
    """
    nulls = NullElements(samples, layout, sync, rotation)
    found, levels = _find_spurs(nulls)
    certain = drop_weak_spurs(nulls, found, _certain_snr(len(samples)))
    if certain.spurs:
        samples = samples.copy()
        subtract_spurs(samples, certain.frequencies + sync.cfo, certain.gains())
    return samples, SpurResidual(
        remaining=_leakage(layout, certain, _error_powers(certain)),
        removed=_leakage(layout, certain, certain.powers),
        possibly_missed=_possibly_missed(nulls, found, certain, levels),
    )


def _find_spurs(nulls: NullElements) -> tuple[SpurFit, Real]:
    """Return the best fit, and the level of its residual on each subcarrier."""
    fit = fit_spurs(nulls, np.zeros(0))
    least_score = _least_score(len(nulls.observed), fit.freedom)
    # Each spur must raise the log-likelihood by as much as a spur that is only just detected.
    penalty = -fit.freedom * np.log1p(-least_score)
    # Each device has one LO. If its channel changes, its leakage needs a second spur.
    max_spurs = min(2 * nulls.layout.devices + 6, _MAX_SPURS)

    for _ in range(2 * max_spurs):
        candidate, better = best_candidate(nulls, fit), None
        if candidate.score > least_score and fit.spurs < max_spurs:
            frequencies = np.array([*fit.frequencies.tolist(), candidate.frequency])
            better = _try_fit(nulls, fit, frequencies, penalty)
        if better is None and _may_be_aliased(nulls.layout, fit):
            better = _move_to_alias(nulls, fit, penalty)
        if better is None:
            break
        fit = better
    return fit, candidate.levels


@lru_cache(maxsize=64)
def _least_score(antennas: int, freedom: int) -> float:
    """Return the threshold of the search. In noise alone, the score has a beta distribution."""
    return float(betainccinv(antennas, freedom, _FALSE_ALARM))


def _certain_snr(antennas: int) -> float:
    """Return the power, over its error variance, that a spur needs in order to be subtracted."""
    return (antennas**0.5 + _CERTAIN) ** 2


def _try_fit(
    nulls: NullElements, fit: SpurFit, frequencies: Real, penalty: float
) -> SpurFit | None:
    """Fit spurs near other frequencies. Return the new fit if it is better than the old one."""
    new = drop_weak_spurs(nulls, fit_spurs(nulls, frequencies), penalty)
    if new.spurs > fit.spurs:
        return new
    gain = new.log_likelihood() - fit.log_likelihood() + penalty * (fit.spurs - new.spurs)
    # A smaller gain may only mean that the same fit has converged a little further.
    return new if gain > 1 else None


def _may_be_aliased(layout: Layout, fit: SpurFit) -> bool:
    """Return True if a spur may be at an alias of its true frequency.

    With one or two devices, most of the header is null. Together with the signature, it lets the
    search tell the aliases apart.
    """
    return fit.spurs > 0 and layout.devices > 2


def _move_to_alias(nulls: NullElements, fit: SpurFit, penalty: float) -> SpurFit | None:
    """Return a better fit in which one spur has moved to an alias, if there is such a fit."""
    aliases, losses = alias_losses(nulls, fit)
    for index in np.argsort(losses, axis=None)[: np.count_nonzero(losses < _WORTH_A_TRIAL)]:
        frequencies = fit.frequencies.copy()
        frequencies[index % fit.spurs] = aliases.flat[index]
        if (better := _try_fit(nulls, fit, frequencies, penalty)) is not None:
            return better
    return None


def _error_powers(fit: SpurFit) -> Real:
    """Return the expected power of the error with which each spur is subtracted.

    The first term covers the errors of the gain and of the frequency. The second is the risk that
    a weak spur is at a wrong frequency, which doubles its power. Their constants are empirical:
    see test_the_reported_error_covers_the_real_one.
    """
    return 4 * fit.variances + 2 * fit.powers * np.exp(-fit.powers / (15 * fit.variances))


def _leakage(layout: Layout, fit: SpurFit, powers: Real) -> Real:
    """Spread one power for each spur over the subcarriers, as the FFT does."""
    size, result = layout.fft_size, np.zeros(len(layout.subcarriers), np.float32)
    add_leakage(result, layout.subcarriers, size * fit.frequencies, size**2 * powers)
    return result


def _possibly_missed(nulls: NullElements, found: SpurFit, certain: SpurFit, levels: Real) -> Real:
    """Return the power on each subcarrier that may remain, although no error is expected there."""
    layout, antennas = nulls.layout, len(nulls.observed)
    # Power in the null resource elements that neither the noise nor any spur explains.
    missed = (levels - antennas) * (levels > _level_limits(layout, antennas))
    # Spurs that were found, but were too weak to be subtracted.
    if found.spurs > certain.spurs:
        weak = found.powers < found.variances * _certain_snr(antennas)
        missed += _leakage(layout, found, found.powers * weak)
    # A spur that is subtracted at an alias stays, and the subtraction adds as much again.
    if _may_be_aliased(layout, certain):
        ambiguous = alias_losses(nulls, certain)[1].min(axis=0) < _RULED_OUT
        missed += _leakage(layout, certain, 2 * certain.powers * ambiguous)
    # Without spare antennas, an average spur may hide anywhere in the band of the devices' LOs.
    if certain.spurs >= _MANY_SPURS and antennas < layout.devices + 2:
        edge = layout.fft_size * np.abs(certain.frequencies).max() + 1
        beyond = np.maximum(np.abs(layout.subcarriers) - edge, 0)
        missed += layout.fft_size**2 * certain.powers.mean() / (1 + (np.pi * beyond) ** 2)
    return missed


@lru_cache(maxsize=64)
def _level_limits(layout: Layout, antennas: int) -> Real:
    """Return each subcarrier's threshold. In noise alone, its level has a gamma distribution."""
    count = np.maximum(null_grid(layout).count_per_subcarrier, 1)
    return gammainccinv(antennas * count, _FALSE_ALARM) / count
