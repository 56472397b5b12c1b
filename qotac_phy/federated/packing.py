"""Updates as the rows of a link: each tensor under a scale that all devices share."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..bench.messages import Offer
from ..dsp import Integer, Real
from ..errors import require
from ..profile import Profile, Stream
from .tensors import Update

log = logging.getLogger(__name__)

# The rows are near 1. No tensor is so long that one of its values could pass this.
_SPAN = (-1e6, 1e6)
_STEPS_PER_OCTAVE = 2
_UNEVEN, _SAMPLED = 30, 1000


def link_profile(base: Profile) -> Profile:
    """The `[link]` settings of `base`, for sums of packed rows.

    Each device brings each burst to full power, unless a precoder must level the devices.
    """
    unit = Stream("sum", _SPAN, phi_mean=0, phi_std=1)
    return replace(
        base,
        f=unit if base.precoded else Stream("sum", _SPAN),
        g=None,
        autoscale=not base.precoded,
        power_split=0.5,
        start=None,
        interval=None,
    )


def _rms(values: Real) -> float:
    flat = (
        values.ravel() if values.dtype in (np.float32, np.float64) else values.ravel().astype(float)
    )
    with np.errstate(all="ignore"):
        rms = math.sqrt(float(flat @ flat) / max(len(flat), 1))
        if not 1e-15 < rms < 1e15 and (peak := float(np.abs(flat).max(initial=0))):
            return peak * math.sqrt(np.mean((flat.astype(float) / peak) ** 2))
    return rms


def offer_of(update: Update, weight: float = 1, serial: int = 0) -> Offer:
    """What the access point must know of an update before it is sent."""
    levels: list[int | None] = []
    for key, tensor in update.tensors.items():
        rms = _rms(tensor)
        where = "" if key is None else f"entry {key!r:.60}: "
        require(rms < 1e300, f"{where}values must be finite")
        levels.append(math.ceil(_STEPS_PER_OCTAVE * math.log2(rms)) if rms > 1e-300 else None)
    return Offer(
        serial=serial, form=update.digest, weight=weight, levels=levels, counters=update.counters
    )


def shared_scales(offers: Sequence[Offer], factors: Sequence[float]) -> list[float]:
    """Each tensor's largest RMS over the devices, once they have applied their factors."""
    levels = np.array([[-np.inf if x is None else x for x in offer.levels] for offer in offers])
    return (np.c_[factors] * 2 ** (levels / _STEPS_PER_OCTAVE)).max(axis=0).tolist()


def warn_if_uneven(update: Update) -> bool:
    """One scale cannot serve a tensor in which a few values dwarf the rest."""
    for key, tensor in update.tensors.items():
        sample = np.abs(tensor.ravel()[:: 1 + tensor.size // _SAMPLED].astype(float))
        sample = sample[sample > 0]
        if (
            len(sample) >= 20
            and _rms(tensor) > _UNEVEN * np.partition(sample, most := len(sample) * 9 // 10)[most]
        ):
            log.warning(
                "%s has a few values that dwarf the rest, whose errors will be large. Give those "
                "few a tensor of their own",
                "the vector" if key is None else f"entry {key!r:.60}",
            )
            return True
    return False


def _mixing(count: int) -> Integer:
    """An order in which every burst has a like share of each tensor."""
    step = next(n for n in range(int(0.618 * count) + 1, 2 * count + 2) if math.gcd(n, count) == 1)
    return np.arange(count) * step % max(count, 1)


def pack(profile: Profile, update: Update, scales: Sequence[float], factor: float) -> Real:
    """One device's rows."""
    rows, first = np.empty(update.size, np.float32), 0
    for tensor, scale in zip(update.tensors.values(), scales, strict=True):
        gain = factor / scale if scale else 0.0
        exact = not 1e-30 < gain < 1e30 or tensor.dtype != np.float32
        rows[first : first + tensor.size] = tensor.ravel() * (np.float64(gain) if exact else gain)
        first += tensor.size
    return rows if profile.autoscale else rows[_mixing(len(rows))]


def unpack(profile: Profile, update: Update, scales: Sequence[float], rows: Real) -> Real:
    """The tensors' values in a row, in their own units again."""
    if not profile.autoscale:
        rows = rows[np.argsort(_mixing(len(rows)))]
    return rows * np.repeat(scales, [tensor.size for tensor in update.tensors.values()])
