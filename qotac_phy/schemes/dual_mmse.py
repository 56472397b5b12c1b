"""The paper's receiver: decouple I and Q, and apply one MMSE combiner for each function.

In each resource element the access point receives y = H s + w, where s = s_f + j s_g.

**Decoupling** writes this as a real system, in which the two streams are separate unknowns:

    y_r = H_r [s_f; s_g] + w_r,        H_r = [[Re H, −Im H], [Im H, Re H]]

**The dual MMSE combiners** estimate the sums with the selectors c_f = [c; 0] and c_g = [0; c]:

    u = (H_r H_rᵀ + I)⁻¹ H_r c,        cᵀ s ≈ uᵀ y_r

The identity matrix stands where the paper has σ²/2, because `combine` first scales each system so
that both the noise and the symbols have unit variance. Three facts then save most of the work:

- uᵀ y_r equals cᵀ ŝ, where ŝ is the MMSE estimate of all devices' symbols. So the code computes ŝ
  and adds it up, and one solution serves both functions.
- If f and g are sent with the same power and have the same correlation between the devices, the
  real system and the complex one have the same solution. The equations are then solved with the
  complex H, which is half as large. The real and imaginary parts of ŝ give the two streams.
- If the channel does not fade within the burst, it changes only by the phase that each device's
  CFO causes. If the prior is also white, one matrix on each subcarrier serves the whole burst.

The symbols' prior covariance C has only two eigenvalues on I and two on Q, which are called its
*levels*. Level 0 belongs to the mean over the devices, and level 1 to the differences from it.

A *group* is the data of one OFDM symbol, with its repeats if spreading is used. The functions with
a decorator are compiled. Each entry of their matrices holds eight subcarriers, as `kernels/simd.py`
explains, and they write their results into arrays that are passed in.

`theory/combiners.py` has the same equations in plain NumPy, and the tests compare the two.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..dsp import Complex, Numbers, Real
from ..kernels.decouple import (
    copy_to_second_stream,
    factorise_phases,
    load_channel,
    load_received,
    load_selector,
    scale_levels,
    store_distances,
    store_sums,
    store_symbols,
)
from ..kernels.jit import helper, kernel
from ..kernels.linalg import adjoint, cholesky, copy, multiply, solve
from ..kernels.simd import ZERO, empty_vectors, is_real, slices
from .resource_grid import DataBlock

# One matrix may serve all groups if that adds less than this to a noise variance of 1: 0.04 dB.
_NEGLIGIBLE_ERROR = 0.01
# At most this many groups are solved at once, so that they stay in the processor's fastest cache.
_MOST_COLUMNS = 12
#: Single precision cannot give a sum more exactly than this, relative to its variance.
SMALLEST_NMSE = 1e-7


class Selectors(NamedTuple):
    """The wanted sums and the symbols' prior covariance C, prepared once for many bursts."""

    #: `[stream, device]`, the weights of the sums. Stream 0 is on I, and stream 1 on Q.
    c: Real
    #: `[stream, device]`, C^½ c_f and C^½ c_g as complex columns. If the second would be j times
    #: the first, then so is its combiner, and it is left out.
    scaled: Complex
    #: `[I or Q, level]`, the eigenvalues of C^½ and of its inverse.
    root: Real
    inverse_root: Real
    #: Whether C is a multiple of the identity matrix.
    white: bool
    #: The type of the system's entries: complex, or real for the decoupled system.
    dtype: Any

    @classmethod
    def of(cls, c: Real, levels: Real) -> "Selectors":
        """Prepare the sums with weights c. `levels` are C's eigenvalues, as in `LinearScheme`."""
        root, same_levels = np.sqrt(levels), np.all(levels[0] == levels[1])
        common, individual = root[: len(c)].T[..., None]
        scaled = individual * c + (common - individual) * c.mean(axis=1, keepdims=True)
        systems = 1 if same_levels and np.all(c[0] == c[-1]) else len(c)
        return cls(
            c=c,
            scaled=(scaled * np.array([[1], [1j]])[: len(c)])[:systems].astype(np.complex64),
            root=root.astype(np.float32),
            inverse_root=(1 / root).astype(np.float32),
            white=not np.ptp(levels),
            dtype=np.dtype(np.complex64 if same_levels else np.float32),
        )


class Combination(NamedTuple):
    """A linear combiner's output, and what its error consists of: uᵀ y_r − cᵀ s = eᵀ s + uᵀ w_r.

    In the complex arrays, the real part belongs to I, and the imaginary part to Q.
    """

    #: `[stream, group, subcarrier]`, uᵀ y_r.
    sums: Real
    #: `[stream, group, subcarrier]`, the variance of uᵀ w_r. The error of H counts as noise here.
    noise_variance: Real
    #: `[stream, group, device, subcarrier]`, the misalignment e = H_rᵀ u − c.
    misalignment: Complex
    #: `[group, device, subcarrier]`, the MMSE estimate ŝ of each device's symbol.
    symbols: Complex
    #: `[group, subcarrier]`, |y_r − H_r ŝ|², or None if there are no more antennas than devices.
    residual: Real | None


@helper
def mmse(Hh: Numbers, factor: Numbers, Y: Numbers, S: Numbers) -> None:
    """Write the MMSE estimate ŝ for each column y of Y into the same column of S.

    Its two forms are equal, and `factor` is the Cholesky factor of the smaller matrix:

        ŝ = (Hᴴ H + I)⁻¹ Hᴴ y = Hᴴ (H Hᴴ + I)⁻¹ y

    The second form is for fewer antennas than devices. It overwrites Y.
    """
    if len(Y) < len(S):
        solve(factor, Y)
    multiply(Hh, Y, S)
    if len(Y) >= len(S):
        solve(factor, S)


@helper
def mmse_error(
    H: Numbers, Hh: Numbers, factor: Numbers, weights: Numbers, combiners: Numbers, out: Numbers
) -> None:
    """Compute E c for each column c of `weights`, where E is the covariance of ŝ − s.

    This has two equal forms too. Only the second one computes u, and writes it into `combiners`:

        E c = (Hᴴ H + I)⁻¹ c = c − Hᴴ u,        u = (H Hᴴ + I)⁻¹ H c
    """
    if len(combiners) >= len(weights):
        copy(weights, out)
        solve(factor, out)
    else:
        multiply(H, weights, combiners)
        solve(factor, combiners)
        multiply(Hh, combiners, out)
        for k in range(len(weights)):
            for j in range(weights.shape[1]):
                out[k, j] = weights[k, j] - out[k, j]


@kernel
def combine(block: DataBlock, selectors: Selectors, snr: Real) -> Combination:
    """Apply the dual MMSE combiners to every resource element of a block.

    `snr[device]` are the channels' power gains.
    """
    dtype, (groups, repeats, subcarriers) = selectors.dtype, block.signs.shape
    streams, K, N = len(selectors.c), len(snr), repeats * len(block.grid)
    sums = np.empty((streams, groups, subcarriers), np.float32)
    noise = np.empty((streams, groups, subcarriers), np.float32)
    misalignment = np.empty((streams, groups, K, subcarriers), np.complex64)
    symbols = np.empty((groups, K, subcarriers), np.complex64)
    residual = np.empty((groups, subcarriers), np.float32)

    # A device's phase only turns its column of H. It can be moved into the device's symbol, whose
    # white prior it leaves unchanged. Then all groups share one H, and are the columns of Y and S.
    allowed = _NEGLIGIBLE_ERROR if selectors.white else 0.0
    time_basis, rotation = factorise_phases(block.time_basis, snr, allowed)
    shared = time_basis.shape[1] == 1
    columns = math.ceil(groups / math.ceil(groups / _MOST_COLUMNS)) if shared else 1

    parts = 2 if is_real(empty_vectors(0, dtype)) else 1
    rows, unknowns = parts * N, parts * K
    H, Hh = empty_vectors((rows, unknowns), dtype), empty_vectors((unknowns, rows), dtype)
    factor = empty_vectors((min(rows, unknowns), min(rows, unknowns)), dtype)
    # These have one column for each group: y, H ŝ and u, and then ŝ, c and E c.
    Y = empty_vectors((rows, columns), dtype)
    fitted = empty_vectors((rows, columns), dtype)
    combiners = empty_vectors((rows, columns), dtype)
    S = empty_vectors((unknowns, columns), dtype)
    weights = empty_vectors((unknowns, columns), dtype)
    Ec = empty_vectors((unknowns, columns), dtype)

    for band in slices(subcarriers):
        for start in range(0, groups, columns):
            first = min(start, groups - columns)  # The last columns may repeat some groups.

            # Decouple. The unknowns are C^−½ s, and I and Q of the noise get unit variance.
            if first == 0 or not shared:
                errors = block.channel_error_variance[first % len(block.channel_error_variance)]
                scale = np.sqrt(2 / (block.noise_variance[band] + errors[band]))
                load_channel(block.terms, time_basis, first, band, scale, Hh)
                scale_levels(Hh, selectors.root)
                adjoint(Hh, H)
                cholesky(Hh if N >= K else H, H if N >= K else Hh, factor)
            load_received(block.grid, block.symbols, block.signs, first, band, scale, Y)

            # Estimate the symbols, and from them the two sums.
            mmse(Hh, factor, Y, S)
            if N > K:
                multiply(H, S, fitted)
                store_distances(Y, fitted, first, band, residual)
            scale_levels(S, selectors.root)
            store_symbols(S, rotation, 1, first, band, symbols)
            store_sums(symbols, selectors.c, first, columns, band, sums)

            # A combiner's misalignment is −E c. Its total error cᴴ E c, less the misalignment's
            # share |E c|², is the noise |u|².
            for stream in range(len(selectors.scaled)):
                load_selector(selectors.scaled[stream], rotation, first, weights)
                mmse_error(H, Hh, factor, weights, combiners, Ec)
                for j in range(columns):
                    total = ZERO
                    for k in range(unknowns):
                        total += (Ec[k, j].conjugate() * (weights[k, j] - Ec[k, j])).real
                    noise[stream, first + j, band] = np.maximum(total, SMALLEST_NMSE)
                scale_levels(Ec, selectors.inverse_root)
                store_symbols(Ec, rotation, -1, first, band, misalignment[stream])

    if len(selectors.scaled) < streams:  # The combiner of g is j times that of f.
        copy_to_second_stream(noise, misalignment)
    measured_residual = residual if N > K else None
    return Combination(sums, noise, misalignment, symbols, measured_residual)
