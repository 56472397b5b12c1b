"""The paper's receiver: decouple I and Q, and apply one MMSE combiner for each function.

In each resource element the access point receives y = H s + w, where s = s_f + j s_g.

**Decoupling** writes this as a real system, in which the two streams are separate unknowns:

    y_r = H_r [s_f; s_g] + w_r,        H_r = [[Re H, −Im H], [Im H, Re H]]

**The dual MMSE combiners** estimate the sums with the selectors c_f = [c; 0] and c_g = [0; c]:

    u = (H_r H_rᵀ + I)⁻¹ H_r c,        cᵀ s ≈ uᵀ y_r

The identity matrix stands where the paper has σ²/2, because `combine` first scales each system so
that both the noise and the symbols have unit variance. Two facts then save most of the work:

- If f and g have the same prior (the same covariance over the devices), the real system and the
  complex one have the same solution. The equations are then solved with the complex H, which is
  half as large, and the real and imaginary parts of the result give the two streams.
- If the channel does not fade within the burst, it changes only by the phase that each device's
  CFO causes. Then one matrix on each subcarrier serves the whole burst.

Two terms occur throughout. A *group* is the data of one OFDM symbol, with its repeats if spreading
is used. A *stack* is an array of small matrices, one for each subcarrier, in the memory layout of
`kernels/linalg.py`.

`theory/combiners.py` has the same equations in plain NumPy, and the tests compare the two.
"""

from typing import Any, NamedTuple

import numpy as np

from ..dsp import Complex, Real
from ..kernels import decouple
from ..kernels.errors import weighted_sums
from ..kernels.linalg import adjoint, adjoint_times, cholesky, difference_products, solve
from .resource_grid import DataBlock

# The entries of H that are solved at once. The first limit suits the processor's cache, and the
# second, which holds even if one group is larger, bounds the memory.
_CACHED_ENTRIES, _MOST_ENTRIES = 2**15, 2**22
# One matrix may serve all groups if that adds less than this to a noise variance of 1: 0.04 dB.
_NEGLIGIBLE_ERROR = 0.01
#: Single precision cannot give a sum more exactly than this, relative to its variance.
SMALLEST_NMSE = 1e-7


class Selectors:
    """The wanted sums and the symbols' prior, prepared once for many bursts.

    Parameters:
        c: `[stream, device]`, the weights of the sums. Stream 0 is on I, and stream 1 on Q.
        levels: `[I or Q, level]`, the eigenvalues of the prior covariance C, as in `LinearScheme`.
    """

    def __init__(self, c: Real, levels: Real) -> None:
        self.c = c
        #: The eigenvalues of C^½ and of its inverse.
        self.root = np.sqrt(levels)
        self.inverse_root = 1 / self.root
        #: Whether C is a multiple of the identity matrix, and whether I and Q have the same prior.
        self.white = not np.ptp(levels)
        self.same_prior = bool(np.all(levels[0] == levels[1]))
        common, individual = self.root[: len(c)].T[..., None]
        scaled = individual * c + (common - individual) * c.mean(axis=1, keepdims=True)
        #: C^½ c as complex vectors, for each system that must be solved.
        self.scaled = list(scaled.astype(np.complex64))
        if not self.same_prior:
            self.scaled[1:] = [1j * on_q for on_q in self.scaled[1:]]
        elif np.all(c[0] == c[-1]):
            del self.scaled[1:]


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
    #: `[group, subcarrier]`, |y_r − H_r ŝ|², or None if there are no more antennas than devices.
    residual: Real | None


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


def combine(block: DataBlock, selectors: Selectors, snr: Real) -> Combination:
    """Apply the dual MMSE combiners to every resource element of a block.

    `snr[device]` are the channels' power gains.
    """
    # This scale gives I and Q of the noise unit variance. The error of H counts as noise.
    scale = np.sqrt(2 / (block.noise_variance + block.channel_error_variance))
    devices, groups, _, terms = block.time_basis.shape

    # A device's phase only turns its column of H. It can be moved into the device's symbol, whose
    # white prior it leaves unchanged, and then all groups have the same matrix.
    if selectors.white and terms == 1:
        pattern, rotation, error = decouple.factorise_phases(block.time_basis, snr)
        if error < _NEGLIGIBLE_ERROR:
            return _in_pieces(block, selectors, pattern, rotation, scale)
    no_rotation = np.ones((groups, devices), np.complex64)
    scale = scale.repeat(groups // len(scale), axis=0)
    return _in_pieces(block, selectors, block.time_basis, no_rotation, scale)


class _Piece(NamedTuple):
    """Resource elements that are solved at once. There is a matrix for each group, or for all."""

    groups: slice
    first_subcarrier: int
    #: `[device, matrix, repeat, term]`
    time_basis: Complex
    #: `[group, device]`, each device's phase on top of its column of the matrix.
    rotation: Complex
    #: `[matrix, subcarrier]`
    scale: Real


def _combine_piece(block: DataBlock, selectors: Selectors, piece: _Piece) -> Combination:
    groups, low, time_basis, rotation, scale = piece
    streams, (count, devices), (matrices, width) = len(selectors.c), rotation.shape, scale.shape

    # Decouple. The unknowns are C^−½ s, which has unit variance, so H and c are multiplied by C^½.
    y = decouple.stack_received(block.grid, block.symbols[groups], block.signs[groups], scale, low)
    c = [decouple.stack_selector(own, rotation, matrices, width) for own in selectors.scaled]
    if selectors.same_prior:
        H = decouple.stack_channel(block.terms, time_basis, scale, low, selectors.root)
    else:
        roots = selectors.root[[0, 0]], selectors.root[[1, 1]]
        H_i, H_q = (decouple.stack_channel(block.terms, time_basis, scale, low, r) for r in roots)
        H, y, c = decouple.real_form(H_i, H_q), _as_real(y), [_as_real(own) for own in c]

    estimate, errors = mmse(H, y, c)

    # The total error cᴴ E c, less the misalignment's |E c|², is the noise |u|².
    noise = np.zeros((streams, count, width), np.float32)
    for stream in range(streams):
        difference_products(c[stream % len(c)], errors[stream % len(c)], noise[stream])
    np.maximum(noise, SMALLEST_NMSE, out=noise)
    residual = None
    if block.spare_antennas > 0:
        y -= adjoint_times(adjoint(H), estimate)
        residual = np.einsum("mnipc,mnipc->mic", y, y).reshape(count, width)

    # Go back to the devices' own symbols. With a complex H, g's combiner is j times f's.
    vectors = np.empty((1 + streams, count, devices, 2, width), np.float32)
    s, shape = vectors[0], (matrices, devices, -1, 2, width)
    decouple.unstack(estimate.reshape(shape), rotation, 1 + 0j, selectors.root, s)
    for stream in range(streams):
        factor = -1j if stream and selectors.same_prior else -1 + 0j
        error = errors[stream % len(c)].reshape(shape)
        decouple.unstack(error, rotation, factor, selectors.inverse_root, vectors[1 + stream])
    return Combination(weighted_sums(s, selectors.c), noise, vectors[1:], s, residual)


def _as_real(columns: Real) -> Real:
    """View a complex stack of single columns as the real stack [Re; Im], interleaved."""
    return columns.reshape(len(columns), -1, 1, 1, columns.shape[-1])


def _in_pieces(
    block: DataBlock, selectors: Selectors, time_basis: Complex, rotation: Complex, scale: Real
) -> Combination:
    """Combine a block at once if it is small, or else in runs of groups and of subcarriers."""
    (groups, devices), (matrices, subcarriers) = rotation.shape, scale.shape
    columns = groups // matrices
    entries = (devices + max(block.spare_antennas, 0)) * max(devices, columns)
    step = max(_CACHED_ENTRIES // (entries * subcarriers), 1)
    width = max(_MOST_ENTRIES // entries, 8)
    if step >= matrices and width >= subcarriers:
        return _combine_piece(block, selectors, _Piece(slice(None), 0, time_basis, rotation, scale))
    runs = []
    for first in range(0, matrices, step):
        some, own = slice(first, first + step), slice(first * columns, (first + step) * columns)
        basis, bands = time_basis[:, some].copy(), []
        for low in range(0, subcarriers, width):
            piece = _Piece(own, low, basis, rotation[own], scale[some, low : low + width].copy())
            bands.append(_combine_piece(block, selectors, piece))
        runs.append(_joined(bands, (-1, -1, -1, -1, -1)))
    return _joined(runs, (1, 1, 1, 0, 0))


def _joined(parts: list[Combination], axes: tuple[int, ...]) -> Combination:
    """Concatenate each field of the parts along its own axis."""
    if len(parts) == 1:
        return parts[0]
    fields: list[Any] = [
        None if arrays[0] is None else np.concatenate(arrays, axis)
        for arrays, axis in zip(zip(*parts, strict=True), axes, strict=True)
    ]
    return Combination(*fields)
