"""Decouple: from a burst's cells to the paper's real system, one for each cell.

    y = H s + w     becomes     y_r = H_r [s_f; s_g] + w_r,     H_r = [[Re H, −Im H], [Im H, Re H]]

Repeats of a spread value count as further antennas. Each system is scaled so that w_r has unit
variance, and H_r takes in C^½ so that the symbols have too. Where C is a multiple of I, H_r holds
nothing that H does not, and the system stays complex, which is half the work.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..dsp import Boolean, Complex, Integer, Real, cycles, phasor, power
from ..frame import training
from ..frame.layout import Layout
from ..kernels.cells import real_form, stack_channel, stack_received
from ..schemes.linear import LinearScheme
from .demodulate import places
from .estimate import ChannelEstimate

# Cells of H that are solved together: few enough for a cache, unless one matrix is larger.
_STACK_CELLS, _MOST_CELLS = 2**15, 2**22
# An error over the noise that costs 0.04 dB.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Link:
    """The data groups of one part of each burst. A run is the groups that share one H."""

    #: `[burst, antenna, payload symbol, carrier]`, whitened.
    cells: Complex
    #: `[group, repeat]`: the part's symbols, and their cover `[group, repeat, carrier]`.
    symbols: Integer
    cover: Real
    #: As in the channel estimate, with the track as `[burst, device, run, repeat, term]`.
    terms: Complex
    track: Complex
    #: `[burst, group, device]`, a further phase that a device has in a group of its run.
    turn: Complex
    #: `[burst, run, carrier]`, σ²: the noise, tones, and the channel estimate's error.
    noise_variance: Real

    @property
    def groups_per_run(self) -> int:
        return len(self.symbols) // self.track.shape[2]

    @property
    def spare_antennas(self) -> int:
        return self.symbols.shape[1] * self.cells.shape[1] - self.track.shape[1]

    def explicit(self, burst: Integer, cell: Integer) -> tuple[Complex, Complex, Real]:
        """The paper's H `[n, N, K]`, y `[n, N]` and σ² `[n]`, in n cells of some bursts."""
        group, carrier = np.divmod(cell, self.cells.shape[-1])
        run = group // self.groups_per_run
        H = self.track[burst, :, run] @ self.terms[burst, ..., carrier]
        H = H.reshape(*H.shape[:2], -1).mT * self.turn[burst, group, None]
        y = self.cells[burst[:, None], :, self.symbols[group], carrier[:, None]]
        y = y * self.cover[group, :, carrier, None]
        return H, y.reshape(len(y), -1), self.noise_variance[burst, run, carrier]


@dataclass(frozen=True)
class Systems:
    """Some runs of a link on some carriers, as the stacks of `kernels.linalg`."""

    H: Real
    #: One column for each group of the run.
    y: Real
    first_run: int
    first_carrier: int


def _factorised(track: Complex) -> tuple[Complex, Complex]:
    """The nearest turn[group] · pattern[repeat] to phasors `[burst, device, group, repeat]`."""
    if track.shape[-1] == 1:
        return track[..., 0], np.ones_like(track[:, :, :1])
    turn = phasor(cycles(track.sum(axis=-1)))
    return turn, phasor(cycles(turn.conj()[:, :, None] @ track))


def one_solve_serves(layout: Layout, channel: ChannelEstimate) -> Boolean:
    """`[burst]`, true where the groups' H differ only by the devices' phases.

    Those turn the columns of H, and leave H Hᴴ alone.
    """
    symbols, (bursts, _, _, terms) = places(layout).data_symbols, channel.track.shape
    possible = terms == 1 and layout.scheme.white
    if not possible or symbols.shape[-1] == 1:
        return np.full(bursts, possible)
    track = channel.track[..., 0].take(symbols.reshape(-1, symbols.shape[-1]), axis=2)
    turn, pattern = _factorised(track)
    misfit = power(track - turn[..., None] * pattern).mean(axis=-1).max(axis=-1)
    return np.vecdot(channel.snr, misfit) < _NEGLIGIBLE


def link_of(
    layout: Layout, part: int, cells: Complex, channel: ChannelEstimate, weights: Complex
) -> Link:
    """For devices that multiply their data by `weights[burst, device]`."""
    symbols, codes = places(layout).data_symbols[part], layout.scheme.codes
    bursts, devices, _, terms = channel.track.shape
    track = channel.track.take(symbols, axis=2)
    turn = np.ones((bursts, len(symbols), devices), np.complex64)
    if one_solve_serves(layout, channel).all():
        by_group, pattern = _factorised(track[..., 0])
        turn[:], track = by_group.mT, pattern[..., None]
    # A device's share of the air that its track does not explain is error, and counts as noise.
    sent = power(weights[:, :, None] * codes.T.astype(complex)) / len(codes)
    seen = np.vecdot(power(track.astype(complex)).mT, sent[:, :, None, None])
    explained = seen.swapaxes(1, 2).reshape(
        bursts, -1, devices * terms
    ) @ channel.explained.reshape(bursts, devices * terms, -1)
    total = np.vecdot(sent.sum(axis=-1), channel.snr)[:, None, None]
    track *= (weights[:, :, None] * codes.T)[:, :, None, :, None]
    noise_variance = 1 + np.maximum(total - explained, 0, dtype=np.float32)
    noise_variance += channel.disturbance[:, None]
    return Link(
        cells,
        symbols,
        training.scrambling_sequence(layout)[part],
        channel.terms,
        track,
        turn,
        noise_variance,
    )


def complex_systems(link: Link, gain: float) -> Iterator[Systems]:
    """`gain` · H and y, with unit noise on I and on Q, in stacks of a bounded size."""
    bursts, devices, runs, repeats, _ = link.track.shape
    antennas, carriers = repeats * link.cells.shape[1], link.cells.shape[-1]
    columns = link.groups_per_run
    size = max(antennas, devices) * max(devices, columns)
    count, width = max(_STACK_CELLS // (size * carriers), 1), max(_MOST_CELLS // size, 8)
    scale = np.sqrt(2 / link.noise_variance)
    channel_scale = scale * np.float32(gain)
    for first in range(0, bursts * runs, count):
        for low in range(0, carriers, width):
            rows, band = (
                (min(count, bursts * runs - first), antennas),
                (2, min(width, carriers - low)),
            )
            H = np.zeros((*rows, devices, *band), np.float32)
            y = np.empty((*rows, columns, *band), np.float32)
            stack_channel(link.terms, link.track, channel_scale, first, low, H)
            stack_received(link.cells, link.symbols, link.cover, scale, first, low, y)
            yield Systems(H, y, first, low)


def decouple(link: Link, scheme: LinearScheme) -> Iterator[Systems]:
    """H_r C^½ and y_r, for the C that the scheme assumes."""
    if scheme.white:
        yield from complex_systems(link, scheme.assumed_levels[0, 0] ** 0.5)
        return
    shared, apart = np.sqrt(scheme.assumed_levels.T, dtype=np.float32, order="C")
    for systems in complex_systems(link, 1):
        count, antennas, devices, _, carriers = systems.H.shape
        H_r = np.empty((count, 2 * antennas, 2 * devices, 1, carriers), np.float32)
        real_form(systems.H, shared, apart, np.empty((2, carriers), np.float32), H_r)
        y_r = systems.y.reshape(count, 2 * antennas, 1, 1, carriers)
        yield Systems(H_r, y_r, systems.first_run, systems.first_carrier)
