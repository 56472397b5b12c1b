"""Find samples that were lost or repeated inside a burst.

If d samples are lost, all later pilots arrive d samples early. Their gains then equal the earlier
ones times exp(2πj f d), at each frequency f. Fading has no reason to follow that pattern.
"""

import numpy as np

from ... import flags
from ...dsp import Complex, Real, power
from ...frame.layout import Layout
from ...results import Flag
from ..ofdm import Sync
from .pilot_blocks import PilotBlocks, difference, phase_aligned

# The limits are empirical, and tests/receiver/test_causes.py checks them.
# A shift in time must explain all but this share of the difference between two blocks.
_UNEXPLAINED = 0.15
# The smallest shift that counts, in samples. It is a fraction because a recording may have been
# resampled. A shift that an SFO of up to 300 ppm explains in all blocks does not count either.
_SMALLEST_SHIFT, _LARGEST_SFO = 0.2, 300e-6
# A block is not where it should be if this share of its power fits no channel.
_MISPLACED = 0.01
# Delays are estimated on a grid with this many points for each sample.
_OVERSAMPLING = 16


def lost_inside_preamble(samples: Complex, layout: Layout, sync: Sync) -> Flag | None:
    """Test whether the end of the preamble is shifted against its beginning.

    Seven segments apart, the preamble repeats with the same sign. If it does not, the estimate of
    the CFO is wrong, and the rest of the burst cannot be read.
    """
    times = max(round(sync.timing), 0) + layout.segment // 2 + np.arange(layout.segment)
    early, reach = samples[:, times], layout.segment // 2
    late = samples[:, times + 7 * layout.segment + np.arange(-reach, reach)[:, None]]
    energies = power(early).sum() * power(late).sum(axis=(0, 2))
    match = power(np.einsum("nt,nst->s", early.conj(), late)) / (energies + 1e-30)
    if 1 - match.max() >= 2 * _UNEXPLAINED * (1 - match[reach]):
        return None
    return flags.LOST_SAMPLES("samples were lost or repeated inside the preamble")


def lost_before_pilots(blocks: PilotBlocks) -> Flag | None:
    """Test whether all pilot blocks are shifted by the same time against the preamble."""
    layout, misfit = blocks.layout, blocks.misfit.min()
    if misfit < _MISPLACED * power(blocks.gains[0]).mean():
        return None
    offsets = _offsets(blocks, 2 * layout.symbol_samples)
    candidates = blocks.gains_at(blocks.starts[0] + offsets)
    misfits, powers = blocks.misfit_of(candidates), power(candidates).mean(axis=(1, 2, 3))
    # About half of the power of data or of noise fits a channel by chance.
    offset = offsets[np.argmax(powers - 2 * misfits)]
    shifted = blocks.gains_at(blocks.starts + offset)
    powers = power(shifted).mean(axis=(1, 2, 3))
    share = np.median(blocks.misfit_of(shifted) / (powers + 1e-30))
    before = np.min(blocks.misfit / (power(blocks.gains).mean(axis=(1, 2, 3)) + 1e-30))
    if abs(offset) <= layout.cyclic_prefix / 2 or share >= _UNEXPLAINED * min(before, 0.3):
        return None
    what = "lost" if offset < 0 else "repeated"
    return flags.LOST_SAMPLES(f"samples were {what} between the preamble and the first pilots")


def lost_between_blocks(blocks: PilotBlocks, good: int, other: int, noise: float) -> Flag | None:
    """Test whether the block `other` is a shifted copy of its neighbour, the block `good`.

    `noise` is the difference that noise alone would cause between two blocks.
    """
    layout, reference, gains = blocks.layout, blocks.gains[good], blocks.gains[other]
    change = min(difference(reference, gains) - noise, float(power(reference).mean()) / 2)
    allowed = noise + _UNEXPLAINED * change
    offset = 0.0
    if blocks.misfit[other] > noise:
        offset = _search(blocks, reference, other)
        gains = blocks.gains_at(blocks.starts[other : other + 1] + offset)[0]

    delays, matches = _match_by_delay(blocks, reference, gains)
    common = delays[matches.sum(axis=0).argmax()]
    direction = np.sign(other - good)
    if difference(reference, blocks.advanced(gains, common)) < allowed:
        shift = direction * (offset + common)
        if offset and abs(shift) < 0.7:  # The search has only moved away from some interference.
            return None
        return None if _is_clock_drift(blocks, shift) else _flag(shift, layout)

    # If only some devices are shifted, the fault is in their transmitters.
    own = delays[matches.argmax(axis=1)]
    improvement = matches.max(axis=1) - matches[:, 0]
    shifted = (np.abs(own) > 0.5) & (improvement > 0.1 * improvement.max())
    if offset or not 0 < shifted.sum() < layout.devices:
        return None
    if difference(reference, blocks.advanced(gains, own * shifted)) >= min(allowed, 3 * noise):
        return None
    names = ", ".join(map(str, np.flatnonzero(shifted).tolist()))
    return flags.LOST_SAMPLES(f"the transmitter of device {names} lost or repeated samples")


def lost_inside_block(blocks: PilotBlocks, good: int, other: int, noise: float) -> Flag | None:
    """Test whether one part of the block `other` is shifted against its other part.

    The block `good` gives the expected samples. Every shift up to the length of the cyclic prefix
    is tried at every sample, with running sums. Each of the two parts may have its own phase.
    """
    layout, reference, gains = blocks.layout, blocks.gains[good], blocks.gains[other]
    delays, matches = _match_by_delay(blocks, reference, gains)
    delay = delays[matches.sum(axis=0).argmax()]
    # The devices' phases come from the longer of the two parts, which has this delay.
    aligned = phase_aligned(reference, blocks.advanced(gains, delay))
    expected = blocks.waveform(aligned)
    received = blocks.to_time(blocks.grids_at(blocks.starts[other : other + 1])[0])
    floor = noise * power(expected).sum() / (power(reference).mean() + 1e-30)

    # The running sums begin on the side of the good block, where the samples are not shifted.
    direction = 1 if other > good else -1
    shifts = np.arange(-layout.cyclic_prefix, layout.cyclic_prefix + 1)
    energies = np.zeros((len(shifts), received[0].size))
    products = np.zeros_like(energies, complex)
    for i, shift in enumerate(shifts):
        moved = np.roll(expected, shift, axis=-1)
        energies[i] = (power(moved) + power(received)).sum(axis=0).ravel()[::direction].cumsum()
        products[i] = (moved.conj() * received).sum(axis=0).ravel()[::direction].cumsum()
    # The squared error of a part is its energy less twice the size of its correlation.
    near = energies - 2 * np.abs(products)
    far = energies[:, -1:] - energies - 2 * np.abs(products[:, -1:] - products)
    errors, in_one_piece = near[layout.cyclic_prefix] + far, near[:, -1].min()
    shift = shifts[errors.min(axis=1).argmin()]
    if not shift or in_one_piece < 2 * floor:
        return None
    if errors.min() - floor > 2 * _UNEXPLAINED * (in_one_piece - floor):
        return None
    return _flag(direction * shift, layout)


def _flag(shift: float, layout: Layout) -> Flag:
    """Describe a shift of the later samples. It is negative if they arrive early."""
    if not -2 * layout.fft_size < shift < layout.fft_size / 2:  # It may be another block's match.
        return flags.LOST_SAMPLES("many samples were lost or repeated inside the burst")
    count = round(abs(shift)) if abs(shift) > 0.7 else round(abs(shift), 1)
    what = "lost" if shift < 0 else "repeated"
    amount = "1 sample was" if count == 1 else f"{count:g} samples were"
    return flags.LOST_SAMPLES(f"{amount} {what} inside the burst")


def _offsets(blocks: PilotBlocks, reach: float) -> Real:
    """Return the offsets to try. They are so close that one of them fits the cyclic prefix."""
    step = blocks.layout.cyclic_prefix / 2
    return step * np.arange(-int(reach / step), int(reach / step) + 1)


def _search(blocks: PilotBlocks, reference: Complex, block: int) -> float:
    """Return the offset from a block's nominal start at which the samples match `reference` best.

    The search stops short of the neighbouring blocks, which would match too.
    """
    layout = blocks.layout
    reach = np.diff(blocks.starts).min() - layout.block_symbols * layout.symbol_samples
    offsets = _offsets(blocks, reach)
    scores = []
    for some in np.array_split(offsets, 1 + len(offsets) * reference.size // 2**18):
        gains = blocks.gains_at(blocks.starts[block] + some)
        delays, matches = _match_by_delay(blocks, reference, gains, oversampling=2)
        near = matches.sum(axis=1)[:, np.abs(delays) <= layout.cyclic_prefix / 2].max(axis=1)
        scores.append(near / np.sqrt(power(gains).sum(axis=(1, 2, 3)) + power(reference).sum()))
    return float(offsets[np.concatenate(scores).argmax()])


def _match_by_delay(
    blocks: PilotBlocks, reference: Complex, gains: Complex, oversampling: int = _OVERSAMPLING
) -> tuple[Real, Real]:
    """Return some delays, and for each the size of the correlation `[..., device, delay]`."""
    layout = blocks.layout
    size = oversampling * layout.segment
    products = np.zeros((*gains.shape[:-2], size), np.complex64)
    bins = np.floor(blocks.frequencies * layout.segment).astype(int)
    products[..., np.arange(layout.devices)[:, None], bins] = np.vecdot(reference, gains)
    return np.fft.fftfreq(size) * layout.segment, np.abs(np.fft.ifft(products))


def _is_clock_drift(blocks: PilotBlocks, shift: float) -> bool:
    """Return True if the shift is too small to count, or if an SFO explains it."""
    if abs(shift) > _LARGEST_SFO * np.diff(blocks.starts).max() + _SMALLEST_SHIFT:
        return False
    delays, matches = _match_by_delay(blocks, blocks.gains[:-1], blocks.gains[1:])
    steps = delays[matches.sum(axis=1).argmax(axis=-1)]
    if len(steps) == 1:  # With only two blocks, a whole sample is taken as lost.
        return abs(shift) < 0.85
    # An SFO shifts every block alike, and fading shifts each at random. So one must stand out.
    rest = np.sort(np.abs(steps))[:-1]
    return bool(np.ptp(steps) < _SMALLEST_SHIFT or rest.max() > abs(shift) / 3)
