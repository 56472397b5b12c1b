"""The NMSE of a linear scheme in the ideal model, in closed form.

The ideal model has the true channel, perfect synchronisation and no waveform. With the MMSE
combiner, its NMSE is the bound against which the whole chain is measured.
"""

import itertools
import logging
from collections.abc import Sequence

import numpy as np

from ..channel.paths import Paths
from ..dsp import Complex, Integer, Real, from_db, to_db
from ..frame.codec import codec_of
from ..plugins import Choice, Hook, call_combiner, call_precoder, precoder_of
from ..profile import MAX_SPREADING, Profile
from ..results import Measurement
from ..schemes import has_combiner, layout_of
from ..theory import combiners

log = logging.getLogger(__name__)

# A channel that varies is evaluated at this many subcarriers and times.
_BAND_POINTS, _TIME_POINTS = 32, 12
_BATCH_ELEMENTS = 2**18


def precoder_target(profile: Profile) -> Real:
    """Return the weights `[K]` of the sum for which the precoder is designed.

    A device has one precoding weight for both streams, so this is the RMS of their two weights.
    """
    spreads = codec_of(profile).spreads
    return np.sqrt(np.mean(spreads**2 / np.mean(spreads**2, axis=1, keepdims=True), axis=0))


def ideal_nmse(profile: Profile, H: Complex, snr_db: float) -> Real:
    """Return the NMSE `[..., stream]` for static channels `[..., N, K]`, at unit total power."""
    return _moving_nmse(profile, H[..., None, :, :], snr_db)


def ideal_combiners(
    profile: Profile, H: Complex, variance: float, combiner: Hook | None, precoder: Choice
) -> tuple[Complex, list[Real], list[Complex]]:
    """Design the precoder and the combiners of a linear scheme for the true channel.

    H is `[..., repeat, N, K]`. A device whose column is zero is left out of the sums.

    Returns:
        The channel of the virtual antennas, with any precoding weights in it. Then, for each part
        of the scheme, the weights c `[..., I or Q, K]` of the wanted sums and the combiners
        a `[..., I or Q, N]`. The estimate of a sum is Re(aᴴ y).
    """
    scheme, selectors = layout_of(profile).scheme, _selectors(profile, H)
    if profile.precoded:
        weights = call_precoder(
            precoder_of(profile, precoder), H, variance, precoder_target(profile)
        )
        H = H * weights[..., None, :]
    H = combiners.spread_channel(H, scheme.codes)
    scaled = selectors / scheme.amplitudes[:, None]
    wanted = [scaled[..., [streams[0], streams[-1]], :] for streams in scheme.parts]
    if combiner is None:
        levels = scheme.assumed_levels
        return H, wanted, [combiners.iq_combiners(H, variance, c, levels) for c in wanted]
    return H, wanted, [call_combiner(combiner, H, variance, c) for c in wanted]


def _selectors(profile: Profile, H: Complex) -> Real:
    """Return the weight of each device in each sum, `[..., stream, K]`."""
    return codec_of(profile).spreads * np.any(H != 0, axis=(-3, -2))[..., None, :]


def _moving_nmse(
    profile: Profile,
    H: Complex,
    snr_db: float,
    combiner: Hook | None = None,
    precoder: Choice = None,
) -> Real:
    """Return the NMSE for channels `[..., repeat, N, K]`, which may change between the repeats."""
    scheme, variance = layout_of(profile).scheme, float(from_db(-snr_db))
    signal = codec_of(profile).sum_variance(_selectors(profile, H))
    H, wanted, designed = ideal_combiners(profile, H, variance, combiner, precoder)
    parts = zip(scheme.parts, scheme.sent_levels, wanted, designed, strict=True)
    errors = [
        combiners.iq_errors(a, H, variance, c, levels)[..., : len(streams)]
        for streams, levels, c, a in parts
    ]
    error = np.concatenate(errors, axis=-1)
    return np.divide(error, signal, out=np.ones_like(error), where=signal > 0)


def _spread_out(items: Integer, most: int) -> Integer:
    """Return at most `most` evenly spaced items."""
    count = min(most, len(items))
    return items[(2 * np.arange(count) + 1) * len(items) // (2 * count)]


def band_frequencies(profile: Profile, draws: Sequence[Paths]) -> Real:
    """Return the frequencies at which the channel is evaluated, in cycles per sample."""
    layout = layout_of(profile)
    if profile.precoded or not any(paths.delays.any() for paths in draws):
        return np.zeros(1)
    return _spread_out(layout.subcarriers, _BAND_POINTS) / layout.fft_size


def channel_bound(
    profile: Profile,
    snr_db: float,
    draws: Sequence[Paths],
    combiner: Hook | None = None,
    precoder: Choice = None,
) -> Real:
    """Return the bound `[draw, stream]`, averaged over the band and over the burst.

    A device's delay counts as part of its channel. A precoder is designed at the centre of the
    band. With a `combiner`, the result is that combiner's NMSE in the ideal model. A scheme
    without a linear combiner has no such bound, and the result is then NaN.
    """
    if not has_combiner(profile):
        return np.full((len(draws), 2), np.nan)
    layout, frequencies = layout_of(profile), band_frequencies(profile, draws)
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


def measured_bound(profile: Profile, seen: Measurement) -> Real:
    """Return the bound `[stream]` for a received burst, from its estimated channel and SNR.

    The channel is whitened with the estimated noise covariance, and is taken as static.
    """
    count = seen.channel.shape[-1]
    points = np.array([count // 2]) if profile.precoded else _spread_out(np.arange(count), 8)
    levels, directions = np.linalg.eigh(seen.noise_covariance.astype(complex))
    whitener = directions.conj().T / np.sqrt(np.maximum(levels, 1e-9 * levels[-1]))[:, None]
    H = whitener @ np.nan_to_num(seen.channel).transpose(2, 0, 1)
    # Give each device the power gain that equals its SNR, for noise of unit variance.
    gains = np.maximum(np.mean(np.abs(H) ** 2, axis=(0, 1)), 1e-300)
    H *= np.sqrt(np.nan_to_num(from_db(seen.snr_db)) / gains)
    return ideal_nmse(profile, H[points], 0).mean(axis=0)


def shortage(profile: Profile, antennas: int) -> str | None:
    """Return advice if a linear combiner has too few antennas to separate the devices."""
    if profile.precoded or not has_combiner(profile):
        return None
    if profile.devices <= antennas * layout_of(profile).shape.repeats:
        return None
    needed = -(-profile.devices // antennas)
    spreading = f"spreading = {needed}, or " if needed <= MAX_SPREADING else ""
    return (
        f"{profile.devices} devices are more than {antennas} antenna(s) with spreading = "
        f"{profile.spreading} can resolve, so expect large errors. In [link], set {spreading}"
        'precoding = "joint" on a shared clock'
    )


def warn_of_path_loss(gain: float, snr_db: float) -> None:
    """Warn if given channels, with this mean power gain, bring the SNR far below `snr_db`.

    Rayleigh fading alone is 20 dB down in only one draw in a hundred, even for a single link.
    """
    gain_db = float(to_db(gain))
    if gain_db < -20 and snr_db + gain_db < 0:
        log.warning(
            "the given channels have a mean gain of %.0f dB, so the SNR at the antennas is %.0f dB "
            "and not %g dB. Scale them to unit mean power (in Sionna, turn off the path loss and "
            "the shadow fading), or raise snr_db",
            gain_db,
            snr_db + gain_db,
            snr_db,
        )


def warn_of_shortage(profile: Profile, antennas: int) -> None:
    if message := shortage(profile, antennas):
        log.warning(message)
