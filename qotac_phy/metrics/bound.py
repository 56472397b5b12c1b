"""The ideal model of a profile: the true channel, perfect synchronisation and no waveform."""

import itertools
import logging
from collections.abc import Sequence

import numpy as np

from ..channel.paths import Paths
from ..dsp import Complex, Integer, Real, from_db
from ..frame.codec import codec_of
from ..plugins import Choice, Hook, call_combiner, call_precoder, precoder_of
from ..profile import MAX_SPREADING, Profile
from ..schemes import layout_of
from ..theory import combiners

log = logging.getLogger(__name__)

_BAND_POINTS, _TIME_POINTS = 32, 12
_BATCH_ELEMENTS = 2**18


def precoder_target(profile: Profile) -> Real:
    """One weight serves both streams, so it aims between their two selectors."""
    spreads = codec_of(profile).spreads
    return np.sqrt(np.mean(spreads**2 / np.mean(spreads**2, axis=1, keepdims=True), axis=0))


def ideal_nmse(profile: Profile, H: Complex, snr_db: float) -> Real:
    """The NMSE `[..., stream]` over still channels `[..., N, K]`, at unit total power."""
    return _moving_nmse(profile, H[..., None, :, :], snr_db)


def _moving_nmse(
    profile: Profile,
    H: Complex,
    snr_db: float,
    combiner: Hook | None = None,
    precoder: Choice = None,
) -> Real:
    """The same over `[..., repeat, N, K]`. A device whose column is zero is left out."""
    scheme, variance = layout_of(profile).scheme, float(from_db(-snr_db))
    selectors = codec_of(profile).spreads * np.any(H != 0, axis=(-3, -2))[..., None, :]
    if profile.precoded:
        weights = call_precoder(
            precoder_of(profile, precoder), H, variance, precoder_target(profile)
        )
        H = H * weights[..., None, :]
    H = combiners.spread_channel(H, scheme.codes)
    errors = []
    for streams, levels in zip(map(list, scheme.parts), scheme.sent_levels, strict=True):
        c = (selectors / scheme.amplitudes[:, None])[..., [streams[0], streams[-1]], :]
        if combiner is None:
            a = combiners.rail_combiners(H, variance, c, scheme.assumed_levels)
        else:
            a = call_combiner(combiner, H, variance, c)
        errors.append(combiners.rail_errors(a, H, variance, c, levels)[..., : len(streams)])
    error, signal = np.concatenate(errors, axis=-1), codec_of(profile).sum_variance(selectors)
    return np.divide(error, signal, out=np.ones_like(error), where=signal > 0)


def _spread_out(items: Integer, most: int) -> Integer:
    count = min(most, len(items))
    return items[(2 * np.arange(count) + 1) * len(items) // (2 * count)]


def channel_bound(
    profile: Profile,
    snr_db: float,
    draws: Sequence[Paths],
    combiner: Hook | None = None,
    precoder: Choice = None,
) -> Real:
    """The bound `[draw, stream]`, averaged over the band and the burst where the channel varies.

    A device's delay counts as part of its channel. A precoder is taken at the band's centre.
    With a `combiner`, it is no bound, but that combiner's error in the ideal model.
    """
    layout = layout_of(profile)
    flat = profile.precoded or not any(paths.delays.any() for paths in draws)
    frequencies = (
        np.zeros(1) if flat else _spread_out(layout.subcarriers, _BAND_POINTS) / layout.fft_size
    )
    times: Real = np.zeros((1, 1))
    if draws[0].moving:
        groups = layout.data_symbols.reshape(-1, layout.data_symbols.shape[-1])
        times = layout.symbol_starts(_spread_out(groups, _TIME_POINTS)) + layout.fft_size / 2
    antennas = len(draws[0].waves) * len(layout.scheme.codes)
    size = len(frequencies) * (antennas + profile.devices) * profile.devices
    batch, bounds = 1 + _BATCH_ELEMENTS // size, np.zeros((len(draws), 2))
    for first, repeats in itertools.product(range(0, len(draws), batch), times):
        some = slice(first, first + batch)
        H = np.stack([paths.response(frequencies, repeats) for paths in draws[some]])
        bounds[some] += _moving_nmse(profile, H, snr_db, combiner, precoder).mean(axis=1) / len(
            times
        )
    return bounds


def shortage(profile: Profile, antennas: int) -> str | None:
    """What to do, if the profile has more devices than the antennas can resolve."""
    if profile.precoded or profile.devices <= antennas * len(layout_of(profile).scheme.codes):
        return None
    needed = -(-profile.devices // antennas)
    spreading = f"spreading = {needed}, or " if needed <= MAX_SPREADING else ""
    return (
        f"{profile.devices} devices are more than {antennas} antenna(s) with spreading = "
        f"{profile.spreading} can resolve, so expect large errors. In [link], set {spreading}"
        'precoding = "joint" on a shared clock'
    )


def warn_of_shortage(profile: Profile, antennas: int) -> None:
    if message := shortage(profile, antennas):
        log.warning(message)
