"""The ideal model: fading, the combiner and noise, applied to the rows without a waveform."""

import numpy as np

from ..channel.fading import Draws
from ..channel.model import Channel
from ..channel.paths import Paths
from ..dsp import Boolean, Complex, Real, energy, from_db, to_db
from ..experiments.plan import chain_loss_db
from ..metrics.ideal import active_devices, ideal_output
from ..plugins import Hook, call_combiner, call_precoder, precoder_of
from ..profile import Profile
from ..runs.simulated_chain import coherence_bursts
from ..schemes import has_combiner, layout_of
from ..theory import combiners
from .backend import Arrival
from .options import LinkOptions

# A frequency-selective channel is sampled at this many subcarriers.
_BAND_POINTS = 8
# The rows are in single precision, so a gain is known only to this relative accuracy.
_ROUNDING = 1e-6


def _linear_burst(
    profile: Profile,
    combiner: Hook | None,
    H: Complex,
    variance: float,
    rows: Real,
    row_peak: float,
    rng: np.random.Generator,
) -> Arrival:
    """Send the rows `[device, row]` over the channel `H[subcarrier, N, K]`, and combine them.

    With spreading, N counts each antenna once for each repeat. The half width of the interval is
    six standard deviations of the noise, plus the largest error that the misalignment can cause
    for rows of up to `row_peak`.
    """
    scheme, heard, count = layout_of(profile).scheme, H.any(axis=(0, 1)), rows.shape[1]
    rows = np.pad(rows, ((0, 0), (0, -count % (2 * len(H)))))
    values = rows.reshape(len(rows), len(H), -1, 2).transpose(1, 3, 0, 2).copy()
    levels = np.sqrt(energy(values).sum(axis=0, dtype=float) * 2 / count)
    if profile.precoded:  # Each device divides its rows by its weight in the profile.
        levels[:] = profile.f.weights
    sizes = levels * heard / scheme.amplitudes[:, None]
    gains = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    sums, stds, half_widths = np.empty((3, len(H), values.shape[-1], 2))
    for streams in map(list, scheme.parts):
        c = sizes[[streams[0], streams[-1]]]
        if combiner is None:
            a = combiners.iq_combiners(H, variance, c, scheme.assumed_levels)[:, : len(streams)]
        else:
            a = call_combiner(combiner, H, variance, c)[:, : len(streams)]
        through = combiners.real_vector(a @ H.conj()).reshape(len(H), len(streams), 2, -1)
        through = (through[:, :, : len(streams)] * gains[streams]).reshape(len(H), len(streams), -1)
        sent = values[:, streams].reshape(len(H), -1, values.shape[-1])
        noise = np.sqrt(variance / 2 * energy(a))[..., None]
        clean = through.astype(np.float32) @ sent
        sums[..., streams] = (clean + noise * rng.standard_normal(clean.shape)).mT
        misaligned = clean - (heard.astype(np.float32) @ values)[:, streams]
        stds[..., streams] = np.sqrt(noise**2 + np.mean(misaligned**2, axis=-1, keepdims=True)).mT
        wanted = np.kron(np.eye(len(streams)), np.ones(len(rows))) * (sizes[streams] > 0).ravel()
        misalignment = (abs(through - wanted) + _ROUNDING * wanted).sum(axis=-1, keepdims=True)
        half_widths[..., streams] = (6 * noise + row_peak * misalignment).mT
    sums, stds, half_widths = (x.ravel()[:count] for x in (sums, stds, half_widths))
    return Arrival(np.asarray(heard), sums, stds, half_widths)


def _scheme_burst(
    profile: Profile,
    snr_db: float,
    paths: Paths,
    rows: Real,
    senders: Boolean,
    seed: tuple[int, ...],
) -> Arrival:
    """Send the rows `[device, row]` with the scheme's own `transmit` and `receive`."""
    output = ideal_output(profile, snr_db, paths, rows[:, None].astype(float), seed)
    unknown = np.full(rows.shape[1], np.nan)
    f, std, low, high = (output.get(name, unknown) for name in ("f", "f_std", "f_low", "f_high"))
    heard = active_devices(paths) if layout_of(profile).coherent else senders
    return Arrival(heard, f.real, std.real, np.maximum(high - f, f - low).real)


def ideal_bursts(
    profile: Profile,
    channel: Channel,
    options: LinkOptions,
    rows: Real,
    senders: Boolean,
    row_peak: float,
    seed: int,
) -> list[Arrival]:
    """Send the rows `[device, row]` over the same channels that the chain draws for this seed.

    The SNR is lowered by what the chain loses to the cyclic prefix and to channel estimation.
    """
    layout, step = layout_of(profile), profile.rows_per_burst
    prefix_loss_db = float(to_db(layout.symbol_samples / layout.fft_size))
    snr_db = channel.snr_db - (chain_loss_db(profile) if layout.coherent else prefix_loss_db)
    variance = float(from_db(-snr_db))
    draws, rng, arrivals = Draws(profile, channel, seed), np.random.default_rng([seed, 5]), []
    for number, first in enumerate(range(0, rows.shape[1], step)):
        own, new = rows[:, first : first + step], number % coherence_bursts(profile, channel) == 0
        if new:
            paths = next(draws)
        if not has_combiner(profile):
            arrivals.append(_scheme_burst(profile, snr_db, paths, own, senders, (seed, number)))
            continue
        if new:
            H = _effective_channel(profile, options, paths, variance)
        arrivals.append(_linear_burst(profile, options.combiner, H, variance, own, row_peak, rng))
    return arrivals


def _effective_channel(
    profile: Profile, options: LinkOptions, paths: Paths, variance: float
) -> Complex:
    """Return `H[subcarrier, N, K]`, including the precoding weights and the spreading codes."""
    layout = layout_of(profile)
    spacing = len(layout.subcarriers) // _BAND_POINTS
    band = layout.subcarriers[spacing // 2 :: spacing]
    flat = profile.precoded or not paths.delays.any()
    times = layout.symbol_starts(layout.data_symbols[0, 0]) if paths.moving else np.zeros(1)
    H = paths.response(np.zeros(1) if flat else band / layout.fft_size, times.astype(float))
    if profile.precoded:
        c = np.array(profile.f.weights) * H.any(axis=(0, 1, 2))
        H = H * call_precoder(precoder_of(profile, options.precoder), H[0, 0], variance, c)
    return combiners.spread_channel(H, layout.scheme.codes)
