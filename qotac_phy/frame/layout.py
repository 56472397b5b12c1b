"""Where everything lies in a burst: carriers, symbols and each device's cells."""

import hashlib
import json
import math
from functools import cached_property
from typing import Any

import numpy as np

from ..dsp import Integer, Real
from ..errors import require
from ..profile import Profile, profile_to_tables
from .digits import elements_per_row

VERSION = 1
COMBS = 4
PREAMBLE_SEGMENTS = 9
MAX_BURST_SAMPLES = 2**18
MAX_FFT_SIZE = 4096
# Room in the prefix for the tails of fractional delays and of the radios' filters.
CYCLIC_PREFIX_MARGIN = 5

# Keys that change neither the samples nor what they mean.
_OFF_AIR = ("sample_rate", "center_frequency", "max_delay_us", "max_echo_us", "inversion_cutoff")


def _ceil_div(a: int, b: int) -> int:
    return -(-a // b)


class Layout:
    """The geometry of a profile's bursts.

    A burst is a preamble, a signature symbol and then the body: OFDM symbols that carry pilots,
    headers and data. Symbol numbers count from the body's start, and carrier indices count
    along `carriers`.
    """

    def __init__(self, profile: Profile, scheme: Any) -> None:
        self.profile = profile
        self.devices = profile.devices
        self.scheme = scheme
        self._size_symbols()
        self._place_values()
        self._order_symbols()
        self.fingerprint = self._fingerprint()

    def _size_symbols(self) -> None:
        profile = self.profile
        spread_us = 2 * profile.max_delay_us + profile.max_echo_us
        self.cyclic_prefix = (
            math.ceil(round(spread_us * profile.sample_rate / 1e6, 6)) + CYCLIC_PREFIX_MARGIN
        )
        # A comb repeats every quarter symbol, which the delays must stay well inside.
        self.fft_size = 128
        while 32 * self.cyclic_prefix > 5 * self.fft_size:
            self.fft_size *= 2
        require(
            self.fft_size <= MAX_FFT_SIZE,
            f"[link] max_delay_us and max_echo_us need a prefix of {self.cyclic_prefix} samples "
            f"at this sample_rate; the limit is {5 * MAX_FFT_SIZE // 32}",
        )
        self.symbol_samples = self.fft_size + self.cyclic_prefix
        self.segment = self.fft_size // 4
        self.preamble_samples = PREAMBLE_SEGMENTS * self.segment
        self.body_start = self.preamble_samples + self.segment + self.fft_size
        edge = 3 * self.fft_size // 8
        self.subcarriers = np.concatenate([np.arange(-edge, 0), np.arange(1, edge + 1)])
        #: Carrier indices of each comb, `[comb, tone]`.
        self.combs = np.stack([np.flatnonzero(self.subcarriers % COMBS == c) for c in range(COMBS)])
        #: Carrier indices of each device's comb, `[device, tone]`.
        self.device_combs = self.combs[np.arange(self.devices) % COMBS]

    def _place_values(self) -> None:
        """A group is one symbol's worth of cells, sent `spreading` times in a row."""
        profile, count = self.profile, len(self.subcarriers)
        #: Cells per pair of readings: one, a histogram's bins, or digits.
        self.width = max(map(elements_per_row, profile.streams))
        cells = profile.values_per_burst * self.width
        self.groups = max(
            _ceil_div(cells, count - count // 12), _ceil_div(cells + count // 2, count)
        )
        checks = count - _ceil_div(cells, self.groups)
        group = np.arange(self.groups)[:, None]
        #: Flat indices into `[group, carrier]` of the check values, `[group, check]`.
        self.check_elements = group * count + (np.arange(checks) * count // checks + group) % count
        #: Flat indices into `[group, carrier]` of the values, in their order.
        self.value_elements = np.delete(np.arange(self.groups * count), self.check_elements)[:cells]

    def _order_symbols(self) -> None:
        profile = self.profile
        self.block_symbols = _ceil_div(self.devices, COMBS)
        self.word_symbols = max(2, self.block_symbols)
        self.words = 2 if profile.autoscale or profile.precoded else 1
        header = self.words * self.word_symbols
        payload = header + len(self.scheme.parts) * self.groups * len(self.scheme.codes)
        runs = _ceil_div(payload, self.block_symbols + 11)
        self.symbols = payload + (runs + 1) * self.block_symbols
        self.burst_samples = self.body_start + self.symbols * self.symbol_samples
        require(
            self.burst_samples <= MAX_BURST_SAMPLES,
            f"[link] a burst would be {self.burst_samples} samples long; the limit is "
            f"{MAX_BURST_SAMPLES}. Lower values_per_burst or spreading",
        )
        #: From one burst's start to the next, when they are sent back to back.
        self.period_samples = self.burst_samples + self.segment
        block = np.arange(runs + 1)
        firsts = block * payload // runs + block * self.block_symbols
        #: `[block, symbol]`
        self.pilot_symbols = firsts[:, None] + np.arange(self.block_symbols)
        #: The mean distance between blocks, in symbols.
        self.pilot_spacing = float(np.diff(firsts).mean())
        others = np.delete(np.arange(self.symbols), self.pilot_symbols)
        #: `[word, symbol]`
        self.header_symbols = others[:header].reshape(self.words, -1)
        #: `[part, group, repeat]`
        self.data_symbols = others[header:].reshape(len(self.scheme.parts), self.groups, -1)

    def _fingerprint(self) -> str:
        tables = profile_to_tables(self.profile)
        link = {key: value for key, value in tables["link"].items() if key not in _OFF_AIR}
        tables["link"] = link | {"prefix": self.cyclic_prefix}
        text = json.dumps(tables, sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def to_rails(self, values: Real) -> Real:
        """`[stream, row, width]` as `[rail, cell]`. A single stream's rows take I and Q in turn."""
        if len(values) == 1:
            values = np.pad(values[0], ((0, values.shape[1] % 2), (0, 0)))
            values = values.reshape(-1, 2, self.width).swapaxes(0, 1)
        return values.reshape(2, -1)

    def from_rails(self, cells: Real) -> Real:
        """`[burst, rail, cell]` as `[burst, stream, row, width]`."""
        values = cells.reshape(len(cells), 2, -1, self.width)
        if self.profile.g is not None:
            return values
        return values.swapaxes(1, 2).reshape(len(cells), 1, -1, self.width)

    def pairs(self, rows: Any) -> Any:
        """How many pairs so many rows fill."""
        return (rows + 1) // 2 if self.profile.g is None else rows

    def hops(self, symbols: int) -> Integer:
        """In which of a block's symbols each device sends each of its tones, `[device, tone]`."""
        team = np.arange(self.devices)[:, None] // COMBS
        return (np.arange(self.device_combs.shape[1]) + team) % symbols

    def symbol_starts(self, symbols: Integer) -> Integer:
        """The samples at which body symbols begin, after their prefixes."""
        return self.body_start + symbols * self.symbol_samples + self.cyclic_prefix

    @property
    def max_delay_spread_samples(self) -> float:
        """How far apart the earliest and the latest device may arrive."""
        return self.cyclic_prefix - self.profile.max_echo_us * self.profile.sample_rate / 1e6

    @cached_property
    def max_offset_hz(self) -> float:
        """How far one device's carrier may lie from the others' mean.

        Past half a turn between pilot blocks, one offset looks like another. Past 3 % of the
        carrier spacing, carriers leak into each other at more than −25 dB.
        """
        spacing = np.diff(self.pilot_symbols[:, 0]).max() * self.symbol_samples
        return float(self.profile.sample_rate * min(0.5 / spacing, 0.03 / self.fft_size))

    @property
    def max_doppler_hz(self) -> float:
        """Past this, the pilot blocks lie too far apart to follow a fading channel."""
        turns = 0.2 if len(self.pilot_symbols) > 2 else 0.1
        return turns * self.profile.sample_rate / (self.pilot_spacing * self.symbol_samples)
