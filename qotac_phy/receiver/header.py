"""Read the header, and with it settle which devices took part and whether they agree."""

from dataclasses import dataclass

import numpy as np

from ..dsp import Array, energy
from ..frame.header import WORD_BITS, Scale, decode_word
from ..frame.layout import Layout
from ..results import Flag
from .demodulate import comb_cells
from .estimate import ChannelEstimate
from .synchronise import comb_rotation

_DOUBTFUL_BITS = 4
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


def _soft_bits(layout: Layout, cells: Array, channel: ChannelEstimate, phases: Array) -> Array:
    """`[burst, word, device, bit]`, positive for a 0, from whitened header symbols."""
    received = comb_cells(layout, cells, layout.words)
    index = np.arange(layout.devices)[:, None] * len(layout.carriers) + layout.tones
    gains = channel.whitened.reshape(*cells.shape[:2], 1, -1).take(index, axis=-1)
    matched = (received * gains.conj()).sum(axis=1)
    matched *= comb_rotation(layout, phases, layout.header_symbols)[:, 0]
    return matched.view(np.float32).reshape(*matched.shape[:3], -1, WORD_BITS).sum(axis=3)


def _decode(layout: Layout, soft: Array) -> tuple[int | None, Array]:
    """A word's payload and bits. Where the CRC fails, its least certain bits are tried flipped."""
    bits = soft < 0
    if (payload := decode_word(layout, bits)) is not None:
        return payload, bits
    doubtful = np.argsort(np.abs(soft))[:_DOUBTFUL_BITS]
    for flips in range(1, 2**_DOUBTFUL_BITS):
        trial = bits.copy()
        trial[doubtful] ^= (flips >> np.arange(_DOUBTFUL_BITS) & 1).astype(bool)
        if (payload := decode_word(layout, trial)) is not None:
            return payload, trial
    return None, bits


def _dispute(layout: Layout, soft: Array, present: Array, strong: Array) -> Flag | None:
    """Why devices' own copies `[device, bit]` of the first word cannot be added, if they cannot."""
    words = {k: decode_word(layout, soft[k] < 0) for k in np.flatnonzero(present).tolist()}
    read = {k: word for k, word in words.items() if word is not None}
    if len(set(read.values())) > 1:
        per_burst = layout.profile.values_per_burst + 1
        senders: dict[int, list[str]] = {}
        for k, word in read.items():
            senders.setdefault(word, []).append(str(k))
        said = "; ".join(
            f"device {', '.join(devices)} sent burst {word // per_burst} ({word % per_burst} pairs)"
            for word, devices in senders.items()
        )
        return Flag("burst_numbers", f"the devices are on different bursts: {said}")
    if garbled := [str(k) for k in words if strong[k] and k not in read]:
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
    decoded = [_decode(layout, row) for row in (first * present[..., None]).sum(axis=1)]
    payload = np.array([-1 if word is None else word for word, _ in decoded])
    agreed = np.stack([bits for _, bits in decoded])[:, None]
    # Limit each bit's say, so that a tone on one carrier cannot outvote the rest.
    votes = np.clip(first / (np.abs(first).mean(axis=-1, keepdims=True) + 1e-30), -1.5, 1.5)
    votes = np.where(agreed, -votes, votes)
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
    for b, k in np.argwhere(heard).tolist() if layout.words == 2 else ():
        word = _decode(layout, soft[b, 1, k])[0]
        if word is None:
            refusal[b] = refusal[b] or Flag("header", f"the scale of device {k} fails its CRC")
        else:
            scale = Scale.unpack(word)
            gains[b, :, k], weights[b, k] = scale.gains, scale.weight
    payload[refusal.astype(bool)] = -1
    return Roll(payload, heard, gains, weights, refusal)
