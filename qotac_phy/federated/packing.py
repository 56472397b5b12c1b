"""Convert between a model update and the rows that a device sends.

The tensors of a model differ greatly in size, and the channel adds the same noise to every row.
So each tensor is divided by a scale that all devices share, which gives all tensors about the same
relative accuracy. The access point chooses the scales from the devices' offers.
"""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..bench.messages import Offer
from ..dsp import Integer, Real
from ..errors import InputError, require
from ..profile import Profile, Stream
from ..schemes import has_combiner, inputs_of, layout_of, scheme_name
from .tensors import Update

log = logging.getLogger(__name__)

#: The range of the rows is from −ROW_LIMIT to ROW_LIMIT. It enters the profile's fingerprint, so
#: it cannot change from round to round. At an RMS of 1, it takes 10¹² values to pass it.
ROW_LIMIT = 1e6
# An offer gives an RMS in steps of 3 dB, and a peak in steps of 0.75 dB.
_RMS_STEPS_PER_OCTAVE, _PEAK_STEPS_PER_OCTAVE = 2, 8
# This factor on a peak covers the rounding of the rows to single precision.
_PEAK_MARGIN = 1 + 1e-4
# A tensor is "uneven" if its RMS is 30 times larger than nine in ten of its non-zero values. Those
# values are then 30 dB under the RMS, and so under the noise of a typical link.
_UNEVEN, _SAMPLED = 30, 1000


@dataclass(frozen=True)
class Scales:
    """How the tensors of one round are mapped to rows."""

    #: For each tensor, the number that every device divides it by.
    divisors: list[float]
    #: `[device, tensor]`: a bound on the magnitude of the values, times the device's weight.
    peaks: Real
    #: No row of any device is larger than this in magnitude.
    row_peak: float


def link_profile(base: Profile) -> Profile:
    """Return a profile for sums of rows, with the `[link]` settings of `base`.

    Under a linear scheme, each device scales each burst to full power (`autoscale`). With
    precoding, the precoder sets the powers instead, and the rows have an RMS of about 1.
    """

    def carrying(f: Stream) -> Profile:
        autoscale = has_combiner(base) and not base.precoded
        return replace(
            base, f=f, g=None, autoscale=autoscale, power_split=0.5, start=None, interval=None
        )

    if has_combiner(base):
        prior = {"phi_mean": 0, "phi_std": 1} if base.precoded else {}
        return carrying(Stream("sum", (-ROW_LIMIT, ROW_LIMIT), **prior))  # type: ignore[arg-type]
    profile = _accepted(carrying(Stream("sum", (-1, 1))), carrying(Stream("majority", (-1, 1))))
    require(
        list(inputs_of(profile).columns) == ["f"],
        f"the scheme {scheme_name(profile)} takes other readings than f, and an update has none",
    )
    return profile


def _accepted(first: Profile, second: Profile) -> Profile:
    """Return the first of two profiles that the `setup` of their scheme does not refuse."""
    try:
        return layout_of(first).profile
    except InputError:
        with suppress(InputError):
            return layout_of(second).profile
        raise


def is_vote(profile: Profile) -> bool:
    """Return True if a profile from `link_profile` gives majority signs and not sums."""
    return profile.f.name == "majority"


def rms(values: Real) -> float:
    """Return the RMS, also of values whose squares would overflow or underflow."""
    flat = (
        values.ravel() if values.dtype in (np.float32, np.float64) else values.ravel().astype(float)
    )
    with np.errstate(all="ignore"):
        root = math.sqrt(float(flat @ flat) / max(len(flat), 1))
        if not 1e-15 < root < 1e15 and (peak := float(np.abs(flat).max(initial=0))):
            return peak * math.sqrt(np.mean((flat.astype(float) / peak) ** 2))
    return root


def _from_steps(steps: Sequence[int | None], steps_per_octave: int) -> Real:
    return 2 ** (np.array([-np.inf if x is None else x for x in steps]) / steps_per_octave)


def offer_of(update: Update, weight: float = 1, serial: int = 0) -> Offer:
    """Return what the access point must know about an update before the update is sent."""
    levels: list[int | None] = []
    peaks: list[int | None] = []
    for key, tensor in update.tensors.items():
        level = rms(tensor)
        where = "" if key is None else f"entry {key!r:.60}: "
        require(level < 1e300, f"{where}values must be finite")
        if level > 1e-300:
            peak = max(float(tensor.max()), -float(tensor.min()))
            levels.append(math.ceil(_RMS_STEPS_PER_OCTAVE * math.log2(level)))
            peaks.append(math.ceil(_PEAK_STEPS_PER_OCTAVE * math.log2(peak)))
        else:
            levels.append(None)
            peaks.append(None)
    return Offer(
        serial=serial,
        form=update.digest,
        weight=weight,
        levels=levels,
        counters=update.counters,
        peaks=peaks,
    )


def shared_scales(
    offers: Sequence[Offer | None], weights: Real, form: Update, profile: Profile
) -> Scales:
    """Choose the scales for the devices with a weight above 0.

    Each tensor is divided by its largest weighted RMS over the devices. With `autoscale`, the size
    of the rows does not affect the transmitted power. The rows are then enlarged until their peak
    fills the profile's range, because the receiver computes its intervals from that range.

    For a user's own scheme, each tensor is divided by its peak instead. A vote needs no scale.
    """
    sizes = np.array([tensor.size for tensor in form.tensors.values()])
    levels, peaks = np.zeros((2, len(offers), len(sizes)))
    for k, offer in enumerate(offers):
        if offer and weights[k]:
            levels[k] = weights[k] * _from_steps(offer.levels, _RMS_STEPS_PER_OCTAVE)
            if len(offer.peaks) == len(sizes):
                peaks[k] = weights[k] * _from_steps(offer.peaks, _PEAK_STEPS_PER_OCTAVE)
            else:  # Without a stated peak, a single value could hold all of the tensor's energy.
                peaks[k] = levels[k] * np.sqrt(sizes)
    peaks *= _PEAK_MARGIN
    divisors = levels.max(axis=0)
    if is_vote(profile):
        return Scales(np.sign(divisors).tolist(), peaks, 1)
    if not has_combiner(profile):
        return Scales(peaks.max(axis=0).tolist(), peaks, 1)
    row_peak = float((peaks[:, divisors > 0] / divisors[divisors > 0]).max(initial=1))
    if profile.autoscale:
        divisors, row_peak = divisors * (row_peak / ROW_LIMIT), ROW_LIMIT
    return Scales(divisors.tolist(), peaks, row_peak)


def warn_if_uneven(update: Update) -> bool:
    """Warn, and return True, if a few values of a tensor are far larger than all others."""
    for key, tensor in update.tensors.items():
        sample = np.abs(tensor.ravel()[:: 1 + tensor.size // _SAMPLED].astype(float))
        sample = sample[sample > 0]
        if (
            len(sample) >= 20
            and rms(tensor) > _UNEVEN * np.partition(sample, most := len(sample) * 9 // 10)[most]
        ):
            log.warning(
                "%s has a few values that are far larger than the rest, so the small values will "
                "have large relative errors. Put the large values in a tensor of their own",
                "the vector" if key is None else f"entry {key!r:.60}",
            )
            return True
    return False


def _mixing(count: int) -> Integer:
    """Return a golden-ratio interleaver, which gives each burst an equal share of each tensor.

    With precoding, this keeps the power of all bursts about equal.
    """
    step = next(n for n in range(int(0.618 * count) + 1, 2 * count + 2) if math.gcd(n, count) == 1)
    return np.arange(count) * step % max(count, 1)


def _votes(update: Update, seed: Sequence[int]) -> Real:
    """Return the sign of each value. A device cannot abstain, so it votes at random for a zero."""
    signs = np.concatenate([np.sign(1.0 * x).ravel() for x in update.tensors.values()])
    zero = signs == 0
    signs[zero] = np.random.default_rng(seed).choice([-1, 1], zero.sum())
    return signs.astype(np.float32)


def pack(
    profile: Profile, update: Update, scales: Sequence[float], factor: float, seed: Sequence[int]
) -> Real:
    """Return one device's rows: each tensor is multiplied by `factor` and divided by its scale.

    For a vote, the rows are the signs, and `seed` must differ for each device and each round.
    """
    if is_vote(profile):
        return _votes(update, seed)
    rows, first = np.empty(update.size, np.float32), 0
    for tensor, scale in zip(update.tensors.values(), scales, strict=True):
        gain = factor / scale if scale else 0.0
        exact = not 1e-30 < gain < 1e30 or tensor.dtype != np.float32
        rows[first : first + tensor.size] = tensor.ravel() * (np.float64(gain) if exact else gain)
        first += tensor.size
    return rows[_mixing(len(rows))] if profile.precoded else rows


def unpack(profile: Profile, update: Update, scales: Sequence[float], rows: Real) -> Real:
    """Undo `pack`: return the values of all tensors as one vector, in their own units."""
    if profile.precoded:
        rows = rows[np.argsort(_mixing(len(rows)))]
    return rows * update.per_value(scales)
