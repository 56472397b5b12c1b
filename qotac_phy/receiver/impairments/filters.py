"""Extra noise on the few subcarriers where a radio's filters break the channel model.

The model holds for an impulse response that fits the cyclic prefix. Two common filters have a much
longer one, but only at certain frequencies:

- A steep low-pass filter rings at the band's edges. The channel estimate is then worse there than
  the Wiener filter predicts.
- A DC blocker subtracts a running mean of the signal, which is a DC offset that wanders. A CFO
  moves it from the empty centre subcarrier onto the data.

Both are measured in what the pilots leave unexplained. The constants are empirical, and
tests/receiver/test_filters.py checks them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...dsp import Complex, Real, energy, phasor, power
from ...frame.layout import Layout
from ..pilots import PilotAnalysis
from .null_elements import NullElements

# Each measurement rests on a few samples. It counts from this many standard deviations on.
_SIGNIFICANT = 2.5
# A band edge is this share of the subcarriers.
_EDGE = 1 / 12
# Ringing also causes inter-symbol interference. Each unit of misfit adds this variance for it.
_RINGING = 0.4
# The offset in the data may be stronger than in the few symbols that show it, by this factor.
_WANDER_MARGIN = 2
# The subcarriers around DC get this share of the offset's highest variance, less with distance.
_SKIRT = 0.15
# A spur is told from the offset if it lies this share of the subcarrier spacing from DC, or if it
# leaves this share of the offset's power on another subcarrier.
_NEAREST_SPUR, _OTHER_SPURS = 0.12, 0.25
# A sinusoid fits the offsets if it leaves less than this share of their power.
_SINUSOID_MISFIT = 0.05
# An offset with this many times the noise's power may escape the few symbols that could show it.
_UNNOTICED = 8


def chance_limit(samples: int) -> float:
    """Return the highest mean of so many powers of unit noise that chance explains."""
    return 1 + _SIGNIFICANT / samples**0.5


def band_edge_limit(samples: int) -> float:
    """Return the misfit at a band edge from which on it counts. Less than 3 dB does no harm."""
    return max(chance_limit(samples), 2)


def band_edge_variance(misfits: tuple[float, float], limit: float, channel_error: Real) -> Real:
    """Scale the predicted error of H, `[subcarrier]`, by the misfit of the outermost pilots.

    `misfits` is, for the lower and the upper edge, the power of those pilots' residual over the
    power that the model predicts for it.
    """
    count = round(_EDGE * len(channel_error))
    extra = np.zeros(len(channel_error), np.float32)
    for misfit, edge in zip(misfits, (slice(count), slice(-count, None)), strict=True):
        if misfit > limit:
            extra[edge] = (misfit - 1) * (channel_error[edge] + _RINGING)
    return extra


def dc_margin(layout: Layout, cfo: float) -> Real:
    """Return the variance `[subcarrier]` that a DC blocker may add without the pilots showing it.

    It is 0 without a CFO. The array is shared, and must not be changed.
    """
    return _dc_margin(layout, round(8 * cfo * layout.fft_size))


@lru_cache(maxsize=512)
def _dc_margin(layout: Layout, eighths: int) -> Real:
    return (_UNNOTICED * np.sinc(layout.subcarriers + eighths / 8) ** 2).astype(np.float32)


class DcWander(NamedTuple):
    """A DC offset that changes from symbol to symbol."""

    #: `[subcarrier]`, its variance over that of the noise.
    variance: Real
    #: Whether it is all that disturbs the null resource elements, so that there is no spur.
    explains_all: bool


def measure_dc_wander(samples: Complex, layout: Layout, pilots: PilotAnalysis) -> DcWander | None:
    """Measure the DC offset in each symbol with null elements. Return None if it is steady."""
    cfo = pilots.sync.cfo
    if abs(cfo) * layout.fft_size < _NEAREST_SPUR:  # DC lies on the empty centre subcarrier.
        return None
    nulls = NullElements(samples, layout, pilots.sync, pilots.rotation)
    antennas, windows = len(samples), len(nulls.centres)
    response = nulls.responses(np.array([-cfo]))[0].reshape(windows, -1)
    weights = energy(response) + 1e-20
    observed = pilots.noise.whiten(nulls.observed).reshape(antennas, windows, -1)
    projections = np.vecdot(response, observed)
    found = float((power(projections) / weights).sum())
    # The noise is measured anew, because the offset has raised the pilots' estimate of it.
    total, count = float(power(observed).sum()), antennas * nulls.grid.total_count
    noise = (total - found) / (count - antennas * windows)

    # A steady offset is left out, because `dc_and_iq.py` removes that.
    steady = power(projections.sum(axis=1)).sum() / weights.sum()
    freedom = antennas * (windows - 1)
    if found - steady <= noise * freedom * chance_limit(freedom):
        return None
    # The offset follows the signal, so all of its power may come from one direction.
    wander = (found - steady - noise * freedom) / (
        weights.sum() - weights @ weights / weights.sum()
    )
    distance = layout.subcarriers + cfo * layout.fft_size
    variance = _WANDER_MARGIN * wander * (layout.fft_size * np.sinc(distance)) ** 2
    # The offset also changes within a symbol, which fills the zeros of the sinc function.
    variance += _SKIRT * variance.max() / (1 + distance**2)

    rest = power(observed - projections[..., None] / weights[:, None] * response).sum(axis=(0, 1))
    strongest_other = (rest - noise * antennas * nulls.grid.count_per_subcarrier).max()
    is_spur = _is_sinusoid(projections, weights, nulls.centres / layout.fft_size, noise * freedom)
    alone = strongest_other < _OTHER_SPURS * found + 3 * noise * freedom**0.5
    return DcWander(variance.astype(np.float32), bool(alone and not is_spur))


def _is_sinusoid(projections: Complex, weights: Real, times: Real, noise_energy: float) -> bool:
    """Return True if the offsets turn steadily, as a spur near DC does. `times` are in symbols."""
    frequencies = np.linspace(-1, 1, 16 * int(np.ptp(times)) + 1)
    fitted = power(projections @ phasor(-np.outer(times, frequencies))).sum(axis=0) / weights.sum()
    found = (power(projections) / weights).sum()
    fits = found - fitted.max() < 2 * noise_energy + _SINUSOID_MISFIT * found
    return bool(fits and abs(frequencies[fitted.argmax()]) > _NEAREST_SPUR)
