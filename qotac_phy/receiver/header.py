"""Decode the header, and find out which devices took part and whether they agree.

Every device sends the same first word, with the burst's number, on its own comb. The copies are
added and decoded together. Then each device's copy is compared with the result.
"""

from functools import lru_cache

import numpy as np

from .. import flags
from ..dsp import Boolean, Complex, Integer, Real
from ..frame.header import WORD_BITS, Scale, as_integers, decode_words, payload_of, unpack_position
from ..frame.layout import Layout
from ..kernels.header import add_copies, heard_devices, soft_bits
from ..kernels.jit import kernel
from ..results import Flag
from ..schemes.resource_grid import ChannelEstimate, Header, payload_symbols

# Chase decoding tries all 16 ways to flip the 4 least reliable bits.
_FLIPS = (np.arange(16)[:, None] >> np.arange(4) & 1).astype(bool)
# A device is heard if its pilots stand 4.5 standard deviations above the noise, and its header
# agrees with the decoded one by 3.5. For Gaussian noise, the two false-alarm probabilities are
# 3e-6 and 2e-4. The second test also rejects interference that leaks in from other combs.
_PILOTS_SEEN, _HEADER_SEEN = 4.5, 3.5
# Such leakage does not reach this SNR, summed over the antennas, so a device is really there.
_SURELY_PRESENT = 3
# Each soft bit is limited to 1.5 times the mean, so that a spur on one subcarrier cannot dominate.
_LARGEST_SOFT_BIT = 1.5


@lru_cache(maxsize=64)
def _places(layout: Layout) -> tuple[Integer, Integer]:
    """Return each QPSK symbol's payload symbol `[device, word, pilot]`, and its subcarrier."""
    words = np.searchsorted(payload_symbols(layout), layout.header_symbols)
    return words[:, layout.hops(layout.word_symbols)].swapaxes(0, 1).copy(), layout.device_combs


def decode_header(grid: Complex, channel: ChannelEstimate, layout: Layout) -> Header | Flag:
    """Return the header, or the flag that says why the burst must be withheld."""
    arguments = grid, channel.terms, channel.time_basis, channel.significance, *_places(layout)
    soft, word, heard, lowest = _demodulate(*arguments, -1)
    if (payload := payload_of(layout, word)) < 0:
        payload, bits = decode_word(
            layout, soft[0, channel.significance > _PILOTS_SEEN].sum(axis=0)
        )
        soft, word, heard, lowest = _demodulate(*arguments, int(as_integers(bits)))

    failed = payload < 0 or not any(heard.tolist())
    if failed or lowest < 0:
        present = channel.significance > _PILOTS_SEEN
        unexplained = (channel.snr * len(grid) > _SURELY_PRESENT) & ~heard
        if conflict := _disagreement(layout, soft[0], present, unexplained):
            return conflict
    if failed:
        return flags.HEADER(
            "the header fails its CRC. The likely causes are a weak signal, a collision, lost "
            "samples, fast fading, and another profile"
        )

    gains, weights = _unscaled(heard.tobytes())
    if layout.words == 1:
        return Header(*unpack_position(layout, payload), heard, heard, gains, weights)
    gains, weights = gains.copy(), weights.copy()
    words = decode_words(layout, soft[1] < 0).tolist()
    for k in np.flatnonzero(heard).tolist():
        word = words[k] if words[k] >= 0 else decode_word(layout, soft[1, k])[0]
        if word < 0:
            return flags.HEADER(f"the scale of device {k} fails its CRC")
        scale = Scale.unpack(word)
        gains[:, k], weights[k] = scale.gains, scale.weight
    return Header(*unpack_position(layout, payload), heard, weights != 0, gains, weights)


@kernel
def _demodulate(
    grid: Complex,
    terms: Complex,
    time_basis: Complex,
    significance: Real,
    symbols: Integer,
    combs: Integer,
    word: int,
) -> tuple[Real, int, Boolean, float]:
    """Return the soft bits, the first word, and the two results of `heard_devices`.

    If the given `word` is negative, the word is decided bit by bit.
    """
    soft = soft_bits(grid, terms, time_basis, symbols, combs, WORD_BITS)
    if word < 0:
        word = add_copies(soft[0], significance, _PILOTS_SEEN)
    limits = _PILOTS_SEEN, _HEADER_SEEN
    heard, lowest = heard_devices(soft[0], word, _LARGEST_SOFT_BIT, significance, limits)
    return soft, word, heard, lowest


@lru_cache(maxsize=256)
def _unscaled(heard: bytes) -> tuple[Real, Complex]:
    """Return the gains and weights of devices that do not scale their data. They are shared."""
    return np.ones((2, len(heard))), np.frombuffer(heard, bool).astype(np.complex64)


def decode_word(layout: Layout, soft: Real) -> tuple[int, Boolean]:
    """Chase-decode a word from its soft bits. Return its payload, or −1, and its bits."""
    bits = soft < 0
    if (payload := int(decode_words(layout, bits))) >= 0:
        return payload, bits
    trials = np.tile(bits, (len(_FLIPS), 1))
    trials[:, np.argsort(np.abs(soft))[: _FLIPS.shape[1]]] ^= _FLIPS
    payloads = decode_words(layout, trials)
    first = np.argmax(payloads >= 0)
    return int(payloads[first]), trials[first]


def _disagreement(
    layout: Layout, soft: Real, present: Boolean, unexplained: Boolean
) -> Flag | None:
    """Decode each device's own copy `[device, bit]`, and return a flag if the copies conflict."""
    words = decode_words(layout, soft < 0)
    senders: dict[int, list[str]] = {}
    for k in np.flatnonzero(present & (words >= 0)).tolist():
        senders.setdefault(int(words[k]), []).append(str(k))
    if len(senders) > 1:
        said = "; ".join(
            "device {} sent burst {} ({} pairs)".format(
                ", ".join(devices), *unpack_position(layout, word)
            )
            for word, devices in senders.items()
        )
        return flags.BURST_NUMBERS(f"the devices are on different bursts: {said}")
    if garbled := [str(k) for k in np.flatnonzero(unexplained & (words < 0))]:
        return flags.OUT_OF_STEP(
            f"the header of device {', '.join(garbled)} is garbled: it is out of step, "
            "fades too fast, is under another profile, or collided"
        )
    return None
