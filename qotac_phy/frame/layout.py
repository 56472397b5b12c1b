"""The layout of a burst: its subcarriers, its OFDM symbols and each device's resource elements."""

import hashlib
import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..dsp import Integer, Real
from ..errors import require
from ..profile import Profile, profile_to_tables

#: The version of the coherent frame, in which each device sends its own pilots and header.
VERSION = 1
#: The version of the non-coherent frame, which has no pilots and one header for all devices.
NONCOHERENT_VERSION = 2
#: The pilots divide the subcarriers into this many combs. Comb c has every fourth subcarrier.
COMBS = 4
PREAMBLE_SEGMENTS = 9
MAX_BURST_SAMPLES = 2**18
MAX_FFT_SIZE = 4096
#: Extra samples in the cyclic prefix, for the tails of fractional delays and of radio filters.
CYCLIC_PREFIX_MARGIN = 5

# The non-coherent header has no channel estimate, so each copy of a bit fades on its own.
# Four copies turn an error rate of 3 % for one copy into about 3 · 10⁻⁵.
_ENERGY_HEADER_SYMBOLS = 4
# These keys are left out of the fingerprint. They change neither the samples nor their meaning,
# except through the length of the cyclic prefix, which is in the fingerprint.
_KEYS_OUTSIDE_FINGERPRINT = (
    "sample_rate",
    "center_frequency",
    "downlink_frequency",
    "max_delay_us",
    "max_echo_us",
    "inversion_cutoff",
)


def _ceil_div(a: int, b: int) -> int:
    return -(-a // b)


@dataclass(frozen=True)
class DataShape:
    """How many resource elements a scheme needs in one burst."""

    #: The number of rows of readings, or of pairs of rows where two rows share their elements.
    rows: int
    #: The number of resource elements for each of these rows.
    width: int
    #: The number of separate transmissions of that size. For example, f and then g are two parts.
    parts: int = 1
    #: How many times in succession each OFDM symbol of data is sent.
    repeats: int = 1
    #: Further facts that both ends must agree on, as pairs of a key and a value.
    fingerprint_keys: tuple[tuple[str, Any], ...] = ()


class Layout:
    """The positions of everything in the bursts of one profile.

    A burst consists of a preamble, a signature symbol and a body. The body is a series of OFDM
    symbols that carry the pilots, the header and the data. Symbols are numbered from the start
    of the body. A subcarrier index is a position in the array `subcarriers`.

    `scheme` is the profile's `Scheme`, after its setup. With `sounding`, this is the layout of
    the short coherent bursts with which a bench measures the devices of a non-coherent scheme.
    """

    def __init__(self, profile: Profile, scheme: Any, sounding: bool = False) -> None:
        self.profile = profile
        self.devices = profile.devices
        self.scheme = scheme
        self.is_sounding = sounding
        #: True if the burst has pilots, so that the receiver can estimate the channel.
        self.coherent = bool(scheme.coherent) or sounding
        self.version = VERSION if self.coherent else NONCOHERENT_VERSION
        self.shape: DataShape = DataShape(1, 1) if sounding else scheme.data_shape(profile)
        self._choose_ofdm_parameters()
        self._count_symbols()
        self._place_symbols()
        self._place_data()
        #: A hash of all settings that both ends must share.
        self.fingerprint = self._fingerprint()

    def _choose_ofdm_parameters(self) -> None:
        profile = self.profile
        spread_us = 2 * profile.max_delay_us + profile.max_echo_us
        self.cyclic_prefix = (
            math.ceil(round(spread_us * profile.sample_rate / 1e6, 6)) + CYCLIC_PREFIX_MARGIN
        )
        # Pilots on every fourth subcarrier can tell delays apart only within a quarter of a
        # symbol. The cyclic prefix is kept well below that, at 5/32 of a symbol or less.
        self.fft_size = 128
        while 32 * self.cyclic_prefix > 5 * self.fft_size:
            self.fft_size *= 2
        require(
            self.fft_size <= MAX_FFT_SIZE,
            f"[link] max_delay_us and max_echo_us need a cyclic prefix of {self.cyclic_prefix} "
            f"samples at this sample_rate; the limit is {5 * MAX_FFT_SIZE // 32}",
        )
        self.symbol_samples = self.fft_size + self.cyclic_prefix
        #: The length of one of the preamble's repeated segments, in samples.
        self.segment = self.fft_size // 4
        self.preamble_samples = PREAMBLE_SEGMENTS * self.segment
        self.body_start = self.preamble_samples + self.segment + self.fft_size
        edge = 3 * self.fft_size // 8
        #: The FFT bins that are used, in rising order. The bin at DC stays empty.
        self.subcarriers = np.concatenate([np.arange(-edge, 0), np.arange(1, edge + 1)])
        #: The subcarrier indices of each comb, `[comb, pilot]`.
        self.combs = np.stack([np.flatnonzero(self.subcarriers % COMBS == c) for c in range(COMBS)])
        #: The subcarrier indices of each device's comb, `[device, pilot]`.
        self.device_combs = self.combs[np.arange(self.devices) % COMBS]

    def _count_symbols(self) -> None:
        shape, subcarriers = self.shape, len(self.subcarriers)
        #: The number of resource elements for each row, or for each pair of rows.
        self.width = shape.width
        elements = shape.rows * shape.width
        #: The number of groups. A group is the content of one OFDM symbol of data. At least
        #: 1/12 of each group, and half a group in total, is kept free for check elements.
        self.groups = max(
            _ceil_div(elements, subcarriers - subcarriers // 12),
            _ceil_div(elements + subcarriers // 2, subcarriers),
        )
        #: The number of OFDM symbols in a block of pilots.
        self.block_symbols = _ceil_div(self.devices, COMBS) if self.coherent else 0
        #: The number of OFDM symbols in a word of the header.
        self.word_symbols = max(2, self.block_symbols) if self.coherent else _ENERGY_HEADER_SYMBOLS
        #: The number of words in the header.
        self.words = 2 if self.profile.autoscale or self.profile.precoded else 1
        self._payload_symbols = (
            self.words * self.word_symbols + shape.parts * self.groups * shape.repeats
        )
        # The payload is cut into runs, with a block of pilots before and after each run.
        self._runs = _ceil_div(self._payload_symbols, self.block_symbols + 11)
        #: The number of OFDM symbols in the body.
        self.symbols = self._payload_symbols + (self._runs + 1) * self.block_symbols
        self.burst_samples = self.body_start + self.symbols * self.symbol_samples
        require(
            self.burst_samples <= MAX_BURST_SAMPLES,
            f"[link] a burst would be {self.burst_samples} samples long; the limit is "
            f"{MAX_BURST_SAMPLES}. Lower values_per_burst or spreading",
        )
        #: The samples from the start of one burst to the next, when they are sent back to back.
        self.period_samples = self.burst_samples + self.segment

    def _place_symbols(self) -> None:
        block = np.arange(self._runs + 1)
        firsts = block * self._payload_symbols // self._runs + block * self.block_symbols
        #: The symbols that carry pilots, `[block, symbol]`. A non-coherent frame has none.
        self.pilot_symbols = firsts[:, None] + np.arange(self.block_symbols)
        #: The mean distance between two blocks of pilots, in symbols.
        self.pilot_spacing = float(np.diff(firsts).mean())
        payload = np.delete(np.arange(self.symbols), self.pilot_symbols)
        header = self.words * self.word_symbols
        #: The symbols that carry the header, `[word, symbol]`.
        self.header_symbols = payload[:header].reshape(self.words, -1)
        #: The symbols that carry data, `[part, group, repeat]`.
        self.data_symbols = payload[header:].reshape(self.shape.parts, self.groups, -1)

    def _place_data(self) -> None:
        count, elements = len(self.subcarriers), self.shape.rows * self.shape.width
        checks = count - _ceil_div(elements, self.groups)
        group = np.arange(self.groups)[:, None]
        #: The check elements, `[group, check]`, as flat indices into `[group, subcarrier]`.
        #: They carry known values in a coherent frame, and nothing in a non-coherent frame.
        self.check_elements = group * count + (np.arange(checks) * count // checks + group) % count
        others = np.delete(np.arange(self.groups * count), self.check_elements)
        #: The resource elements of the rows, in their order, as flat indices of the same kind.
        self.value_elements = others[:elements]

    def _fingerprint(self) -> str:
        tables = profile_to_tables(self.profile)
        link = {k: x for k, x in tables["link"].items() if k not in _KEYS_OUTSIDE_FINGERPRINT}
        link |= {"prefix": self.cyclic_prefix, **dict(self.shape.fingerprint_keys)}
        if self.is_sounding:
            link["sounding"] = True
        text = json.dumps(tables | {"link": link}, sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @cached_property
    def sounding(self) -> "Layout":
        """The layout of a sounding burst, which has no rows and only measures the devices.

        That takes pilots. A coherent frame has them, so it is its own sounding layout.
        """
        return self if self.coherent else Layout(self.profile, self.scheme, sounding=True)

    def to_rails(self, values: Real) -> Real:
        """Arrange values `[stream, row, width]` as `[rail, element]`, where a rail is I or Q.

        With two streams, f is on I and g is on Q. With f alone, its rows take I and Q in turn.
        """
        if len(values) == 1:
            if values.shape[1] % 2:
                values = np.pad(values, ((0, 0), (0, 1), (0, 0)))
            values = values.reshape(-1, 2, self.width).swapaxes(0, 1)
        return values.reshape(2, -1)

    def from_rails(self, elements: Real) -> Real:
        """Undo `to_rails`: arrange `[array, rail, element]` as `[array, stream, row, width]`.

        The first axis lets several arrays, such as sums and their errors, be arranged at once.
        """
        values = elements.reshape(len(elements), 2, -1, self.width)
        if self.profile.g is not None:
            return values
        return values.swapaxes(1, 2).reshape(len(elements), 1, -1, self.width)

    def pairs(self, rows: Any) -> Any:
        """Return how many pairs of an I value and a Q value are needed for this many rows."""
        return (rows + 1) // 2 if self.profile.g is None else rows

    def hops(self, symbols: int) -> Integer:
        """Return the symbol of a block in which each device uses each subcarrier of its comb.

        The block is `symbols` long, and the result is `[device, pilot]`. Devices that share a
        comb get different symbols, so that no two of them use the same resource element.
        """
        place_on_comb = np.arange(self.devices)[:, None] // COMBS
        return (np.arange(self.device_combs.shape[1]) + place_on_comb) % symbols

    def symbol_starts(self, symbols: Integer) -> Integer:
        """Return the first sample after the cyclic prefix of each of these body symbols."""
        return self.body_start + symbols * self.symbol_samples + self.cyclic_prefix

    @property
    def max_delay_spread_samples(self) -> float:
        """The longest allowed time between the arrivals of the earliest and the latest device."""
        return self.cyclic_prefix - self.profile.max_echo_us * self.profile.sample_rate / 1e6

    @cached_property
    def max_offset_hz(self) -> float:
        """The largest CFO that one device may have, relative to the mean of all devices.

        The pilots cannot tell two CFOs apart if the phase turns by more than half a cycle
        between two blocks. Also, a CFO of 3 % of the subcarrier spacing causes inter-carrier
        interference of −25 dB. A non-coherent frame needs no phase, and it accepts 13 % of the
        spacing, which causes −13 dB.
        """
        if not self.coherent:
            return 0.13 * self.profile.sample_rate / self.fft_size
        spacing = np.diff(self.pilot_symbols[:, 0]).max() * self.symbol_samples
        return float(self.profile.sample_rate * min(0.5 / spacing, 0.03 / self.fft_size))

    @property
    def max_doppler_hz(self) -> float:
        """The largest Doppler shift at which the pilots can still follow a fading channel.

        It is 0.2 cycles between two blocks of pilots, or 0.1 if there are only two blocks.
        """
        cycles = 0.2 if len(self.pilot_symbols) > 2 else 0.1
        return cycles * self.profile.sample_rate / (self.pilot_spacing * self.symbol_samples)
