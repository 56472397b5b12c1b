"""Read the header, and with it settle which devices took part and whether they agree."""

from dataclasses import dataclass

import numpy as np

from ..dsp import Array, energy
from ..frame.header import WORD_BITS, Scale, decode_words, unpack_position
from ..frame.layout import Layout
from ..results import Flag
from .demodulate import comb_cells, on_combs
from .estimate import ChannelEstimate
from .synchronise import comb_rotation

_FLIPS = (np.arange(16)[:, None] >> np.arange(4) & 1).astype(bool)
# Standard deviations above chance, for a device's pilots and for its copy of the header.
_PILOTS_SEEN = 4.5
_HEADER_SEEN = 3.5
# An SNR, summed over the antennas, that leakage from other devices does not reach.
_SURELY_PRESENT = 3


@dataclass(frozen=True)
class Roll:
    """Who sent what."""

    #: `[burst]`, the first word's payload, or -1 where there is none to trust.
    payload: Array
    #: `[burst, device]`
    heard: Array
    #: `[burst, stream, device]`, by which the devices scaled their values.
    gains: Array
    #: `[burst, device]`, the precoding weights in use.
    weights: Array
    #: `[burst]`, the `Flag` that withholds a burst, or None.
    refusal: Array

    @property
    def counted(self) -> Array:
        """`[burst, device]`, the devices whose values are in the sums."""
        return self.heard & (self.weights != 0)


def _soft_bits(layout: Layout, cells: Array, channel: ChannelEstimate, phases: Array) -> Array:
    """`[burst, word, device, bit]`, positive for a 0, from whitened header symbols."""
    received = comb_cells(layout, cells, layout.words)
    matched = (received * on_combs(layout, channel.whitened)[:, :, None].conj()).sum(axis=1)
    matched *= comb_rotation(layout, phases, layout.header_symbols)[:, 0]
    return matched.view(np.float32).reshape(*matched.shape[:3], -1, WORD_BITS).sum(axis=3)


def _decode(layout: Layout, soft: Array) -> tuple[Array, Array]:
    """The payloads and bits of words `[word, bit]`, or -1.

    Where a CRC fails, the least certain bits are tried flipped.
    """
    bits = soft < 0
    payloads = decode_words(layout, bits)
    for word in np.flatnonzero(payloads < 0).tolist():
        trials = np.tile(bits[word], (len(_FLIPS), 1))
        trials[:, np.argsort(np.abs(soft[word]))[: _FLIPS.shape[1]]] ^= _FLIPS
        found = decode_words(layout, trials)
        first = np.argmax(found >= 0)
        payloads[word], bits[word] = found[first], trials[first]
    return payloads, bits


def _dispute(layout: Layout, soft: Array, present: Array, strong: Array) -> Flag | None:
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


def call_roll(layout: Layout, cells: Array, channel: ChannelEstimate, phases: Array) -> Roll:
    """Decode the first word from all devices together, then hold each device's copy against it."""
    soft = _soft_bits(layout, cells, channel, phases)
    first = soft[:, 0]
    present = channel.significance > _PILOTS_SEEN
    payload, agreed = _decode(layout, (first * present[..., None]).sum(axis=1))
    # Limit each bit's say, so that a tone on one carrier cannot outvote the rest.
    votes = np.clip(first / (np.abs(first).mean(axis=-1, keepdims=True) + 1e-30), -1.5, 1.5)
    votes = np.where(agreed[:, None], -votes, votes)
    heard = present & (votes.sum(axis=-1) > _HEADER_SEEN * np.sqrt(energy(votes)))
    lost = (channel.snr * cells.shape[1] > _SURELY_PRESENT) & ~heard
    differs = (present & (votes.min(axis=-1) < 0)).any(axis=1)

    refusal = np.full(len(cells), None, object)
    for b in np.flatnonzero(differs | (payload < 0) | ~heard.any(axis=1)).tolist():
        refusal[b] = _dispute(layout, first[b], present[b], lost[b])
        if refusal[b] is None and (payload[b] < 0 or not heard[b].any()):
            refusal[b] = Flag(
                "header", "the header fails its CRC: too weak, collided, or under another profile"
            )
    gains = np.ones((len(cells), 2, layout.devices))
    weights = np.ones(heard.shape, np.complex64)
    scales = _decode(layout, soft[:, 1][heard])[0].tolist() if layout.words == 2 else []
    for (b, k), word in zip(np.argwhere(heard), scales, strict=False):
        if word < 0:
            refusal[b] = refusal[b] or Flag("header", f"the scale of device {k} fails its CRC")
        else:
            scale = Scale.unpack(word)
            gains[b, :, k], weights[b, k] = scale.gains, scale.weight
    payload[refusal.astype(bool)] = -1
    return Roll(payload, heard, gains, weights, refusal)
