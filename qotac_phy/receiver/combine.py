"""Combine: the paper's MMSE combiners, in every data cell.

In the units of `decouple.py`, the combiner for the sum cᵀ s and its output are

    u = (H_r H_rᵀ + I)⁻¹ H_r c         uᵀ y_r = cᵀ ŝ,   with   ŝ = H_rᵀ (H_r H_rᵀ + I)⁻¹ y_r

ŝ has the error covariance E = (H_rᵀ H_r + I)⁻¹, so the sum has the error variance cᵀ E c.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Integer, Real
from ..kernels import cells
from ..kernels.linalg import (
    adjoint,
    adjoint_times,
    factorise,
    identity_like,
    loaded_inverse,
    residual_energy,
    substitute,
)
from ..schemes.linear import LinearScheme
from .decouple import Link, decouple

_SAMPLED_CELLS = 6


@dataclass(frozen=True)
class Combined:
    """The first three are `[burst, rail, cell]`, for all cells of the groups in order."""

    sums: Real
    #: Their error variance, if the symbols follow the assumed C.
    variance: Real
    #: The part of it that is not noise, but the symbols' leak |H_rᵀ u − c|².
    leak: Real
    #: `[burst, 2, rail, cell]`: (Σ ŝ_k)² / K and |ŝ|², less what C predicts.
    excess: Real
    #: `[burst, rail, 4]`, the mean leak by its source: the four levels of `prior.py`.
    sensitivity: Real
    #: `[burst, 4, 4]`, how the power of ŝ in one cell follows those levels.
    information: Real
    #: `[burst, cell]`, |y_r − H_r ŝ|². Only measured with antennas to spare.
    misfit: Real


def mmse(H: Real, y: Real) -> tuple[Real, Real]:
    """ŝ and E. Of the two ways to write them, this solves the smaller, which stays regular."""
    antennas, devices = H.shape[1:3]
    if antennas >= devices:
        E = loaded_inverse(adjoint_times(H, H))
        return adjoint_times(E, adjoint_times(H, y)), E
    transposed = adjoint(H)
    U = factorise(adjoint_times(transposed, transposed))  # Uᴴ U = H Hᴴ + I
    B = substitute(U, H)
    explained = adjoint_times(B, B)
    return adjoint_times(B, substitute(U, y)), identity_like(explained) - explained


def _whitened(select: Real, levels: Real) -> Real:
    """C^½ c, the weights of the same sums over symbols of unit variance."""
    shared, apart = np.sqrt(levels.T)[..., None]
    mean = select.sum(axis=-1, keepdims=True) / select.shape[-1]
    return (apart * select + (shared - apart) * mean).astype(np.float32)


@lru_cache(maxsize=64)
def _sampled(groups: int, carriers: int) -> Integer:
    """A few carriers `[group, sample]`, spread over the band."""
    count = groups * -(-_SAMPLED_CELLS // groups)
    return ((2 * np.arange(count) + 1) * carriers // (2 * count)).reshape(-1, groups).T.copy()


def combine(link: Link, scheme: LinearScheme, select: Real) -> Combined:
    """The sums over the rails of the devices' cells, with the weights `[burst, rail, device]`."""
    (bursts, groups, devices), carriers = link.turn.shape, link.cells.shape[-1]
    c, sampled = _whitened(select, scheme.assumed_levels), _sampled(groups, carriers)
    planes = np.zeros((bursts, cells.PLANES, 2, groups, carriers), np.float32)
    leaks, information = np.zeros((bursts, 2, 4)), np.zeros((bursts, 4, 4))
    misfit = np.zeros((link.track.shape[2] * bursts, link.groups_per_run, carriers), np.float32)
    for systems in decouple(link, scheme):
        s, E = mmse(systems.H, systems.y)
        if link.spare_antennas > 0:
            band = slice(systems.first_carrier, systems.first_carrier + s.shape[-1])
            misfit[systems.first_run :][: len(s), :, band] = residual_energy(
                systems.H, s, systems.y
            )
        s = s.reshape(len(s), devices, -1, 2, s.shape[-1])
        at = systems.first_run, systems.first_carrier
        cells.weigh(E, s, link.turn, c, *at, np.empty((7, *s.shape[3:]), np.float32), planes, leaks)
        cells.add_information(
            E, link.turn, sampled, *at, s.shape[2], np.empty(devices), information
        )
    flat = planes.reshape(bursts, cells.PLANES, 2, -1)
    return Combined(
        sums=flat[:, cells.SUM],
        variance=flat[:, cells.VARIANCE],
        leak=flat[:, cells.LEAK],
        excess=flat[:, cells.SHARED_EXCESS :],
        sensitivity=leaks / (groups * carriers),
        information=information / sampled.size,
        misfit=misfit.reshape(bursts, -1),
    )
