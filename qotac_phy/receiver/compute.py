"""From a burst's data cells to the two sums and their standard errors."""

from dataclasses import dataclass

import numpy as np

from ..dsp import Array, phasor, power
from ..frame import training
from ..frame.codec import codec_of
from ..frame.layout import Layout
from ..theory.combiners import conventional_combiner, spreading_codes, stream_covariance
from .batch import take
from .check import judge, widen_impossible
from .combine import Link, combine, unexplained_power
from .estimate import ChannelEstimate
from .header import Roll
from .prior import error_factors, prior_levels

_SMALLEST_NMSE = 1e-7


@dataclass(frozen=True)
class Sums:
    """Estimates of Σ (φ_k − centre_k), and what bears on trusting them."""

    #: `[burst, stream, cell]`
    values: Array
    stds: Array
    #: `[burst, stream]`, the predicted NMSE.
    nmse: Array
    #: `[burst, stream]`, by which the readings' own statistics raised the error variance.
    prior_factor: Array
    #: `[burst, stream]`, by which the check values raised it.
    check_factor: Array
    #: `[burst, stream]`, true where some symbols are far worse than the rest.
    uneven: Array
    #: `[burst]`, power from no heard device, over the noise. Only measured if one is missing.
    stray: Array
    #: `[burst]`, how far the precoded devices arrive out of phase, RMS in degrees.
    misalignment_deg: Array


def _misalignment_deg(link: Link) -> Array:
    middle = link.channel.shape[-1] // 2
    H, c = link.channel[..., middle], link.select[:, 0]
    u = conventional_combiner(H, link.noise_variance[:, middle], c)
    arrivals = (u.conj()[:, None] @ H)[:, 0]
    return np.degrees(np.sqrt(np.vecdot(c**2, np.angle(arrivals) ** 2)))


def _solve(layout: Layout, link: Link, streams: list[int]) -> list[Array]:
    """Sums, variances and their three diagnostics for the streams in one part of the burst."""
    profile, devices = layout.profile, layout.devices
    bursts, cells = len(link.used), link.used.sum(axis=(1, 2))
    rho = profile.f.correlation, profile.g.correlation
    assumed = stated = prior_levels(devices, rho)
    amplitudes, covariance = training.stream_amplitudes(layout), None
    if layout.parts == 2:
        # The conventional combiner is the white one, facing twice the power on I and none on Q.
        amplitudes = np.sqrt([0.5, 0.5])
        assumed, stated = np.ones(4), np.append(2 * stated.reshape(2, 2)[streams[0]], [0, 0])
    elif any(rho) or profile.power_split != 0.5:
        covariance = stream_covariance(devices, rho).astype(np.float32)
    combined = combine(link, amplitudes, covariance)
    rails = slice(len(streams))
    for_checks, for_data = (
        factor[:, rails, None].astype(np.float32)
        for factor in error_factors(combined, link.select, cells, assumed, stated)
    )
    sums = combined.sums[:, rails].reshape(bursts, len(streams), -1)
    variance = np.maximum(combined.variance[:, rails], _SMALLEST_NMSE).reshape(sums.shape)
    if layout.parts == 2:
        sums, variance = sums * 0.5**0.5, variance * 0.5

    checks = layout.check_cells.ravel()
    sent = training.check_values(layout)[streams].reshape(len(streams), devices, -1)
    errors = sums.take(checks, axis=-1) - (link.select[:, rails, None] @ sent)[:, :, 0]
    misfit = errors**2 / (variance.take(checks, axis=-1) * for_checks)
    verdict = judge(layout, misfit.reshape(bursts, len(streams), *layout.check_cells.shape))
    # Error beyond the model adds to the data's own; a model that was too gloomy shrinks whole.
    factor = verdict.factor.reshape(bursts, 1, -1)
    variance *= for_data * np.minimum(factor, 1) + for_checks * np.maximum(factor - 1, 0)
    return [
        sums.take(layout.value_cells, axis=-1),
        variance.take(layout.value_cells, axis=-1),
        (for_data / for_checks)[..., 0],
        *(x[:, None].repeat(len(streams), axis=1) for x in (verdict.typical, verdict.uneven)),
    ]


def compute_sums(
    layout: Layout, cells: Array, channel: ChannelEstimate, phases: Array, roll: Roll, counts: Array
) -> Sums:
    """`cells` are the whitened data symbols, and `counts` each burst's pairs."""
    profile = layout.profile
    bursts, antennas, _, carriers = cells.shape
    weights = roll.weights * roll.heard
    select = codec_of(profile).spreads / roll.gains * roll.counted[:, None]
    norm = np.sqrt(np.vecdot(select, select))[..., None]
    select = (select / np.maximum(norm, 1e-300)).astype(np.float32)
    received = cells.reshape(bursts, antennas, *training.cover(layout).shape)
    received *= training.cover(layout)
    codes = spreading_codes(profile.spreading, layout.devices).T.astype(np.complex64)
    rotation = phasor(phases.take(layout.data_symbols, axis=-1)) * codes[:, None, None]
    effective = channel.whitened * weights[:, None, :, None]
    noise = 1 + (power(weights)[:, None] @ channel.error)[:, 0]
    rank = np.full(layout.groups * carriers, np.iinfo(np.int32).max, np.int32)
    rank[layout.value_cells] = np.arange(len(layout.value_cells))
    used = (rank < (counts * layout.width)[:, None]).astype(np.float32)
    used = used.reshape(bursts, -1, carriers)

    parts = []
    for part, streams in enumerate([[0], [1]] if layout.parts == 2 else [[0, 1]]):
        wanted = select.take([streams[0], streams[-1]], axis=1)
        link = Link(received[:, :, part], effective, rotation[:, :, part], noise, wanted, used)
        parts.append(_solve(layout, link, streams))
    sums, variance, prior_factor, check_factor, uneven = (
        np.concatenate(x, axis=1) for x in zip(*parts, strict=True)
    )

    reach = (roll.counted[:, None] * codec_of(profile).reaches).sum(axis=-1)
    reach = np.minimum(reach / np.maximum(norm[..., 0], 1e-200), 1e30).astype(np.float32)
    uneven |= widen_impossible(layout, sums, variance, reach)[:, None]

    heard = roll.heard.sum(axis=1)
    stray = np.zeros(bursts)
    if (gap := (heard < layout.devices) & (heard < antennas)).any():
        stray[gap] = unexplained_power(take(link, gap))
    rho = np.array([stream.correlation for stream in profile.streams])
    signal = 1 - rho + rho * select.sum(axis=-1) ** 2
    return Sums(
        values=sums * norm,
        stds=np.sqrt(variance) * norm,
        nmse=variance.mean(axis=-1) / signal,
        prior_factor=prior_factor,
        check_factor=check_factor,
        uneven=uneven,
        stray=stray,
        misalignment_deg=np.zeros(bursts)
        if profile.precoding == "none"
        else _misalignment_deg(link),
    )
