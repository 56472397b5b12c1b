"""The access point's combiners for the model y = H s + w, with w ~ CN(0, σ² I).

H is `[..., N, K]`: N antennas and K devices. A noise variance is a number or `[...]`.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Complex, Numbers, Real, energy
from ..errors import InputError, require
from .small_matrices import adjoint, matmul, solve_loaded

#: What a unit value on I and on Q adds to a symbol, `[I or Q, 1]`.
I_AND_Q = np.array([[1], [1j]], np.complex64)


def real_vector(y: Numbers) -> Real:
    """Return y_r = [Re y; Im y], `[..., 2N]`."""
    return np.concatenate([y.real, y.imag], axis=-1)


def complex_vector(y_r: Real) -> Complex:
    """Undo `real_vector`."""
    real, imaginary = np.split(y_r, 2, axis=-1)
    return real + 1j * imaginary


def real_channel(H: Complex) -> Real:
    """Return H_r = [[Re H, −Im H], [Im H, Re H]], `[..., 2N, 2K]`."""
    return np.concatenate([real_vector(H.conj()), real_vector(1j * H.conj())], axis=-2)


def mmse_weights(H: Numbers, noise_variance: Real | float, select: Real | None = None) -> Numbers:
    """Return the MMSE matrix W = (H Hᴴ + σ² I)⁻¹ H, `[..., N, K]`.

    Column k of W estimates device k's symbol. If `select[..., K, M]` is given, the result is W c
    for each of its columns c. With K < N, W is computed as H (Hᴴ H + σ² I)⁻¹, which is the smaller
    system and can also be solved without noise.
    """
    antennas, devices = H.shape[-2:]
    Hh = adjoint(H)
    if antennas <= devices:
        return solve_loaded(matmul(H, Hh), noise_variance, H if select is None else H @ select)
    if select is None:
        return adjoint(solve_loaded(matmul(Hh, H), noise_variance, Hh))
    select = np.broadcast_to(select, (*H.shape[:-2], *select.shape[-2:]))
    return matmul(H, solve_loaded(matmul(Hh, H), noise_variance, select))


def conventional_combiner(
    H: Numbers, noise_variance: Real | float, c: Real | None = None
) -> Numbers:
    """Return the MMSE combiner u = (H Hᴴ + σ² I)⁻¹ H c, `[..., N]`.

    The estimate of the sum cᵀ s is Re(uᴴ y). By default, c is all ones.
    """
    c = np.ones(H.shape[-1], H.real.dtype) if c is None else c
    return mmse_weights(H, noise_variance, c[..., None])[..., 0]


def zero_forcing(H: Complex, noise_variance: Real | float, c: Real) -> Complex:
    """Return the zero-forcing combiner u = H (Hᴴ H)⁻¹ c. With K > N it is the least-squares fit."""
    return np.vecdot(np.linalg.pinv(H, rtol=1e-7).mT, c[..., None, :])


def matched(H: Complex, noise_variance: Real | float, c: Real) -> Complex:
    """Return the matched filter u = H c, scaled by the factor that minimises the error."""
    beam = (H @ c[..., None])[..., 0]
    output = energy((beam.conj()[..., None, :] @ H)[..., 0, :]) + noise_variance * energy(beam)
    return beam * (energy(beam) / np.maximum(output, 1e-300))[..., None]


def dual_mmse_combiners(H: ArrayLike, noise_variance: ArrayLike) -> tuple[Real, Real]:
    """Return the paper's two real MMSE combiners, for symbols of unit variance in each stream.

        u_f = (H_r H_rᵀ + σ²/2 I)⁻¹ H_r [1; 0]        Σ φ_f = u_fᵀ y_r
        u_g = (H_r H_rᵀ + σ²/2 I)⁻¹ H_r [0; 1]        Σ φ_g = u_gᵀ y_r

    Here y_r = [Re y; Im y] and H_r = [[Re H, −Im H], [Im H, Re H]]. Both combiners are real forms
    of one complex combiner, so they are computed with one N × N solve instead of a 2N × 2N one.

    Parameters:
        H: The channel, `[..., N, K]`, for N antennas and K devices.
        noise_variance: The variance σ² of the complex noise, as a number or as `[...]`.

    Returns:
        The pair (u_f, u_g), each `[..., 2N]`.

    Raises:
        InputError: If H has the wrong shape, or is singular while `noise_variance` is 0.

    Example:
        Two devices send 1 and 2 on I, and 10 and 20 on Q.

        >>> import numpy as np
        >>> from qotac_phy import dual_mmse_combiners
        >>> H = np.array([[1, 0.5j], [0.2, 1]])
        >>> u_f, u_g = dual_mmse_combiners(H, noise_variance=1e-9)
        >>> y = H @ [1 + 10j, 2 + 20j]
        >>> y_r = np.concatenate([y.real, y.imag])
        >>> np.round([u_f @ y_r, u_g @ y_r], 3)
        array([ 3., 30.])
    """
    H, variance = np.asarray(H), np.asarray(noise_variance, float)
    require(H.ndim >= 2 and H.size, f"H must have the shape (..., N, K), not {H.shape}")
    require(np.all(variance >= 0), "noise_variance must be zero or more")
    H = H.astype(np.result_type(H, np.complex64), copy=False)
    H = np.broadcast_to(H, (*np.broadcast_shapes(H.shape[:-2], variance.shape), *H.shape[-2:]))
    try:
        with np.errstate(divide="raise"):
            u = conventional_combiner(H, variance / 2)
    except (np.linalg.LinAlgError, FloatingPointError):
        raise InputError("H is singular, so noise_variance must be above zero") from None
    return real_vector(u), real_vector(1j * u)


def level_covariance(devices: int, levels: Real) -> Real:
    """Return the covariance C of [s_f; s_g], `[2K, 2K]`, from its eigenvalues `levels[I or Q, 2]`.

    For each of I and Q, the first eigenvalue belongs to the mean of all devices, and the second to
    the differences between devices. For unit variances and a correlation ρ, they are 1 + (K − 1) ρ
    and 1 − ρ.
    """
    shared = np.full((devices, devices), 1 / devices)
    apart = np.eye(devices) - shared
    return np.kron(np.diag(levels[:, 0]), shared) + np.kron(np.diag(levels[:, 1]), apart)


def iq_combiners(H: Complex, noise_variance: Real | float, c: Real, levels: Real) -> Complex:
    """Return the MMSE combiners u = (H_r C H_rᵀ + σ²/2 I)⁻¹ H_r C c for the sums on I and on Q.

    `c[..., I or Q, K]` holds the weights of the two sums, and `levels` the eigenvalues of C. Each
    combiner is returned as the complex vector `a[..., I or Q, N]` for which Re(aᴴ y) = uᵀ y_r.
    """
    variance = np.asarray(noise_variance) / 2
    if not np.ptp(levels):
        return mmse_weights(H, variance / levels[0, 0], c.mT).mT * I_AND_Q
    root = level_covariance(H.shape[-1], np.sqrt(levels))
    u = mmse_weights(real_channel(H) @ root, variance, root @ real_vector(c * I_AND_Q).mT)
    return complex_vector(u.mT)


def misalignments(a: Complex, H: Complex, c: Real) -> Real:
    """Return the misalignment H_rᵀ u − c, `[..., I or Q, 2K]`: the error of each symbol's gain."""
    return real_vector(a @ H.conj() - c * I_AND_Q)


def iq_errors(a: Complex, H: Complex, noise_variance: Real | float, c: Real, levels: Real) -> Real:
    """Return the mean squared error `[..., I or Q]` of any linear combiners.

    It is E (uᵀ y_r − cᵀ s)², which is the power of the misalignment plus that of the noise.
    """
    misalignment = misalignments(a, H, c)
    covariance = level_covariance(H.shape[-1], levels)
    return np.vecdot(misalignment @ covariance, misalignment) + np.asarray(noise_variance)[
        ..., None
    ] / 2 * energy(a)


def spreading_codes(repeats: int, devices: int) -> Complex:
    """Return the DFT codes exp(2πj l k / L), `[L, K]`, with which device k sends repeat l."""
    return np.exp(2j * np.pi * np.outer(np.arange(repeats), np.arange(devices)) / repeats)


def spread_channel(H: Complex, codes: Complex) -> Complex:
    """Stack the channels `[..., L or 1, N, K]` of L repeats into one channel `[..., L N, K]`.

    With spreading, the L repeats at N antennas act like L N virtual antennas.
    """
    stacked = codes[..., :, None, :] * H
    return stacked.reshape(*stacked.shape[:-3], -1, H.shape[-1])
