"""Find multipath that is longer than the cyclic prefix, and the `max_echo_us` that allows for it.

Such paths lie outside the delay basis, so the receiver takes them for noise. Unlike noise or
interference, they are the same in every pilot block.
"""

import math

import numpy as np

from ... import flags
from ...dsp import Complex, Real, cycles, phasor, power
from ...frame.layout import COMBS, CYCLIC_PREFIX_MARGIN
from ...results import Flag
from ..ofdm import demodulate
from .pilot_blocks import PilotBlocks, difference, phase_aligned

# The limits are empirical, and tests/receiver/test_causes.py checks them.
# The power outside the delay basis must have this correlation from one block to the next.
_REPEATS = 0.75
# It must also be this share of all power. A weaker misfit may come from a filter or an IQ image.
_SMALLEST_SHARE = 1e-3
# The header may differ from what the pilots predict by this share of it, which allows for
# inter-symbol interference.
_HEADER_ERROR = 0.25
# A misfit is narrowband if this share of it lies on a few neighbouring pilots.
_NARROWBAND = 0.55
# The suggested cyclic prefix leaves out this share of the late paths' power, and has this margin
# for paths that have faded in this burst.
_IGNORED_SHARE, _MARGIN = 0.03, 1.25
# The power delay profile uses this many pilots in the middle of the band, and this many delays.
_PILOTS, _DELAYS = 24, 64


def long_delay_spread(blocks: PilotBlocks) -> Flag | None:
    """Test whether the channel has paths that the cyclic prefix does not cover."""
    layout, gains = blocks.layout, _without_hop_phases(blocks)
    # Each device's mean delay is removed, because a device that is out of step is another fault.
    neighbours = (gains[:, :, :-1].conj() * gains[:, :, 1:]).sum(axis=(0, 2, 3))
    gains = blocks.advanced(gains, -layout.segment * cycles(neighbours))
    outside = blocks.outside_cyclic_prefix(gains)
    repeated = (outside[:-1].conj() * outside[1:]).sum(axis=(2, 3))
    repeated_power = np.abs(repeated).sum() / outside[1:].size
    share = repeated_power / power(gains).mean()
    if repeated_power < _REPEATS * power(outside).mean() or share < _SMALLEST_SHARE:
        return None
    # Distortion, a spur and another burst with the same pilots may repeat too. But only a channel
    # changes the header in the same way as the pilots.
    noise = power(outside).mean() - repeated_power
    if _header_error(blocks) > _HEADER_ERROR * repeated_power + noise:
        return None
    if _is_narrowband(blocks, outside):
        return None

    mean = np.mean([phase_aligned(block, gains[0]) for block in gains], axis=0)
    delays, powers = power_delay_profile(blocks, mean, noise)
    late = np.abs(delays) > layout.cyclic_prefix / 2
    if powers[late].sum() < _SMALLEST_SHARE * powers.sum():
        return None
    farthest_first = np.argsort(-np.abs(delays))
    covered = np.cumsum(powers[farthest_first]) > _IGNORED_SHARE * powers[late].sum()
    reach = abs(delays[farthest_first[covered.argmax()]])

    # The receiver puts the mean delay in the middle of the cyclic prefix.
    profile, us_per_sample = layout.profile, 1e6 / layout.profile.sample_rate
    needed_us = (2 * _MARGIN * reach - CYCLIC_PREFIX_MARGIN) * us_per_sample
    needed_us = _round_up(needed_us - 2 * profile.max_delay_us)
    return flags.DELAY_SPREAD(
        f"the delay spread is too long for the cyclic prefix: some paths arrive "
        f"{reach * us_per_sample:.2g} µs or more from the mean delay. Set max_echo_us = "
        f"{needed_us:g} in the profile"
    )


def power_delay_profile(blocks: PilotBlocks, gains: Complex, noise: float) -> tuple[Real, Real]:
    """Return delays in samples, and the power at each, from gains `[device, pilot, antenna]`.

    The method is sparse Bayesian learning, which has no sidelobes to hide a weak path. A comb tells
    delays apart only within a quarter of a symbol. Weak paths tend to come late, so three quarters
    of that range are put after the mean delay.
    """
    layout = blocks.layout
    middle = slice((gains.shape[1] - _PILOTS) // 2, (gains.shape[1] + _PILOTS) // 2)
    delays = layout.segment * (np.arange(_DELAYS) / _DELAYS - 0.25)
    steering = np.exp(-2j * np.pi * blocks.frequencies[:COMBS, middle, None] * delays)
    adjoint, own = steering.conj().mT, gains[:, middle]
    measured = np.array([(x @ x.conj().mT).mean(axis=0) for x in _by_comb(own)]) / own.shape[-1]
    powers = np.full(_DELAYS, power(own).mean() / _DELAYS)
    floor = np.eye(_PILOTS) * max(noise, 1e-5 * power(own).mean())
    for _ in range(12):
        filters = np.linalg.solve((steering * powers) @ adjoint + floor, steering)
        found = (filters.conj() * (measured @ filters)).real.sum(axis=(0, 1))
        powers *= found / (steering.conj() * filters).real.sum(axis=(0, 1))
    return delays, powers


def _by_comb(gains: Complex) -> list[Complex]:
    return [gains[comb::COMBS] for comb in range(min(len(gains), COMBS))]


def _without_hop_phases(blocks: PilotBlocks) -> Complex:
    """Return the gains without the phase that a device's CFO adds between the symbols of a block.

    With more than four devices, neighbouring pilots are sent in different symbols. That phase then
    forms a periodic pattern along the comb, which would look like a late path.
    """
    gains, symbols = blocks.gains, blocks.layout.block_symbols
    if symbols == 1:
        return gains
    products = (gains[:, :, :-1].conj() * gains[:, :, 1:]).sum(axis=(0, 3))
    steps = np.stack([products[:, first::symbols].sum(axis=1) for first in range(symbols)], axis=1)
    steps = cycles(steps * steps.sum(axis=1, keepdims=True).conj())
    steps -= steps.mean(axis=1, keepdims=True)
    phases = (np.cumsum(steps, axis=1) - steps)[:, np.arange(gains.shape[2]) % symbols]
    return gains * phasor(-phases)[..., None]


def _is_narrowband(blocks: PilotBlocks, outside: Complex) -> bool:
    """Return True if most of the misfit lies on five pilots, as with a spur or a DC blocker."""
    by_pilot = power(blocks.weak_vectors.mT @ outside).sum(axis=(0, 1, 3))
    return bool(np.convolve(by_pilot, np.ones(5)).max() > _NARROWBAND * by_pilot.sum())


def _header_error(blocks: PilotBlocks) -> float:
    """Return how far the header is from QPSK symbols times the first block's unfiltered gains.

    A device sends its header on the same subcarriers as its pilots. The result is a power in the
    units of the gains.
    """
    layout, gains = blocks.layout, blocks.gains[0]
    starts = layout.symbol_starts(layout.header_symbols[0]).astype(float)
    grid = demodulate(blocks.samples, layout, blocks.sync, starts, layout.cyclic_prefix)
    received = np.moveaxis(grid[:, layout.hops(layout.word_symbols), layout.device_combs], 0, -1)
    combined = np.vecdot(gains, received)
    expected = gains * (np.sign(combined.real) + 1j * np.sign(combined.imag))[..., None] / 2**0.5
    received = received * np.sqrt(power(gains).sum() / (power(received).sum() + 1e-30))
    return difference(expected, received)


def _round_up(value: float) -> float:
    """Round up to 1, 1.5, 2, 3, 4, 6 or 8 times a power of ten, so that most bursts agree."""
    unit = 10.0 ** math.floor(math.log10(value))
    return next(step * unit for step in (1, 1.5, 2, 3, 4, 6, 8, 10) if step * unit >= value)
