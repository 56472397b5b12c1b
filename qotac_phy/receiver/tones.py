"""Find steady tones, such as the devices' carrier leaks, and subtract them.

Each burst stands alone. In its quiet cells, y = Σ_t a_t p(f_t) + noise, where p(f) is what a tone
gives there and a_t has a gain for each antenna. Tones are added one by one, the strongest first,
and after each the frequencies are refined together by least squares.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Boolean, Complex, Integer, Real, energy, phasor, power
from ..frame.layout import Layout
from ..kernels.ofdm import subtract_tones
from .batch import take
from .demodulate import Sync
from .quiet import DISTORTION, comb_factors, quiet_cells, usual_level, windows

# In carriers: how far from a loud one a tone is looked for, and how far its skirts are used.
_REACH, _SKIRT = 1.5, 10
# Taking the channel out of a comb spreads a tone to the neighbours, which may then be the loudest.
_BESIDE = np.array([-3, 0, 3])
# A tone's amplitude must pass the noise's by this many standard deviations. That is a lot, because
# the pilots' own distortion repeats from block to block. A fainter tone counts as noise.
_SEEN = 7.0
_MOST_TONES = 24
# Among this many, the search may merge two or miss one.
_CROWD = 4
# While a carrier has this many times the usual power, the search goes on.
_LOUD = 12
# The search is too coarse to judge a p of which less than this share is new.
_LEAST_NEW = 0.1


@dataclass(frozen=True)
class _Bursts:
    #: `[burst]`, each one's place in the batch.
    place: Integer
    sync: Sync
    factors: Complex
    #: `[burst, antenna, cell]`
    cells: Complex
    #: `[burst]`, the devices' own distortion in a cell.
    floor: Real


@dataclass(frozen=True)
class _Fit:
    #: `[burst, tone]`: turns per sample from the devices' carrier, and false for an empty slot.
    frequencies: Real
    used: Boolean
    #: `[burst, tone, cell]`, p.
    shapes: Complex
    #: `[burst, antenna, tone]`, a.
    gains: Complex
    #: `[burst, tone, tone]`, the covariance of a's error under unit noise.
    doubt: Complex
    #: `[burst, antenna, cell]`
    rest: Complex


def _span(layout: Layout) -> float:
    return float(np.ptp(windows(layout).starts))


def _shapes(layout: Layout, sync: Sync, factors: Complex, frequencies: Real) -> Complex:
    """p(f): a constant, demodulated as if the carrier lay f lower."""
    count = frequencies.shape[1]
    lower = Sync(sync.timing.repeat(count), -frequencies.ravel(), sync.clock.repeat(count))
    constant = np.ones((1, 1, layout.burst_samples + layout.fft_size), np.complex64)
    return quiet_cells(layout, constant, lower, factors)


@lru_cache(maxsize=64)
def _grid(layout: Layout) -> tuple[Real, Complex]:
    """The frequencies to try about a carrier, and p* near it, `[carrier and window, point]`."""
    points = int(4 * _REACH * _span(layout) / layout.fft_size)
    steps = np.linspace(-_REACH, _REACH, 2 * points + 1)
    distance = steps - np.arange(-_SKIRT, _SKIRT + 1)[:, None]
    skirts = np.sinc(distance) * phasor(
        distance * (layout.fft_size - 1 - layout.cyclic_prefix) / layout.fft_size / 2
    )
    turning = phasor(np.outer(windows(layout).starts, steps / layout.fft_size))
    shapes = (skirts[:, None] * turning).conj().reshape(-1, len(steps))
    return steps / layout.fft_size, shapes.astype(np.complex64)


@lru_cache(maxsize=1024)
def _visibility(layout: Layout, carrier: int) -> Real:
    """|p|² over the grid about a carrier. A tone that hardly shows is taken to show a little."""
    coarse = np.linspace(-_REACH, _REACH, 97) / layout.fft_size
    sync = Sync(np.full(1, layout.fft_size / 2), np.zeros(1), np.zeros(1))
    factors = comb_factors(layout, np.ones((1, layout.devices, layout.symbols), np.complex64))
    shapes = _shapes(layout, sync, factors, coarse[None] + carrier / layout.fft_size)
    return np.interp(_grid(layout)[0], coarse, energy(shapes[0]) / layout.fft_size**2 + 0.002)


def _correlate(layout: Layout, sync: Sync, rows: Complex, about: Integer) -> Complex:
    """pᴴ row, `[burst, place, row, point]`, over the grids about the carriers `[burst, place]`.

    A burst's timing turns all rows alike at each point, so one grid serves all bursts.
    """
    shapes, carriers = _grid(layout)[1], layout.subcarriers
    times = sync.locate(layout, windows(layout).starts)
    near = about[..., None] + np.arange(-_SKIRT, _SKIRT + 1)
    index = np.minimum(np.searchsorted(carriers, near), len(carriers) - 1)
    cells = rows.reshape(*rows.shape[:2], -1, len(carriers))[
        np.c_[: len(rows)][..., None], ..., index
    ]
    cells *= (carriers[index] == near)[..., None, None]
    cells *= phasor(-about[..., None] / layout.fft_size * times[:, None])[:, :, None, None]
    found = cells.swapaxes(2, 3).reshape(len(rows), -1, len(shapes)) @ shapes
    return found.reshape(*about.shape, rows.shape[1], -1)


def _fit(cells: Complex, frequencies: Real, used: Boolean, shapes: Complex) -> _Fit:
    shapes = shapes * used[..., None]
    gram = (shapes @ shapes.conj().mT).astype(complex)
    np.einsum("btt->bt", gram)[:] *= 1 + 1e-5
    doubt = np.linalg.inv(gram + np.eye(used.shape[1]))
    gains = (cells @ shapes.conj().mT @ doubt).astype(np.complex64)
    return _Fit(frequencies, used, shapes, gains, doubt, cells - gains @ shapes)


def _refined(layout: Layout, bursts: _Bursts, frequencies: Real, used: Boolean) -> _Fit:
    """One Gauss-Newton step on all frequencies, with the gains fitted anew."""
    count, nudge = used.shape[1], 0.001 / _span(layout)
    both = np.concatenate([frequencies, frequencies + nudge], axis=1)
    both_shapes = _shapes(layout, bursts.sync, bursts.factors, both)
    fit = _fit(bursts.cells, frequencies, used, both_shapes[:, :count])
    slopes = both_shapes[:, count:] - both_shapes[:, :count]
    shared = slopes @ fit.shapes.conj().mT
    own = slopes @ slopes.conj().mT - shared @ fit.doubt @ shared.conj().mT
    curvature = (own * (fit.gains.mT @ fit.gains.conj())).real
    np.einsum("btt->bt", curvature)[:] = 1.001 * np.abs(np.einsum("btt->bt", curvature)) + 1e-30
    pull = (fit.gains.conj() * (fit.rest @ slopes.conj().mT)).real.sum(axis=1)
    step = np.clip(np.linalg.solve(curvature, pull[..., None])[..., 0], -250, 250)
    frequencies = frequencies + step * nudge
    shapes = _shapes(layout, bursts.sync, bursts.factors, frequencies)
    return _fit(bursts.cells, frequencies, used, shapes)


def _summits(scores: Real) -> tuple[Real, Real]:
    """The place and height of the highest peak along the last axis, between its points."""
    before, top, after = scores[..., :-2], scores[..., 1:-1], scores[..., 2:]
    peak = (top >= np.maximum(before, after)) & (np.minimum(before, after) > 0)
    shift = peak * (after - before) / (2 * np.abs(2 * top - before - after) + 1e-30)
    heights = top + shift * (after - before) / 4
    at = heights.argmax(axis=-1, keepdims=True)
    return (1 + at + np.take_along_axis(shift, at, -1))[..., 0], heights.max(axis=-1)


def _candidates(layout: Layout, sync: Sync, fit: _Fit) -> Real:
    """Each tone searched for again beside the others, and then one more.

    Only the part of p that the others lack counts. The antennas are whitened, so that two tones
    on nearly one line are told apart by their directions.
    """
    (bursts, antennas, count), carriers = fit.gains.shape, layout.subcarriers
    loudest = power(fit.rest).reshape(bursts, -1, len(carriers)).sum(axis=1).argmax(axis=1)
    old = np.rint(fit.frequencies * layout.fft_size).astype(int)
    about = np.hstack([old, carriers[loudest, None] + _BESIDE])
    found = _correlate(layout, sync, np.concatenate([fit.rest, fit.shapes], axis=1), about)
    match, overlap = found[:, :, :antennas], found[:, :, antennas:]
    dual = fit.doubt.astype(np.complex64)[:, None] @ overlap
    visible = np.array([[_visibility(layout, c) for c in row] for row in about.tolist()])
    new = visible - (overlap.conj() * dual).real.sum(axis=2)
    own, doubt = np.einsum("bttf->btf", dual[:, :count]), np.einsum("btt->bt", fit.doubt).real
    gains = (fit.gains.mT / doubt[..., None]).astype(np.complex64)
    match[:, :count] += gains[..., None] * own[:, :, None]
    new[:, :count] += power(own) / doubt[..., None]

    scatter = (fit.rest @ fit.rest.conj().mT).astype(complex)[:, None].repeat(len(about.T), axis=1)
    scatter[:, :count] += gains[..., None] * fit.gains.mT.conj()[:, :, None]
    levels = np.einsum("btnn->btn", scatter)
    levels += 0.01 * levels.mean(axis=-1, keepdims=True) + 1e-20
    white = np.linalg.inv(scatter).astype(np.complex64) @ match
    scores = (match.conj() * white).real.sum(axis=2) / np.where(
        new > _LEAST_NEW * visible, new, np.inf
    )
    points, heights = _summits(scores)
    steps = _grid(layout)[0]
    best = about / layout.fft_size + steps[0] + points * (steps[1] - steps[0])
    winner = count + heights[:, count:].argmax(axis=1)
    return np.column_stack([best[:, :count], best[np.arange(bursts), winner]])


def _clearness(layout: Layout, fit: _Fit, floor: Real) -> Real:
    """`[burst, tone]`: its energy over that of the noise from its own direction."""
    size, cells = energy(fit.gains.mT) + 1e-30, windows(layout).cells_per_carrier
    along = power(fit.gains.conj().mT @ fit.rest).reshape(*size.shape, -1, len(layout.subcarriers))
    noise = usual_level(along.sum(axis=2), cells) / (size * cells)
    return size / np.einsum("btt->bt", fit.doubt).real / (noise + floor[:, None] + 1e-30)


def _errors(layout: Layout, fit: _Fit) -> Real:
    """`[burst, tone]`, the variance of its gains, over that of a cell's noise."""
    return np.einsum("btt->bt", fit.doubt).real * layout.fft_size**2 * fit.used


def _skirts(layout: Layout, fit: _Fit) -> Real:
    """`[burst, tone, carrier]`, its share of power there."""
    return np.sinc(fit.frequencies[..., None] * layout.fft_size - layout.subcarriers) ** 2


def _still_loud(layout: Layout, fit: _Fit, floor: Real) -> Boolean:
    levels = power(fit.rest).reshape(len(fit.rest), -1, len(layout.subcarriers)).sum(axis=1)
    usual = usual_level(levels, fit.rest.shape[1]) + floor * windows(layout).cells_per_carrier
    return levels.max(axis=1) > _LOUD * usual


def _improved(layout: Layout, bursts: _Bursts, fit: _Fit) -> tuple[_Fit, Boolean]:
    """Add a tone, and drop one that is not needed. Also says where that changed anything.

    Where a tone would rather lie elsewhere, the new one goes there, and may then displace it.
    """
    found = _candidates(layout, bursts.sync, fit)
    wrong = fit.used & (np.abs(found[:, :-1] - fit.frequencies) > 0.5 / _span(layout))
    first = np.column_stack([wrong, np.ones(len(found), bool)]).argmax(axis=1, keepdims=True)
    frequencies = np.hstack([fit.frequencies, np.take_along_axis(found, first, 1)])
    fit = _refined(layout, bursts, frequencies, np.column_stack([fit.used, first >= 0]))

    # A tone that shows less than usual for the harm that it does must be that much clearer.
    harm = _errors(layout, fit) * _skirts(layout, fit).max(axis=-1)
    harm = np.maximum(harm * windows(layout).cells_per_carrier, 1)
    merit = _clearness(layout, fit, bursts.floor) / harm / (fit.rest.shape[1] ** 0.5 + _SEEN) ** 2
    needed = np.where(_still_loud(layout, fit, bursts.floor), 0.1, 1)[:, None]
    # Two tones on one line are both unclear, so only the least clear one goes.
    least = np.where(fit.used, merit, np.inf).min(axis=1, keepdims=True)
    used = fit.used & ((merit > needed) | (merit > least))
    dropped = (fit.used & ~used)[:, :-1].any(axis=1)
    return _fit(bursts.cells, fit.frequencies, used, fit.shapes), used[:, -1] | dropped


def cancel_tones(
    layout: Layout, samples: Complex, sync: Sync, rotation: Complex
) -> tuple[Complex, Real]:
    """The samples without their tones, and `[burst, 3, carrier]` over the noise.

    That is what may be left of steady tones, the power that was taken away, and that of a tone
    which a crowd of them may hide.
    """
    factors, count = comb_factors(layout, rotation), len(samples)
    cells = quiet_cells(layout, samples, sync, factors)
    floor = DISTORTION * layout.fft_size**2 / len(layout.subcarriers) * energy(samples).sum(axis=1)
    bursts = _Bursts(np.arange(count), sync, factors, cells, floor / samples.shape[2])
    slots = np.zeros((count, 0))
    fit = _fit(cells, slots, slots > 0, cells[:, :0])
    cleaned, left = samples.copy(), np.zeros((count, 3, len(layout.subcarriers)), np.float32)
    rounds = min(2 * layout.devices + 6, _MOST_TONES)
    for turn in range(rounds):
        fit, changed = _improved(layout, bursts, fit)
        done = ~changed | (turn == rounds - 1)
        if done.any():
            last, at = take(fit, done), bursts.place[done]
            turns = last.frequencies + bursts.sync.offset[done, None]
            subtract_tones(cleaned, at, turns, last.gains, np.empty(samples.shape[2], np.complex64))
            left[at] = _left(layout, last, bursts.floor[done])
        if done.all():
            break
        bursts, fit = take(bursts, ~done), take(fit, ~done)
    return cleaned, left


def _left(layout: Layout, fit: _Fit, floor: Real) -> Real:
    """The gains' and the frequencies' errors, and a faint tone's risk of a wrong frequency."""
    clearness = _clearness(layout, fit, floor)
    risk = 4 + 2 * clearness * np.exp(-np.minimum(clearness / 15, 50))
    powers = _errors(layout, fit)[:, None] * np.stack([risk, clearness], 1)
    # The crowd lies about the devices' carrier, and its hidden members may lie at its edge.
    count, reach = fit.used.sum(axis=1), np.abs(fit.frequencies * fit.used).max(axis=1)
    beyond = np.maximum(np.abs(layout.subcarriers) - layout.fft_size * reach[:, None] - 1, 0)
    hidden = (count >= _CROWD) * powers[:, 1].sum(axis=1) / np.maximum(count, 1)
    hidden = hidden[:, None] / (1 + (np.pi * beyond) ** 2)
    return np.concatenate([powers @ _skirts(layout, fit), hidden[:, None]], axis=1)
