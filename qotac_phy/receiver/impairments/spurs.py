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
# pilot block. This is empirical: see test_a_burst_whose_peak_was_limited_is_not_taken_for_tones.
_CERTAIN = 7.0
_MAX_SPURS = 28
# A spur is moved to an alias on trial if that loses less log-likelihood than this, because a
# neighbour may then become unnecessary. This is empirical: see test_many_spurs_are_all_cancelled.
_WORTH_A_TRIAL = 5.0
# An alias is ruled out if it is a million times less likely than the frequency that was chosen.
_RULED_OUT = np.log(1e6)
# Among this many spurs, two may be merged or one may be missed, with no trace in the residual.
# This is empirical: see test_rows_under_a_crowd_of_leaks_keep_within_their_error_bars.
_MANY_SPURS = 4


class SpurResidual(NamedTuple):
    """What the spurs may still add to each subcarrier, as powers relative to the noise."""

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
    certain = drop_weak_spurs(nulls, found, (len(samples) ** 0.5 + _CERTAIN) ** 2)
    if certain.spurs:
        samples = samples.copy()
        subtract_spurs(samples, certain.frequencies + sync.cfo, certain.gains())
    return samples, _residual(nulls, found, certain, levels)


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
            better = _try(nulls, fit, np.append(fit.frequencies, candidate.frequency), penalty)
        if better is None and _has_aliases(nulls.layout, fit):
            better = _move_to_alias(nulls, fit, penalty)
        if better is None:
            break
        fit = better
    return fit, candidate.levels


@lru_cache(maxsize=64)
def _least_score(antennas: int, freedom: int) -> float:
    """Return the threshold of the search. In noise alone, the score has a beta distribution."""
    return float(betainccinv(antennas, freedom, _FALSE_ALARM))


def _try(nulls: NullElements, fit: SpurFit, frequencies: Real, penalty: float) -> SpurFit | None:
    """Fit spurs near other frequencies. Return the new fit if it is better than the old one."""
    new = drop_weak_spurs(nulls, fit_spurs(nulls, frequencies), penalty)
    if new.spurs > fit.spurs:
        return new
    gain = new.log_likelihood() - fit.log_likelihood() + penalty * (fit.spurs - new.spurs)
    return new if gain > 1 else None


def _has_aliases(layout: Layout, fit: SpurFit) -> bool:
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
        if (better := _try(nulls, fit, frequencies, penalty)) is not None:
            return better
    return None


def _residual(nulls: NullElements, found: SpurFit, certain: SpurFit, levels: Real) -> SpurResidual:
    layout, antennas = nulls.layout, len(nulls.observed)
    size, subcarriers = layout.fft_size, layout.subcarriers
    remaining, removed = np.zeros((2, len(subcarriers)), np.float32)
    missed = np.where(levels > _level_limits(layout, antennas), levels, np.float32(0))
    if found is not certain:
        powers = found.powers
        weak = powers < found.variances * (antennas**0.5 + _CERTAIN) ** 2
        add_leakage(missed, subcarriers, size * found.frequencies, size**2 * powers * weak)
    if certain.spurs:
        positions = size * certain.frequencies
        powers, variances = size**2 * certain.powers, size**2 * certain.variances
        errors = 4 * variances + 2 * powers * np.exp(powers / variances / -15)
        add_leakage(remaining, subcarriers, positions, errors)
        add_leakage(removed, subcarriers, positions, powers)
        if _has_aliases(layout, certain):
            ambiguous = alias_losses(nulls, certain)[1].min(axis=0) < _RULED_OUT
            add_leakage(missed, subcarriers, positions, 2 * powers * ambiguous)
        if certain.spurs >= _MANY_SPURS and antennas < layout.devices + 2:
            beyond = np.maximum(np.abs(subcarriers) - np.abs(positions).max() - 1, 0)
            missed += powers.mean() / (1 + (np.pi * beyond) ** 2)
    return SpurResidual(remaining, removed, missed)


@lru_cache(maxsize=64)
def _level_limits(layout: Layout, antennas: int) -> Real:
    count = np.maximum(null_grid(layout).count_per_subcarrier, 1)
    return gammainccinv(antennas * count, _FALSE_ALARM) / count
