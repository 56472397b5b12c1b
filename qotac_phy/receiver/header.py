"""Read the header, and with it settle which devices took part and whether they agree."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..dsp import Boolean, Complex, Integer, Real
from ..frame.header import WORD_BITS, Scale, decode_words, unpack_position
from ..frame.layout import Layout
from ..kernels.pilots import count_votes, soft_bits
from ..results import Flag
from .batch import where
from .demodulate import places
from .estimate import ChannelEstimate

_FLIPS = (np.arange(16)[:, None] >> np.arange(4) & 1).astype(bool)
# Standard deviations above chance, for a device's pilots and for its copy of the header.
_PILOTS_SEEN = 4.5
_HEADER_SEEN = 3.5
# An SNR, summed over the antennas, that leakage from other devices does not reach.
_SURELY_PRESENT = 3
# Each bit's say is limited, so that a tone on one carrier cannot outvote the rest.
_LARGEST_VOTE = 1.5


@dataclass(frozen=True)
class Roll:
    """Who sent what."""

    #: `[burst]`, the first word's payload, or -1 where there is none to trust.
    payload: Integer
    #: `[burst, device]`
    heard: Boolean
    #: `[burst, stream, device]`, by which the devices scaled their values.
    gains: Real
    #: `[burst, device]`, the precoding weights in use.
    weights: Complex
    #: `[burst]`, the `Flag` that withholds a burst, or None.
    refusal: NDArray[np.object_]

    @cached_property
    def counted(self) -> Boolean:
        """`[burst, device]`, the devices whose values are in the sums."""
        return self.heard & (self.weights != 0)


def _soft_bits(layout: Layout, cells: Complex, channel: ChannelEstimate) -> Real:
    """`[burst, word, device, bit]`, positive for a 0, from the whitened payload."""
    soft = np.zeros((len(cells), layout.words, layout.devices, WORD_BITS), np.float32)
    soft_bits(
        cells,
        channel.terms,
        channel.track,
        places(layout).header_symbols,
        layout.device_combs,
        soft,
    )
    return soft


def _decode(layout: Layout, soft: Real) -> tuple[Integer, Boolean]:
    """The payloads and bits of words `[word, bit]`, or -1.

    Where a CRC fails, the least certain bits are tried flipped.
    """
    bits = soft < 0
    payloads = decode_words(layout, bits)
    for word in where(payloads < 0):
        trials = np.tile(bits[word], (len(_FLIPS), 1))
        trials[:, np.argsort(np.abs(soft[word]))[: _FLIPS.shape[1]]] ^= _FLIPS
        found = decode_words(layout, trials)
        first = np.argmax(found >= 0)
        payloads[word], bits[word] = found[first], trials[first]
    return payloads, bits


def _dispute(layout: Layout, soft: Real, present: Boolean, strong: Boolean) -> Flag | None:
    """Why devices' own copies `[device, bit]` of the first word cannot be added, if they cannot."""
    words = decode_words(layout, soft < 0)
    read = {k: int(words[k]) for k in np.flatnonzero(present & (words >= 0)).tolist()}
    if len(set(read.values())) > 1:
        senders: dict[int, list[str]] = {}
        for k, word in read.items():
            senders.setdefault(word, []).append(str(k))
        said = "; ".join(
            "device {} sent burst {} ({} pairs)".format(
                ", ".join(devices), *unpack_position(layout, word)
            )
            for word, devices in senders.items()
        )
        return Flag("burst_numbers", f"the devices are on different bursts: {said}")
    if garbled := [str(k) for k in np.flatnonzero(strong & (words < 0))]:
        return Flag(
            "out_of_step",
            f"the header of device {', '.join(garbled)} is garbled: it is out of step, "
            "under another profile, or collided",
        )
    return None


def call_roll(layout: Layout, cells: Complex, channel: ChannelEstimate) -> Roll:
    """Decode the first word from all devices together, then hold each device's copy against it."""
    soft = _soft_bits(layout, cells, channel)
    first = np.ascontiguousarray(soft[:, 0])
    present = channel.significance > _PILOTS_SEEN
    payload, agreed = _decode(layout, np.vecdot(first.mT, present[:, None]))
    votes = np.empty((*present.shape, 2))
    count_votes(first, agreed, _LARGEST_VOTE, votes)
    heard = present & (votes[..., 0] > _HEADER_SEEN)

    refusal = np.full(len(cells), None, object)
    for b in where(
        (present & (votes[..., 1] < 0)).any(axis=1) | (payload < 0) | ~heard.any(axis=1)
    ):
        lost = (channel.snr[b] * cells.shape[1] > _SURELY_PRESENT) & ~heard[b]
        refusal[b] = _dispute(layout, first[b], present[b], lost)
        if refusal[b] is None and (payload[b] < 0 or not heard[b].any()):
            refusal[b] = Flag(
                "header", "the header fails its CRC: too weak, collided, or under another profile"
            )
    gains = np.ones((len(cells), 2, layout.devices))
    weights = np.ones(heard.shape, np.complex64)
    scales = _decode(layout, soft[:, 1][heard])[0].tolist() if layout.words == 2 else []
    for b, k, word in zip(*heard.nonzero(), scales, strict=False):
        if word < 0:
            refusal[b] = refusal[b] or Flag("header", f"the scale of device {k} fails its CRC")
        else:
            scale = Scale.unpack(word)
            gains[b, :, k], weights[b, k] = scale.gains, scale.weight
    payload[refusal.astype(bool)] = -1
    return Roll(payload, heard, gains, weights, refusal)
