"""Decode the non-coherent frame, which has no pilots. `decode_noncoherent` has the steps in order.

Without a channel estimate, the receiver knows only which resource elements the devices leave
empty: one of each pair in the header, and the check elements of the data. These null elements
show the noise, and whether anything has disturbed the burst.
"""

import numpy as np

from .. import flags
from ..dsp import Boolean, Complex, Real, cycles, power
from ..frame import training
from ..frame.energy_header import bit_of_each_pair
from ..frame.header import WORD_BITS, unpack_position
from ..frame.layout import Layout
from ..results import Burst, Flag
from ..schemes.row_receiver import receive_without_pilots
from .acquire import Preamble, Signature
from .header import decode_word
from .ofdm import Sync, demodulate, payload_starts
from .report import rejected, report_without_pilots
from .windows import Window

# A word with too many errors still passes the CRC in one of Chase decoding's 16 trials with a
# probability of 2.4e-4, and its rows would get wrong indices. So the magnitudes of the soft bits
# must also have a mean of this many standard deviations. In a simulation of Rayleigh fading, under
# 3 % of the words are that clear and yet undecodable, even at the worst SNR.
_CLEAR_HEADER = 2.5
# The signature does not depend on the burst's number, so its empty subcarriers show the noise and
# the inter-carrier interference alone. The header's are compared with them. With 48 of them,
# chance exceeds the factor with a probability of about 1e-6. The second number is a fraction of
# the header's power, and it keeps slight inter-symbol interference from counting as a conflict.
_CONFLICT_FACTOR, _CONFLICT_FLOOR = 2.5, 0.03
# The mean of a symbol's eight check elements passes 6 times the noise with a probability of 1e-12.
# A single null element passes 16 times the median subcarrier with a probability of about 1e-5.
_DISTURBED_SYMBOL, _DISTURBED_SUBCARRIER = 6, 16
# Inter-carrier interference at the CFO limit leaks 5 % of the data's power into a null element.
# A disturbance must add clearly more than that to be flagged.
_HARMFUL = 0.25


def decode_noncoherent(
    samples: Complex, window: Window, layout: Layout, preamble: Preamble, signature: Signature
) -> Burst | None:
    """Decode a burst whose signature has been accepted. Return None for a false alarm."""
    samples = samples - samples.mean(axis=1, keepdims=True)  # This removes a DC offset.
    sync = refine_sync(samples, layout, preamble.sync)
    grid = demodulate(samples, layout, sync, payload_starts(layout), layout.cyclic_prefix)
    header, data = np.split(grid, [layout.word_symbols], axis=1)
    header_energy, data_energy = power(header).mean(axis=0), power(data).mean(axis=0)

    payload, used = decode_energy_header(header_energy, layout, signature.noise)
    if isinstance(payload, Flag):
        return rejected(window, layout, preamble, sync, payload)
    number, rows = unpack_position(layout, payload)
    noise, found = measure_noise(header_energy, used, data_energy, layout)

    # The scheme gets y in the units of the samples, so that it can use the received energy.
    scale = window.rms / (layout.fft_size * training.sample_scale(layout))
    data = data * (scale * training.scrambling_sequence(layout)[0, :, 0].astype(float))
    output = receive_without_pilots(layout, data, noise * scale**2, rows)
    output.flags += found
    return report_without_pilots(window, layout, preamble, sync, number, rows, output)


def refine_sync(samples: Complex, layout: Layout, coarse: Sync) -> Sync:
    """Refine the timing and the CFO by correlating each cyclic prefix with the end of its symbol.

    The correlation is largest at the mean arrival time of the devices, and its phase is their mean
    CFO. Both means are weighted by the devices' powers.
    """
    prefix, size, reach = layout.cyclic_prefix, layout.fft_size, layout.cyclic_prefix // 2
    start = round(coarse.timing)
    firsts = start + layout.symbol_starts(np.arange(layout.symbols)) - prefix - reach
    at = firsts[:, None] + np.arange(prefix + 2 * reach)
    products = np.sum(samples[:, at].conj() * samples[:, at + size], axis=(0, 1))
    correlation = np.convolve(products, np.ones(prefix), "valid")
    best = int(np.argmax(np.abs(correlation)))
    residual = cycles(correlation[best] * np.exp(-2j * np.pi * coarse.cfo * size)) / size
    return Sync(float(start + best - reach), coarse.cfo + float(residual), 0.0)


def decode_energy_header(
    energies: Real, layout: Layout, signature_noise: float
) -> tuple[int | Flag, Boolean]:
    """Decode the header from the energies `[symbol, subcarrier]` of its resource elements.

    Returns:
        The payload, or the flag that says why the burst must be withheld. Also an array like
        `energies`, which is true for the resource elements that the devices used.
    """
    bit, (lower, upper) = bit_of_each_pair(layout), (energies[:, 0::2], energies[:, 1::2])
    # Each copy of a bit counts between −1 and 1, so that a spur cannot outweigh the other copies.
    copies = (lower - upper) / (lower + upper + np.median(lower + upper) / 4 + 1e-30)
    soft = np.bincount(bit.ravel(), copies.ravel(), WORD_BITS).astype(float)
    payload, bits = decode_word(layout, soft)
    used = np.stack([~bits[bit], bits[bit]], axis=-1).reshape(energies.shape)

    # A device that sends another word fills the empty subcarrier in every copy of some bits.
    # A spur fills only one copy, so the median over the copies ignores it.
    by_bit = np.argsort(bit.ravel(), kind="stable").reshape(WORD_BITS, -1)
    on, off = (np.median(energies[mask][by_bit], axis=1).mean() for mask in (used, ~used))
    if off > _CONFLICT_FACTOR * signature_noise + _CONFLICT_FLOOR * on:
        causes = "they are on different bursts or out of step in time, or the burst has collided"
        return flags.BURST_NUMBERS(f"the devices' headers do not agree: {causes}"), used
    if payload < 0 or np.abs(soft).mean() <= _CLEAR_HEADER * np.abs(soft).std():
        return flags.HEADER(
            "the header cannot be decoded: it is too weak, or it has collided"
        ), used
    return payload, used


def measure_noise(
    header: Real, used: Boolean, data: Real, layout: Layout
) -> tuple[Real, list[Flag]]:
    """Return the noise variance of each data symbol, and flags for any disturbance.

    `header` and `data` are the energies `[symbol, subcarrier]`, and `used` marks the resource
    elements of the header that are not empty.
    """
    # One device's power, summed over the devices. Half of the header's elements are used.
    signal = np.median(header[used]) / training.element_amplitude(training.HEADER_DBFS, 0.5) ** 2
    checks, found = data.ravel()[layout.check_elements], []
    levels = checks.mean(axis=1)
    disturbed = levels > _DISTURBED_SYMBOL * header[~used].mean() + _HARMFUL * signal
    if disturbed.any():
        causes = "interference, a collision or lost samples"
        found.append(flags.COLLIDED(f"some symbols of the data are disturbed by {causes}"))
    else:
        subcarrier = np.append(np.nonzero(~used)[1], layout.check_elements % data.shape[1])
        counts = np.bincount(subcarrier)
        totals = np.bincount(subcarrier, np.append(header[~used], checks))
        spectrum = totals[counts > 0] / counts[counts > 0]
        if spectrum.max() > _DISTURBED_SUBCARRIER * np.median(spectrum) + 2 * _HARMFUL * signal:
            found.append(flags.INTERFERENCE("a spur or LO leakage covers some subcarriers"))
    calm = levels if disturbed.all() else levels[~disturbed]
    return np.where(disturbed, levels, calm.mean()) + 1e-7 * signal, found
