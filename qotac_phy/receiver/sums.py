"""From a burst's data cells to the two sums, with errors that the data themselves bear out."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Boolean, Complex, Integer, Real, energy
from ..frame import training
from ..frame.codec import codec_of
from ..frame.layout import Layout
from ..plugins import Hook
from . import diagnose
from .check import judge, stray_factors, widen_impossible
from .combine import Combined, combine
from .decouple import Link, link_of
from .estimate import ChannelEstimate
from .header import Roll
from .prior import error_factors
from .study import combine_with
from .unusual import MOST_ENTRIES, find_unusual, solve_unusual

_SMALLEST_NMSE = np.float32(1e-7)
# Without antennas to spare, nothing shows a missed tone. This much of it keeps a row within 6σ.
_HIDDEN_SHARE = 0.2


@dataclass(frozen=True)
class Sums:
    """Estimates of Σ (φ_k − centre_k), and what bears on trusting them."""

    #: `[burst, stream, cell]`
    values: Real
    stds: Real
    #: `[burst, stream]`, the predicted NMSE.
    nmse: Real
    #: `[burst, stream]`, by which the readings' own statistics raised the error variance.
    prior_factor: Real
    #: `[burst, stream]`, by which the check values raised it.
    check_factor: Real
    #: `[burst]`, true where some symbols are far worse than the rest.
    uneven: Boolean
    #: `[burst]`, power from no heard device, over the noise. Only measured if one is missing.
    stray: Real
    #: `[burst]`, how far the precoded devices arrive out of phase, RMS in degrees.
    misalignment_deg: Real


@lru_cache(maxsize=64)
def _ranks(layout: Layout) -> Integer:
    """The row that each cell belongs to. Checks and spare cells are past all rows."""
    ranks = np.full(layout.groups * len(layout.subcarriers), np.iinfo(np.int32).max, np.int32)
    ranks[layout.value_elements] = np.arange(len(layout.value_elements)) // layout.width
    return ranks


def _errors(
    layout: Layout, part: int, combined: Combined, select: Real, used: Real
) -> tuple[Real, Real, Real, Boolean]:
    """A part's error variances, `[burst, stream, cell]`; its two factors; and `uneven`."""
    streams, checks = list(layout.scheme.parts[part]), layout.check_elements
    rails, bursts = slice(len(streams)), len(used)
    factors = error_factors(layout, part, combined, used, used.sum(axis=1))
    for_checks, for_data = (factor[:, rails, None].astype(np.float32) for factor in factors)
    variance = np.maximum(combined.variance[:, rails], _SMALLEST_NMSE)

    sent = training.check_values(layout)[streams].reshape(len(streams), layout.devices, -1)
    wanted = (select[:, rails, None] @ sent).reshape(bursts, -1, *checks.shape)
    errors = combined.sums[:, rails].take(checks, axis=-1) - wanted
    verdict = judge(
        layout, errors * errors / (variance.take(checks, axis=-1) * for_checks[..., None])
    )

    def widening(b: int | slice, factor: Real) -> Real:
        """Error beyond the model adds to the data's own. A model that was too gloomy shrinks."""
        return for_data[b] * np.minimum(factor, 1) + for_checks[b] * np.maximum(factor - 1, 0)

    patched = {b: variance[b] * widening(b, x.ravel()) for b, x in verdict.patchy.items()}
    variance *= widening(slice(None), verdict.typical[:, None, None].astype(np.float32))
    for b, own in patched.items():
        variance[b] = own
    np.maximum(variance, _SMALLEST_NMSE, out=variance)
    return variance, (for_data / for_checks)[..., 0], verdict.typical[:, None], verdict.uneven


def _mend_unusual(
    link: Link, unusual: Boolean, c: Real, limits: Real, sums: Real, variance: Real, keep: bool
) -> Boolean:
    """Put their own sums and variances in place. `[burst]`, true where one cannot be a reading.

    `limits[burst, rail, device]` is the largest symbol that a reading gives. With `keep`, the sums
    stay, and their distance from the better ones counts as error.
    """
    impossible, rails = np.zeros(len(c), bool), variance.shape[1]
    places, size = np.argwhere(unusual), c.shape[-1] + max(link.spare_antennas, 0)
    step = 1 + MOST_ENTRIES // (size * max(size, 100))
    for first in range(0, len(places), step):
        b, cell = places[first : first + step].T
        own = solve_unusual(*link.explicit(b, cell), c[b])
        beyond = np.abs(np.stack([own.symbols.real, own.symbols.imag], axis=1)) - limits[b]
        hit = (beyond > 6 * np.sqrt(own.symbol_variance)[:, None]).any(axis=(1, 2))
        spoilt = (hit * energy(own.symbols))[:, None] * energy(c[b])
        if keep:
            spoilt = spoilt + (sums[b, :, cell] - own.sums) ** 2
        else:
            sums[b, :, cell] = own.sums
        variance[b, :, cell] = np.maximum(variance[b, :, cell], (own.variance + spoilt)[:, :rails])
        impossible[b[hit]] = True
    return impossible


def compute_sums(
    layout: Layout,
    cells: Complex,
    channel: ChannelEstimate,
    roll: Roll,
    counts: Integer,
    combiner: Hook | None,
) -> Sums:
    """`cells` are the whitened payload, and `counts` each burst's pairs."""
    codec, scheme, (bursts, antennas) = codec_of(layout.profile), layout.scheme, cells.shape[:2]
    select = codec.spreads / roll.gains * roll.counted[:, None]
    norm = np.sqrt(np.vecdot(select, select))[..., None]
    select = (select / np.maximum(norm, 1e-300)).astype(np.float32)

    sums, variance = np.empty((2, bursts, 2, len(layout.value_elements)), np.float32)
    (prior_factor, check_factor), uneven = np.empty((2, bursts, 2)), np.zeros(bursts, bool)
    used = (_ranks(layout) < layout.pairs(counts)[:, None].astype(np.int32)).astype(np.float32)
    for part, streams in enumerate(scheme.parts):
        own, on_rails = slice(streams[0], streams[-1] + 1), [streams[0], streams[-1]]
        link = link_of(layout, part, cells, channel, roll.weights * roll.heard)
        wanted = select.take(on_rails, axis=1)
        c = wanted / scheme.amplitudes[on_rails, None]
        combined = combine(link, scheme, c)
        if combiner is not None:
            combined = combine_with(combiner, link, scheme, c, combined, channel, roll)
        level = max((scheme.sent_levels[part] / scheme.assumed_levels).max(), 1)
        unusual = find_unusual(combined, used, float(level))
        spread, prior_factor[:, own], check_factor[:, own], hit = _errors(
            layout, part, combined, wanted, used * ~unusual
        )
        if link.spare_antennas > 0:
            spread *= stray_factors(combined.misfit, link.spare_antennas)[:, None]
        if unusual.any():
            limits = (roll.gains * codec.limits * scheme.amplitudes[:, None])[:, on_rails]
            hit |= _mend_unusual(link, unusual, c, limits, combined.sums, spread, bool(combiner))
        sums[:, own] = combined.sums[:, : len(streams)].take(layout.value_elements, axis=-1)
        variance[:, own] = spread.take(layout.value_elements, axis=-1)
        uneven |= hit

    reach = np.vecdot(roll.counted[:, None], codec.reaches) / np.maximum(norm[..., 0], 1e-200)
    uneven |= widen_impossible(layout, sums, variance, np.minimum(reach, 1e15).astype(np.float32))
    stray = np.zeros(bursts)
    if np.count_nonzero(gap := roll.heard.sum(axis=1) < min(layout.devices, antennas)):
        stray[gap] = diagnose.stray_power(link, gap)
    signal = np.maximum(codec.sum_variance(select), 1e-9)
    nmse = variance.sum(axis=-1) / (variance.shape[-1] * signal)
    if link.spare_antennas < 2 and channel.hidden.any():
        carriers = layout.value_elements % len(layout.subcarriers)
        variance *= 1 + _HIDDEN_SHARE * channel.hidden[:, None, carriers]
    return Sums(
        values=sums * norm,
        stds=np.sqrt(variance) * norm,
        nmse=nmse,
        prior_factor=prior_factor,
        check_factor=check_factor,
        uneven=uneven,
        stray=stray,
        misalignment_deg=diagnose.misalignment_deg(link, select[:, 0])
        if layout.profile.precoded
        else np.zeros(bursts),
    )
