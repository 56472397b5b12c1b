"""Run a scheme in the ideal model, which is y = H s + w with the true channel and no waveform.

This is a Monte Carlo simulation of one burst. For the NMSE of the linear schemes, `bound.py`
has a closed form.
"""

import numpy as np

from ..channel.paths import Paths
from ..dsp import Boolean, Complex, Integer, Numbers, Real, complex_noise, from_db
from ..frame.codec import codec_of
from ..frame.layout import Layout
from ..plugins import Choice, Hook
from ..profile import Profile
from ..schemes import layout_of
from ..schemes.calls import checked_receive
from ..schemes.received import Received, pieces
from ..schemes.rows import row_elements
from .bound import band_frequencies, ideal_combiners


def active_devices(paths: Paths) -> Boolean:
    """Return `[device]`, which is false for the devices that the channel keeps silent."""
    return np.asarray(paths.waves.any(axis=(0, 2, 3)))


def _channel_of(layout: Layout, paths: Paths, elements: Integer) -> Complex:
    """Return the true H `[..., N, K]` on some resource elements of the data."""
    groups, subcarriers = np.divmod(elements, len(layout.subcarriers))
    frequencies = layout.subcarriers / layout.fft_size
    if not paths.delays.any():
        frequencies, subcarriers = np.zeros(1), np.zeros_like(subcarriers)
    groups = groups if paths.moving else np.zeros_like(groups)
    symbols = layout.data_symbols[0, groups.min() : groups.max() + 1, 0]
    times = layout.symbol_starts(symbols) + layout.fft_size / 2
    return paths.response(frequencies, times)[subcarriers, groups - groups.min()]


def ideal_output(
    profile: Profile, snr_db: float, paths: Paths, readings: Real, seed: tuple[int, ...]
) -> dict[str, Numbers]:
    """Return a scheme's output for one burst of readings `[device, column, row]`.

    The scheme's own `transmit` and `receive` are called. Each resource element has the channel
    of the subcarrier and the OFDM symbol on which the waveform would carry it.
    """
    layout, rng = layout_of(profile), np.random.default_rng([*seed, 8])
    variance, antennas = float(from_db(-snr_db)), len(paths.waves)
    sent = [row_elements(layout, own, k, (*seed, 7, k)) for k, own in enumerate(readings)]
    s = np.stack(sent, axis=-1)
    elements = layout.value_elements.reshape(-1, layout.width)

    def received(rows: Integer) -> Received:
        H = _channel_of(layout, paths, elements[rows])
        y = (H @ s[rows, ..., None])[..., 0]
        y = y + variance**0.5 * complex_noise(rng, y.shape)
        if not layout.coherent:
            return Received(y, variance, 0.0, rows)
        return Received(y, variance, 0.0, rows, active_devices(paths), lambda: H)

    rows = pieces(len(s), layout.width * antennas * profile.devices)
    return checked_receive(layout.scheme, map(received, rows))


def ideal_linear_output(
    profile: Profile,
    snr_db: float,
    paths: Paths,
    readings: Real,
    seed: tuple[int, ...],
    combiner: Hook | None,
    precoder: Choice,
) -> dict[str, Real]:
    """Return a linear scheme's f and g for one full burst of readings `[device, stream, row]`."""
    layout, codec, rng = layout_of(profile), codec_of(profile), np.random.default_rng([*seed, 8])
    scheme, variance = layout.scheme, float(from_db(-snr_db))
    times = layout.symbol_starts(layout.data_symbols[0, 0]) if paths.moving else np.zeros(1)
    H = paths.response(band_frequencies(profile, [paths]), times.astype(float))
    H, _, combiners = ideal_combiners(profile, H, variance, combiner, precoder)
    values = np.stack([layout.to_rails(codec.encode(x, k)) for k, x in enumerate(readings)], -1)
    sums = np.zeros(values.shape[:2])
    for streams, a in zip(map(list, scheme.parts), combiners, strict=True):
        per_stream = scheme.amplitudes[streams] * [1, 1j][: len(streams)]
        s = np.tensordot(per_stream, values[streams], 1)
        for i in range(len(H)):  # The resource elements take the frequencies in turn.
            y = s[i :: len(H)] @ H[i].T
            y = y + variance**0.5 * complex_noise(rng, y.shape)
            sums[streams, i :: len(H)] = (a[i, : len(streams)].conj() @ y.T).real
    sums = layout.from_rails(sums[None])[0]
    no_error = np.zeros_like(sums)
    return codec.decode(sums, no_error, no_error, np.flatnonzero(active_devices(paths)))
