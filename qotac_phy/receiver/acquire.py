"""Acquisition: the CFO from the preamble, and the burst's profile from the signature.

Both look only at which subcarriers hold power. So they work before any channel is known, and on
the bursts of any profile.
"""

import cmath
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import flags
from ..dsp import Complex, Integer, Real
from ..frame import training
from ..frame.layout import COMBS, NONCOHERENT_VERSION, VERSION, Layout
from ..kernels.fft import angle_in_cycles, twiddle_factors
from ..kernels.jit import kernel
from ..kernels.ofdm import best_bin_pattern, compare_pairs, preamble_spectra
from ..results import Flag
from .ofdm import Sync, demodulate
from .windows import Window

#: The largest CFO that is searched for, as a share of the sample rate.
MAX_CFO = 5 / 32
# The fine CFO is measured over this many segments. At this lag the products of the preamble's
# signs add up to zero, so a spur cannot bias the estimate.
_LONG_LAG = 5
# An antenna shows the preamble if this share of its power lies on the preamble's subcarriers. They
# are 3/8 of all, so noise reaches that share with a probability of less than 1e-7.
_ANTENNA_FITS = 0.85
# Two antennas have the same CFO if it differs by less than this share of the subcarrier spacing.
_SAME_CFO = 0.1

# A signature's pairs of subcarriers agree with our bits on a scale from −1 to 1. Under noise, each
# pair is uniform on that scale, so the mean of 48 pairs has a standard deviation of 0.08 with one
# antenna. The limit for our own signature is lenient, because the header's CRC follows.
_OURS = 0.15
# The other limits are empirical. `test_another_profile_gives_no_rows_and_says_so` and
# `test_bursts_are_found_at_0_db` check them. A signature is clear if its pairs' mean contrast
# passes the first. A clear one is foreign if less than the second share of that contrast agrees
# with our bits, and has another version if the copies of one version bit agree less than the third.
_CLEAR, _MOSTLY_OURS, _WRONG_VERSION_BIT = 0.75, 0.7, -0.6
# Noise gives a preamble fit near 0.5. A burst whose signature fails is reported only above these
# fits: the first if the signature is clearly foreign, and the second if it cannot be read at all.
_FIT_IF_FOREIGN, _FIT_IF_UNREADABLE = 0.7, 0.9


class Preamble(NamedTuple):
    """What the preamble shows."""

    #: `[antenna, time]`, the window's samples with I and Q the right way round.
    samples: Complex
    #: Their coarse timing and their CFO.
    sync: Sync
    #: The antennas on which I and Q were swapped, which mirrors the spectrum.
    swapped: list[int]
    #: The share of the repeating power that lies on the preamble's subcarriers.
    fit: float


class Signature(NamedTuple):
    """What the signature symbol shows."""

    #: The noise power per resource element, on the subcarriers that our signature leaves empty.
    noise: float
    #: Why the burst cannot be decoded with this profile, or None if it can.
    error: Flag | None = None
    #: The preamble fit from which on that error is worth a report.
    fit_needed: float = 0.0


@lru_cache(maxsize=64)
def _preamble_patterns(layout: Layout) -> Real:
    """Return `[pattern, bin]`, which is 1 on the FFT bins that the preamble would occupy.

    The first half has one pattern for each integer CFO. The second half has their mirror images,
    which appear if I and Q are swapped.
    """
    reach = int(MAX_CFO * layout.segment)
    shifts = np.arange(-reach, reach + 1)[:, None]
    bins = layout.subcarriers[training.preamble_mask(layout)] // COMBS
    patterns = np.zeros((2 * len(shifts), layout.segment), np.float32)
    np.put_along_axis(patterns, np.vstack([shifts + bins, shifts - bins]) % layout.segment, 1, 1)
    return patterns


def acquire(window: Window, layout: Layout) -> Preamble:
    """Find the CFO from the preamble, and swap I and Q back on the antennas that need it."""
    samples, swapped = window.samples, []
    match = _match_preamble(samples, layout, window.timing, window.cfo)
    if match.lowest_fit < _ANTENNA_FITS and (swapped := _swapped_antennas(window, layout)):
        samples = samples.copy()
        samples[swapped] = samples[swapped].conj()
        cfo = _coarse_cfo(samples, layout, window.timing)
        match = _match_preamble(samples, layout, window.timing, cfo)
    elif match.mirrored:
        samples, swapped = samples.conj(), list(range(len(samples)))
    return Preamble(samples, Sync(window.timing, match.cfo, 0.0), swapped, match.fit)


class _Match(NamedTuple):
    #: The CFO with I and Q the right way round, and whether the spectrum is mirrored.
    cfo: float
    mirrored: bool
    #: As in `Preamble`, over all antennas and on the worst one.
    fit: float
    lowest_fit: float


def _match_preamble(samples: Complex, layout: Layout, timing: float, cfo: float) -> _Match:
    """Refine a coarse CFO, and resolve its ambiguity of whole cycles per segment."""
    patterns, twiddles = _preamble_patterns(layout), twiddle_factors(layout.segment)
    return _match(samples, timing, cfo, training.PREAMBLE_SIGNS, patterns, twiddles)


@kernel
def _match(
    samples: Complex, timing: float, cfo: float, signs: Real, patterns: Real, twiddles: Complex
) -> _Match:
    """Do the work of `_match_preamble`.

    The autocorrelation over a long lag gives the fine part of the CFO. The preamble's subcarriers
    form a pattern unlike any shift or mirror image of itself, so the best match gives the rest.
    """
    spectra, autocorrelation = preamble_spectra(samples, timing, cfo, signs, _LONG_LAG, twiddles)
    best, fit, lowest_fit = best_bin_pattern(spectra, patterns)
    shifts, segment = len(patterns) // 2, len(twiddles)
    cfo += (angle_in_cycles(autocorrelation) / _LONG_LAG + best % shifts - shifts // 2) / segment
    return _Match(cfo if best < shifts else -cfo, best >= shifts, fit, lowest_fit)


def _coarse_cfo(samples: Complex, layout: Layout, timing: float) -> float:
    """Measure the CFO from each segment of the preamble to the next, as the detector does."""
    preamble = samples[:, max(round(timing), 0) :][:, : layout.preamble_samples]
    preamble = preamble * training.PREAMBLE_SIGNS.repeat(layout.segment)
    product = np.vdot(preamble[:, : -layout.segment], preamble[:, layout.segment :])
    return cmath.phase(product) / (cmath.tau * layout.segment)


def _swapped_antennas(window: Window, layout: Layout) -> list[int]:
    """Return the antennas with a mirrored spectrum, if other antennas have a normal one.

    A mirrored antenna also has the opposite CFO, so each antenna is matched by itself.
    """
    normal, mirrored = [], {}
    for antenna, own in enumerate(window.samples[:, None]):
        match = _match_preamble(own, layout, window.timing, _coarse_cfo(own, layout, window.timing))
        if match.fit >= _ANTENNA_FITS and match.mirrored:
            mirrored[antenna] = match.cfo
        elif match.fit >= _ANTENNA_FITS:
            normal.append(match.cfo)
    # A strong spur fits some mirrored pattern too, but not at the CFO of the other antennas.
    limit = _SAME_CFO / layout.fft_size
    return [n for n, cfo in mirrored.items() if any(abs(cfo - other) < limit for other in normal)]


@lru_cache(maxsize=64)
def _signature_places(layout: Layout) -> tuple[Real, Integer, Integer]:
    """Return the signature's start, and the used and the empty subcarrier of each pair."""
    bits = training.signature_bits(layout)
    lower = 2 * np.arange(len(bits))
    start = np.array([layout.preamble_samples + layout.segment], np.float64)
    return start, lower + bits, lower + ~bits


def identify_frame(samples: Complex, layout: Layout, sync: Sync) -> tuple[Layout, Signature]:
    """Read the signature, and return it with the layout that the rest of the burst has.

    A non-coherent profile has two kinds of burst: those with data, and sounding bursts.
    """
    start = _signature_places(layout)[0]
    symbol = demodulate(samples, layout, sync, start, layout.segment).reshape(len(samples), -1)
    if not layout.coherent:
        kinds = layout, layout.sounding
        layout = max(kinds, key=lambda kind: _compare(symbol, *_signature_places(kind)[1:])[0])
    return layout, read_signature(symbol, layout)


def read_signature(symbol: Complex, layout: Layout) -> Signature:
    """Compare the signature `[antenna, subcarrier]` with this layout's.

    Each bit turns on one of two subcarriers.
    """
    agreement, contrast, noise, wrong_bits = _compare(symbol, *_signature_places(layout)[1:])
    if contrast > _CLEAR:
        version = layout.version ^ wrong_bits
        if version not in (VERSION, NONCOHERENT_VERSION):
            error = flags.OTHER_VERSION(f"the burst has the unknown frame format {version}")
            return Signature(noise, error, _FIT_IF_FOREIGN)
        if version != layout.version or agreement < _MOSTLY_OURS * contrast:
            error = flags.OTHER_PROFILE("the burst was sent under another profile")
            return Signature(noise, error, _FIT_IF_FOREIGN)
    if agreement <= _OURS:
        error = flags.HEADER(
            "a preamble was found, but what follows cannot be read. The likely causes are a weak "
            "signal, a collision, and lost samples"
        )
        return Signature(noise, error, _FIT_IF_UNREADABLE)
    return Signature(noise)


@kernel
def _compare(symbol: Complex, on: Integer, off: Integer) -> tuple[float, float, float, int]:
    """Return the signature's agreement, its contrast, its noise, and the version's wrong bits."""
    pairs, agreement, contrast, noise = compare_pairs(symbol, on, off)
    wrong_bits = 0
    for bit in range(training.VERSION_BITS):
        total = 0.0
        for copy in range(training.VERSION_REPEATS):
            total += pairs[copy * training.VERSION_BITS + bit]
        wrong_bits = 2 * wrong_bits + (total < _WRONG_VERSION_BIT * training.VERSION_REPEATS)
    return agreement, contrast, noise / len(symbol), wrong_bits
