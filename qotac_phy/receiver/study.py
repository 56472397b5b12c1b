"""What a study may change in the receiver: the combiner, the channel, and what is handed out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..dsp import Complex, Integer, Real, energy, phasor
from ..frame.codec import codec_of
from ..frame.layout import Layout
from ..frame.training import sample_scale
from ..kernels.ofdm import mix_antennas
from ..plugins import Hook, call_combiner
from ..results import Cells
from ..schemes.linear import LinearScheme
from ..theory.combiners import rail_leaks
from .combine import Combined
from .decouple import Link, link_of
from .demodulate import Sync, places
from .estimate import ChannelEstimate
from .header import Roll
from .windows import Origin

#: From the samples of the stream at which a burst's payload symbols are taken to begin, to the
#: gains `[device, symbol, antenna, carrier]` that those symbols have there.
Oracle = Callable[[Real], Complex]
_MOST_ENTRIES = 2**20


@dataclass(frozen=True)
class Study:
    combiner: Hook | None = None
    keep_cells: bool = False
    #: The simulator's truth, in place of the estimate.
    oracle: Oracle | None = None


def _mean_gains(channel: ChannelEstimate, roll: Roll) -> Real:
    """`[burst]`. Over these, H has unit power, and the noise variance is one over the SNR."""
    return np.maximum(
        np.vecdot(channel.snr, roll.heard) / np.maximum(roll.heard.sum(axis=1), 1), 1e-9
    )


def _system(link: Link, b: int, cells: Integer, gain: float) -> tuple[Complex, Complex, Real]:
    H, y, variance = link.explicit(np.full(len(cells), b), cells)
    return H / gain**0.5, y / gain**0.5, variance / gain


def combine_with(
    combiner: Hook,
    link: Link,
    scheme: LinearScheme,
    c: Real,
    mmse: Combined,
    channel: ChannelEstimate,
    roll: Roll,
) -> Combined:
    """Another linear combiner's sums. Its error is the leak H_rᵀ u − c, and the noise in u.

    What the MMSE combiner saw of the readings' statistics holds for any combiner, and is kept.
    """
    sums, variance, leak = (np.zeros_like(mmse.sums) for _ in range(3))
    sensitivity, count, devices = np.zeros_like(mmse.sensitivity), sums.shape[-1], c.shape[-1]
    step = 1 + _MOST_ENTRIES // (devices * (devices + link.spare_antennas) * link.track.shape[-1])
    gains = _mean_gains(channel, roll).tolist()
    for b in np.flatnonzero((roll.payload >= 0) & roll.counted.any(axis=1)).tolist():
        for first in range(0, count, step):
            cells = np.arange(first, min(first + step, count))
            H, y, noise = _system(link, b, cells, gains[b])
            a = call_combiner(combiner, H, noise, c[b])
            leaks = rail_leaks(a, H, c[b]).reshape(len(cells), 2, 2, devices)
            shared = leaks.sum(axis=-1) ** 2 / devices
            parts = np.stack([shared, energy(leaks) - shared], axis=-1) * scheme.assumed_levels
            sums[b, :, cells] = np.vecdot(a, y[:, None]).real
            leak[b, :, cells] = parts.sum(axis=(2, 3))
            variance[b, :, cells] = parts.sum(axis=(2, 3)) + noise[:, None] / 2 * energy(a)
            sensitivity[b] += parts.sum(axis=0).reshape(2, 4) / count
    return replace(mmse, sums=sums, variance=variance, leak=leak, sensitivity=sensitivity)


def cells_of(
    layout: Layout, cells: Complex, channel: ChannelEstimate, roll: Roll, counts: list[int]
) -> list[Cells]:
    """Each burst's cells that hold readings."""
    codec, scheme, gains = codec_of(layout.profile), layout.scheme, _mean_gains(channel, roll)
    links = [
        link_of(layout, part, cells, channel, roll.weights * roll.heard)
        for part in range(len(scheme.parts))
    ]
    scales = codec.spreads / roll.gains * roll.counted[:, None] / scheme.amplitudes[:, None]
    centres = np.stack([codec.scalings[i].centre for i in (0, -1)]) * roll.counted[:, None]
    kept = []
    for b, count in enumerate(counts):
        own = layout.value_elements[: max(layout.pairs(count), 1) * layout.width]
        systems = zip(*(_system(link, b, own, float(gains[b])) for link in links), strict=True)
        H, y, noise = (np.concatenate(parts)[: None if count else 0] for parts in systems)
        kept.append(Cells(y=y, H=H, noise_variance=noise, centres=centres[b], scales=scales[b]))
    return kept


def true_channel(
    layout: Layout,
    oracle: Oracle,
    estimate: ChannelEstimate,
    sync: Sync,
    origin: Origin,
    whitener: Complex,
) -> ChannelEstimate:
    """The truth as this receiver sees it, after its own timing, offset, gain and whitener."""
    starts = sync.locate(layout, places(layout).payload_starts)
    gains = np.stack([oracle(times) for times in origin.start[:, None] + starts])
    middles = starts + (layout.fft_size - 1 - layout.cyclic_prefix) / 2
    scale = layout.fft_size * sample_scale(layout) / origin.rms[:, None]
    gains *= (scale * phasor(-sync.offset[:, None] * middles))[:, None, :, None, None]
    bursts, devices, symbols, _, carriers = gains.shape
    return replace(
        estimate,
        terms=mix_antennas(whitener, gains.astype(np.complex64, order="C"), axis=3),
        track=np.tile(np.eye(symbols, dtype=np.complex64), (bursts, devices, 1, 1)),
        explained=np.tile(estimate.snr[..., None, None], (symbols, carriers)),
    )
