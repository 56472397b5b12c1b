"""Find bursts whose beginning is missing, as when a transmitter's amplifier switches on late.

The detector needs most of the preamble. So this search looks for the profile's signature instead,
at every time and every CFO, and then measures how much of the preamble lies before it.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from ... import flags
from ...dsp import Complex, Integer, Real, power
from ...frame import training
from ...frame.layout import Layout
from ...results import Flag
from ..acquire import MAX_CFO

# In noise, the agreement with the signature has a standard deviation of 0.08 or less, so the first
# limit has a false-alarm probability of 1e-11. The second is the share of the pairs' contrast that
# must agree. Another profile's signature has a high contrast too, but it does not reach that share.
_AGREEMENT, _MOSTLY_OURS = 0.55, 0.85
# Just before a late start, the power is less than this share of the power after it. Fading is not
# that sudden. The value is empirical, and `test_real_motion_is_still_called_motion` checks it.
_SUDDEN = 0.2
# The search uses this many antennas, and takes this many FFT windows at once.
_ANTENNAS, _WINDOWS = 4, 512


def find_signatures(samples: Complex, layout: Layout) -> Integer:
    """Return about where the cyclic prefix of each of this profile's signatures begins."""
    step = layout.segment // 4
    if samples.shape[1] < layout.fft_size:
        return np.zeros(0, int)
    strongest = samples[np.argsort(-power(samples).sum(axis=1))[:_ANTENNAS]]
    windows = sliding_window_view(strongest, layout.fft_size, axis=1)[:, ::step]
    firsts = range(0, windows.shape[1], _WINDOWS)
    scores = np.concatenate([_agreement(windows[:, i : i + _WINDOWS], layout) for i in firsts])
    # The signature fits all windows that begin inside its cyclic prefix, and some on both sides.
    found = np.flatnonzero(scores)
    runs = np.split(found, np.flatnonzero(np.diff(found) * step > layout.fft_size) + 1)
    middles = [np.average(run, weights=scores[run]) * step for run in runs if len(run)]
    return np.rint(middles).astype(int) - layout.segment // 2


def missing_samples(samples: Complex, layout: Layout, signature: int) -> int:
    """Return how much of the preamble before a signature is missing, or 0 if it is nearly whole."""
    first = max(signature - layout.preamble_samples, 0)
    powers = power(samples[:, first : max(signature + layout.fft_size, 0)]).sum(axis=0)
    before, level = powers[: max(signature - first, 0)], powers[-layout.fft_size :].mean()
    # The preamble is sent as strongly as the signature. It begins where the power passes half that.
    silent = int(np.append(0, np.cumsum(level / 2 - before)).argmax())
    missing = layout.preamble_samples - (len(before) - silent)
    if silent <= layout.segment / 2 or missing <= 1.5 * layout.segment:
        return 0
    off, on = powers[:silent][-layout.segment :], powers[silent:][: layout.segment]
    return missing if max(off.mean(), powers[:silent].mean()) < _SUDDEN * on.mean() else 0


def late_start_flag(layout: Layout, missing: float) -> Flag:
    """Return the flag for a burst that lacks this many samples at its beginning."""
    duration_us = missing / layout.profile.sample_rate * 1e6
    return flags.LATE_START(
        f"the start of the burst is cut off: about {float(f'{duration_us:.2g}'):g} µs of its "
        "preamble are missing. The likely causes are an amplifier that switches on late, a "
        "recorder that starts on a trigger, and lost samples"
    )


def _agreement(windows: Complex, layout: Layout) -> Real:
    """Return how well each of `windows[antenna, window, time]` agrees with the signature, or 0.

    The FFT has two bins for each subcarrier, so the CFO is tried in steps of half a subcarrier.
    """
    size = 2 * layout.fft_size
    powers = power(scipy.fft.fft(windows, size)).sum(axis=0)
    upper = np.roll(powers, -2, axis=1)
    pairs = (upper - powers) / (upper + powers + 1e-30)
    pattern = np.zeros(size, np.float32)
    pattern[2 * layout.subcarriers[::2]] = 2.0 * training.signature_bits(layout) - 1
    pattern /= np.abs(pattern).sum()
    shifts = np.arange(-int(MAX_CFO * size), int(MAX_CFO * size) + 1)
    agreement, contrast = (
        scipy.fft.irfft(scipy.fft.rfft(x) * scipy.fft.rfft(y).conj())[:, shifts]
        for x, y in ((pairs, pattern), (np.abs(pairs), np.abs(pattern)))
    )
    ours = (agreement > _AGREEMENT) & (agreement > _MOSTLY_OURS * contrast)
    return np.asarray((agreement * ours).max(axis=1))
