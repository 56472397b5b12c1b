"""Draw random multipath channels from the devices to the antennas."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..dsp import Complex, Real, complex_noise, from_db, phasor, power
from ..errors import require
from ..profile import Profile
from .delay_lines import DELAY_LINES, DIRECT_DOPPLER
from .given import checked_paths
from .model import Channel, PerDevice
from .paths import Paths

# `echo_us` adds this many delayed paths to the first one.
_DELAYED_PATHS = 3
# With Doppler, each path is a sum of this many sinusoids.
_WAVES = 32
_DELAY_SPREAD_US = 0.1
# The largest relative error of a device's LO. A device corrects the CFO of its bursts, but its LO
# leakage stays at the LO's own frequency.
_CRYSTAL_ERROR = 20e-6


@dataclass(frozen=True)
class _Taps:
    """The paths of one channel draw, without Doppler and the devices' own gains and delays."""

    #: `[antenna, device, path]`, the Rayleigh part of each path, and its mean power.
    scattered: Complex
    power: Real
    #: `[antenna, device]`, the line-of-sight part of the first path.
    direct: Complex
    #: `[device, path]`
    delays_us: Real


def _per_device(value: PerDevice, devices: int, rng: np.random.Generator) -> Real:
    """Return a setting for each device: the given list, or uniform draws within ± `value`."""
    draws = rng.uniform(-1, 1, devices)
    return np.array(value) if isinstance(value, tuple) else value * draws


def _exponential_profile(
    channel: Channel, devices: int, draw: int, rng: np.random.Generator
) -> _Taps:
    """Draw a first path and, with `echo_us`, delayed paths that are each 3 dB weaker.

    The same random numbers are drawn for all settings, so a seed always gives the same first path.
    """
    gains = complex_noise(rng, (channel.antennas, devices, 1 + _DELAYED_PATHS)).astype(complex)
    direct = np.exp(2j * np.pi * rng.random(gains.shape[:2]))
    delays = np.sort(rng.random((devices, _DELAYED_PATHS - 1)), axis=1)
    delays = np.pad(delays, ((0, 0), (1, 1)), constant_values=(0, 1)) * channel.echo_us
    shares = 0.5 ** np.arange(1 + _DELAYED_PATHS if channel.echo_us else 1)
    shares, in_sight = shares / shares.sum(), 0.0
    if channel.matrices is not None:
        gains[..., 0] = channel.matrices[draw % len(channel.matrices), : channel.antennas, :devices]
    elif channel.fading == "rician":
        in_sight = shares[0] / (1 + from_db(-channel.rician_k_db))
    elif channel.fading == "none":
        in_sight, direct = shares[0], np.ones_like(direct)
    shares[0] -= in_sight
    used = slice(len(shares))
    return _Taps(gains[..., used] * shares**0.5, shares, direct * in_sight**0.5, delays[:, used])


def _delay_line(channel: Channel, devices: int, rng: np.random.Generator) -> _Taps:
    """Draw the taps of a 3GPP TDL model."""
    line, shape = DELAY_LINES[channel.fading], (channel.antennas, devices)
    spread_us = _DELAY_SPREAD_US if channel.delay_spread_us is None else channel.delay_spread_us
    shares, in_sight = from_db(line.powers_db), from_db(line.direct_db)
    shares, in_sight = (x / (shares.sum() + in_sight) for x in (shares, in_sight))
    return _Taps(
        scattered=complex_noise(rng, (*shape, len(shares))) * shares**0.5,
        power=shares,
        direct=np.exp(2j * np.pi * rng.random(shape)) * in_sight**0.5,
        delays_us=np.tile(line.delays, (devices, 1)) * spread_us,
    )


def _given(channel: Channel, devices: int, draw: int, rng: np.random.Generator) -> _Taps:
    """Take the taps from the user's own paths."""
    paths, antennas = channel.paths, channel.antennas
    assert paths is not None
    a, tau = checked_paths(paths(rng, antennas, devices)) if callable(paths) else paths
    require(
        a.shape[1] >= antennas and a.shape[2] >= devices,
        f"paths have {a.shape[1]} antennas and {a.shape[2]} devices, not {antennas} and {devices}",
    )
    gains, delays = a[draw % len(a), :antennas, :devices], tau[draw % len(a), :devices]
    mean_power = power(gains).sum(axis=0) / np.maximum(np.count_nonzero(gains, axis=0), 1)
    return _Taps(gains, mean_power * (gains != 0), np.zeros(gains.shape[:2], complex), delays * 1e6)


def _clarke(taps: _Taps, rng: np.random.Generator) -> tuple[Complex, Real]:
    """Apply Clarke's Doppler model, as a sum of sinusoids that arrive from all directions.

    Returns the sinusoids' gains, which add up to each path's gain at time 0, and their Doppler
    shifts as fractions of the maximum.
    """
    shape = (*taps.scattered.shape, _WAVES)
    spread = complex_noise(rng, shape) * np.sqrt(taps.power / _WAVES)[..., None]
    spread += taps.scattered[..., None] / _WAVES - spread.mean(axis=-1, keepdims=True)
    shifts = np.cos(np.pi * (np.arange(_WAVES) + rng.random(shape[1:])) / _WAVES)
    waves = np.pad(spread, [(0, 0)] * 3 + [(0, 1)])
    waves[:, :, 0, -1] = taps.direct
    return waves, np.pad(shifts, [(0, 0), (0, 0), (0, 1)], constant_values=DIRECT_DOPPLER)


def share_of(channel: Channel, draws: range) -> Channel:
    """Return the channel with only these draws of its `matrices` or `paths`, which repeat."""
    matrices = None if channel.matrices is None else channel.matrices.take(draws, 0, mode="wrap")
    paths: Any = channel.paths
    if isinstance(paths, tuple):
        paths = tuple(array.take(draws, 0, mode="wrap") for array in paths)
    return replace(channel, matrices=matrices, paths=paths)


class Draws:
    """Yields the channels of one seed. The ideal model and the chain get the same ones."""

    def __init__(self, profile: Profile, channel: Channel, seed: int, first: int = 0) -> None:
        """With `matrices` or `paths`, `first` is the index of the first draw to use."""
        self._profile, self._channel, self._count = profile, channel, first
        self._rng, *_, self._motion, self._leaks = np.random.default_rng([seed, 1]).spawn(5)

    def __next__(self) -> Paths:
        channel, rng, devices = self._channel, self._rng, self._profile.devices
        if channel.paths is not None:
            taps = _given(channel, devices, self._count, rng)
        elif channel.fading in DELAY_LINES:
            taps = _delay_line(channel, devices, rng)
        else:
            taps = _exponential_profile(channel, devices, self._count, rng)
        self._count += 1
        if channel.doppler_hz:
            waves, shifts = _clarke(taps, self._motion)
        else:
            waves, shifts = taps.scattered[..., None].copy(), np.zeros((*taps.delays_us.shape, 1))
            waves[:, :, 0, 0] += taps.direct
        waves *= np.sqrt(from_db(_per_device(channel.gain_db, devices, rng)))[:, None, None]
        waves[:, list(channel.silent_devices)] = 0
        waves[list(channel.dead_antennas)] = 0
        delays_us = _per_device(channel.delay_us, devices, rng)[:, None] + taps.delays_us
        rate, (place, phase) = self._profile.sample_rate, self._leaks.uniform(-1, 1, (2, devices))
        return Paths(
            waves=waves,
            shifts=shifts * (channel.doppler_hz / rate),
            delays=delays_us * rate / 1e6,
            offsets=_per_device(channel.offset_hz, devices, rng) / rate,
            oscillators=place * (_CRYSTAL_ERROR * self._profile.center_frequency / rate),
            leak_phases=phasor(phase),
        )
