"""The paper's receiver: decouple I and Q, and apply one MMSE combiner for each function.

In each resource element the access point receives y = H s + w, where s = s_f + j s_g.

**Decoupling** writes this as a real system, in which the two streams are separate unknowns:

    y_r = H_r [s_f; s_g] + w_r,        H_r = [[Re H, −Im H], [Im H, Re H]]

**The dual MMSE combiners** estimate the sums with the selectors c_f = [c; 0] and c_g = [0; c]:

    u = (H_r H_rᵀ + I)⁻¹ H_r c,        cᵀ s ≈ uᵀ y_r

The identity matrix stands where the paper has σ²/2, because `combine` first scales each system so
that both the noise and the symbols have unit variance. Two facts then save most of the work:

- If f and g have the same prior, the real system holds nothing that the complex one does not. The
  same equations are then solved with the complex H, and one solution serves both streams.
- If a still channel changes only by each device's phase, one matrix serves the whole burst.

`theory/combiners.py` has the same equations in plain NumPy, and the tests compare the two.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..dsp import Complex, Real, cycles, phasor, power
from ..kernels import decouple
from ..kernels.errors import weighted_sums
from ..kernels.linalg import adjoint, adjoint_times, cholesky, column_products, solve
from .resource_grid import DataBlock

# The entries of H that are solved at once. The first limit suits the processor's cache, and the
# second, which holds even if one group is larger, bounds the memory.
_CACHED_ENTRIES, _MOST_ENTRIES = 2**15, 2**22
# One matrix may serve all groups if that adds less than this to a noise variance of 1: 0.04 dB.
_NEGLIGIBLE_ERROR = 0.01


class Combination(NamedTuple):
    """A linear combiner's output, and what its error consists of: uᵀ y_r − cᵀ s = eᵀ s + uᵀ w_r."""

    #: `[stream, group, subcarrier]`, uᵀ y_r.
    sums: Real
    #: `[stream, group, subcarrier]`, the variance of uᵀ w_r. The error of H counts as noise here.
    noise_variance: Real
    #: `[stream, group, device, I or Q, subcarrier]`, the misalignment e = H_rᵀ u − c.
    misalignment: Real
    #: `[group, device, I or Q, subcarrier]`, the MMSE estimate ŝ of each device's symbol.
    symbols: Real
    #: `[group, subcarrier]`, |y_r − H_r ŝ|², or zeros if there are no more antennas than devices.
    residual: Real


def mmse(H: Real, y: Real, selectors: list[Real]) -> tuple[Real, list[Real]]:
    """Solve the MMSE equations for stacks of `kernels.linalg`, which may be real or complex.

    The combiner u = (H Hᴴ + I)⁻¹ H c itself is never needed. With E = (Hᴴ H + I)⁻¹,

        uᴴ y = cᴴ ŝ,  where  ŝ = E Hᴴ y,        and        Hᴴ u − c = −E c.

    Returns ŝ, and E c for each selector c. The smaller of the two matrices is factorised.
    """
    antennas, devices = H.shape[1:3]
    if antennas >= devices:
        factor = cholesky(H)  # of Hᴴ H + I
        return solve(factor, adjoint_times(H, y)), [solve(factor, c) for c in selectors]
    Hh = adjoint(H)
    factor = cholesky(Hh)  # of H Hᴴ + I
    combiners = [solve(factor, adjoint_times(Hh, c)) for c in selectors]
    errors: list[Real] = [
        c - adjoint_times(H, u) for c, u in zip(selectors, combiners, strict=True)
    ]
    return adjoint_times(H, solve(factor, y)), list(errors)


def combine(block: DataBlock, c: Real, levels: Real, snr: Real) -> Combination:
    """Apply the dual MMSE combiners to every resource element of a block.

    Args:
        block: The data symbols and their channel.
        c: `[stream, device]`, the weights of the wanted sums. Stream 0 is on I, and 1 is on Q.
        levels: `[I or Q, level]`, the symbols' prior covariance C, as in `LinearScheme`.
        snr: `[device]`, the channels' power gains.
    """
    rows: list[Combination] = []
    for pieces in _pieces(block, levels, snr):
        rows.append(_joined([_combine_piece(block, piece, c, levels) for piece in pieces], None))
    return _joined(rows, (1, 1, 1, 0, 0))


class _Piece(NamedTuple):
    """The resource elements that are solved at once, and how their matrices are built."""

    groups: slice
    subcarriers: slice
    #: `[device, matrix, repeat, term]`. There is one matrix for each group, or one for all.
    time_basis: Complex
    #: `[group, device]`, each device's phase on top of its column of the matrix.
    rotation: Complex
    #: `[matrix, subcarrier]`, the factor that gives I and Q of the noise unit variance.
    scale: Real


def _combine_piece(block: DataBlock, piece: _Piece, c: Real, levels: Real) -> Combination:
    root, rotation = np.sqrt(levels), piece.rotation
    (common_i, individual_i), (common_q, individual_q) = root.tolist()
    same_prior = (common_i, individual_i) == (common_q, individual_q)

    # Change the variables to s' = C^−½ s, which has unit variance: H' = H C^½ and c' = C^½ c.
    low = piece.subcarriers.start
    symbols, signs = block.symbols[piece.groups], block.signs[piece.groups]
    y = decouple.stack_received(block.grid, symbols, signs, piece.scale, low)
    H = decouple.stack_channel(block.terms, piece.time_basis, piece.scale, low)
    weights = _scaled_selectors(c, root)
    if same_prior:
        _scale_columns(H, root)
        alike = len(c) == 1 or c[0].tobytes() == c[1].tobytes()
        weights = weights[:1] if alike else weights
    else:
        on_q = H.copy()
        _scale_columns(H, root[[0, 0]])
        _scale_columns(on_q, root[[1, 1]])
        H = decouple.real_form(H, on_q)
        weights[1:] *= 1j
    selectors = [decouple.stack_selector(w, rotation, len(y), y.shape[-1]) for w in weights]
    if not same_prior:
        y, selectors = _as_real(y), [_as_real(selector) for selector in selectors]

    estimate, errors = mmse(H, y, selectors)

    # The total error cᴴ E c, less the misalignment's |E c|², is the noise |u|².
    shape = len(rotation), y.shape[-1]
    noise = np.empty((len(c), *shape), np.float32)
    for stream, (selector, error) in enumerate(zip(selectors, errors, strict=True)):
        noise[stream:] = column_products(error, selector - error).reshape(shape)
    residual: Real = np.zeros(shape, np.float32)
    if block.spare_antennas > 0:
        y -= adjoint_times(adjoint(H), estimate)
        residual = column_products(y, y).reshape(shape)

    # Change back to the devices' own symbols. With a complex H, g's combiner is j times f's.
    s = _by_group(estimate, rotation, root)
    misalignment = np.empty((len(c), *s.shape), np.float32)
    for stream in range(len(c)):
        factor = np.complex64(1j if stream and same_prior else -1)
        misalignment[stream] = _by_group(errors[stream % len(errors)], rotation * factor, 1 / root)
    return Combination(weighted_sums(s, c), noise, misalignment, s, residual)


def _scaled_selectors(c: Real, root: Real) -> Complex:
    common, individual = root[: len(c)].T[..., None]
    if (common == individual).all():
        return (individual * c).astype(np.complex64)
    mean = c.mean(axis=1, keepdims=True)
    return (individual * c + (common - individual) * mean).astype(np.complex64)


def _scale_columns(H: Real, factors: Real) -> None:
    decouple.scale_levels(H.reshape(-1, *H.shape[2:]), factors)


def _as_real(columns: Real) -> Real:
    """View a complex stack of single columns as the real stack [Re; Im], interleaved."""
    return columns.reshape(len(columns), -1, 1, 1, columns.shape[-1])


def _by_group(x: Real, rotation: Complex, factors: Real) -> Real:
    vectors = decouple.unstack(x.reshape(len(x), rotation.shape[1], -1, 2, x.shape[-1]), rotation)
    decouple.scale_levels(vectors, factors)
    return vectors


def _common_matrix(block: DataBlock, snr: Real) -> tuple[Complex, Complex] | None:
    """Factorise a still channel's time basis as pattern[repeat] · rotation[group], if it fits.

    The rotations only turn the columns of H. They can be moved into the symbols, whose white
    prior they leave unchanged, so that all groups have the same matrix.
    """
    basis = block.time_basis[..., 0]
    if basis.shape[-1] == 1:
        size = np.abs(basis[:, :1])
        rotation = (basis + (size == 0)) / (size + (size == 0))
        return size[..., None].astype(np.complex64), np.ascontiguousarray(rotation[..., 0].T)
    rotation = phasor(cycles(basis @ basis[:, basis.shape[1] // 2, :, None].conj()))
    pattern = np.abs(basis[:, :1]) * phasor(cycles(rotation.conj().mT @ basis))
    error = power(basis - rotation * pattern).mean(axis=-1).max(axis=-1)
    if np.vecdot(snr, error) > _NEGLIGIBLE_ERROR:
        return None
    return pattern[..., None], np.ascontiguousarray(rotation[..., 0].T)


def _pieces(block: DataBlock, levels: Real, snr: Real) -> Iterator[list[_Piece]]:
    """Divide a block into runs of groups, and each of those into bands of subcarriers."""
    devices, groups, repeats, terms = block.time_basis.shape
    subcarriers, antennas = block.grid.shape[-1], repeats * len(block.grid)
    scale = np.sqrt(2 / (block.noise_variance + block.channel_error_variance))
    white = len(set(levels.ravel().tolist())) == 1
    common = _common_matrix(block, snr) if white and terms == 1 else None
    entries = max(antennas, devices) * max(devices, groups if common else 1)
    step = groups if common else max(_CACHED_ENTRIES // (entries * subcarriers), 1)
    width = max(_MOST_ENTRIES // entries, 8)
    for first in range(0, groups, step):
        some = slice(first, min(first + step, groups))
        if common:
            (time_basis, rotation), scales = common, scale
        else:
            time_basis = np.ascontiguousarray(block.time_basis[:, some])
            rotation = np.ones((some.stop - first, devices), np.complex64)
            scales = scale[np.arange(first, some.stop) % len(scale)]
        bands = (slice(low, low + width) for low in range(0, subcarriers, width))
        yield [
            _Piece(some, band, time_basis, rotation, np.ascontiguousarray(scales[:, band]))
            for band in bands
        ]


def _joined(parts: list[Combination], axes: tuple[int, ...] | None) -> Combination:
    """Concatenate each field along its axis in `axes`, or else along the subcarriers."""
    if len(parts) == 1:
        return parts[0]
    fields = zip(*parts, strict=True)
    return Combination(*map(np.concatenate, fields, axes or [-1] * len(Combination._fields)))
