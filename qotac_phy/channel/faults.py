"""The impairments of the simulated radios, and interference at the access point."""

import numpy as np

from ..dsp import (
    Complex,
    complex_noise,
    from_db,
    interpolate,
    phasor,
    power,
)
from ..frame.layout import Layout
from ..frame.training import DATA_DBFS
from .analogue import compressed, with_image
from .model import Channel
from .paths import Paths

_DEFAULT_HEADROOM_DB = 18.0


def noise_power(layout: Layout, snr_db: float) -> float:
    """Return the noise power per sample that gives this SNR on a channel of unit gain."""
    pair_energy = from_db(DATA_DBFS) * layout.symbol_samples / len(layout.subcarriers)
    return float(pair_energy / from_db(snr_db))


def _amplitude(level_db: float) -> float:
    """Return the amplitude of a signal whose power is `level_db` above that of a device's data."""
    return float(np.sqrt(from_db(DATA_DBFS + level_db)))


def transmitters(sent: Complex, channel: Channel, paths: Paths) -> Complex:
    """Apply each device's CFO, IQ image, LO leakage and amplifier to `sent[device, time]`."""
    time = np.arange(sent.shape[1])
    if paths.offsets.any():
        sent = sent * phasor(paths.offsets[:, None] * (time - len(time) / 2))
    if channel.tx_image_db is not None:
        sent = with_image(sent, channel.tx_image_db)
    if channel.leak_db is not None:
        leakage = paths.leak_phases[:, None] * phasor(paths.oscillators[:, None] * time)
        sent = sent + _amplitude(channel.leak_db) * leakage
    if channel.backoff_db is not None:
        sent = compressed(sent, float(np.sqrt(from_db(channel.backoff_db))))
    return sent


def clock_error(samples: Complex, ppm: float, carrier_per_sample: float) -> Complex:
    """Apply the SFO and the CFO of a receiver whose crystal runs `ppm` too fast."""
    if not ppm:
        return samples
    time = np.arange(samples.shape[1]) / (1 + ppm * 1e-6)
    return interpolate(samples, time) * phasor(-ppm * 1e-6 * carrier_per_sample * time)


def interference(channel: Channel, length: int, rng: np.random.Generator) -> Complex:
    """Return a spur and a wideband interferer, each received over its own Rayleigh channel."""
    total = np.zeros((channel.antennas, length), np.complex64)
    if channel.tone_db is not None:
        tone = _amplitude(channel.tone_db) * phasor(rng.uniform(-0.375, 0.375) * np.arange(length))
        total += complex_noise(rng, (channel.antennas, 1)) * tone
    if channel.interferer_db is not None:
        hiss = _amplitude(channel.interferer_db) * complex_noise(rng, (length,))
        total += complex_noise(rng, (channel.antennas, 1)) * hiss
    total[list(channel.dead_antennas)] = 0
    return total


def front_end(samples: Complex, channel: Channel) -> Complex:
    """Apply the receiver's IQ imbalance, its DC offset and each antenna's gain."""
    if error := channel.iq_imbalance:
        samples = samples.real + 1j * (1 + error) * (samples * np.exp(1j * error)).imag
    if channel.dc_db is not None:
        # Steps of the golden ratio give each antenna's DC offset a fixed and different phase.
        samples = samples + _amplitude(channel.dc_db) * phasor(0.618 * np.c_[: len(samples)])
    if channel.antenna_gain_db:
        samples = samples * np.sqrt(from_db(channel.antenna_gain_db))[:, None]
    return samples.astype(np.complex64, copy=False)


def quantise(samples: Complex, full_scale: float, bits: int) -> Complex:
    """Round I and Q to a converter's steps, and clip them at its full scale."""
    steps = 2 ** (bits - 1)
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32) * (steps / full_scale)
    return (np.clip(np.rint(parts), -steps, steps - 1) * (full_scale / steps)).view(np.complex64)


def converter(samples: Complex, channel: Channel) -> Complex:
    """Apply the ADC, whose full scale is set from the RMS of these samples and the headroom."""
    if channel.bits is None and channel.headroom_db is None:
        return samples
    headroom_db = _DEFAULT_HEADROOM_DB if channel.headroom_db is None else channel.headroom_db
    full_scale = np.sqrt(power(samples).mean(axis=1).max() * from_db(headroom_db))
    return quantise(samples, float(full_scale), channel.bits or 24)
