"""The delay basis: the shapes over frequency that a channel inside the cyclic prefix can have.

If the paths' delays are uniform over a cyclic prefix of P samples, the channel on the subcarriers m
and n has the covariance sinc((m − n) P / M), for the FFT size M. The eigenvectors of that matrix
over a comb are the discrete prolate spheroidal (Slepian) sequences. Only about half of them have
large eigenvalues. What the pilots hold in the others is noise or interference.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..dsp import Integer, Real
from ..frame.layout import Layout

# Eigenvalues are relative to the channel's power. Those under the first limit are beyond single
# precision. Under the second, a change of the channel within the burst is lost in the noise.
_NEGLIGIBLE, _STRONG = 1e-7, 0.02


class DelayBasis(NamedTuple):
    """The eigenvectors for each comb that is in use, with the largest eigenvalue first."""

    #: `[comb, pilot, vector]`, all of them. Multiplying the gains by this gives their coefficients.
    vectors: Real
    #: How many of the vectors are used to estimate the channel, and `[vector]`, 1 for those.
    used: int
    used_mask: Real
    #: How many of them hold nearly all of its power.
    strong: int
    #: `[comb, vector]`, and 0 for the vectors that are not used.
    eigenvalues: Real
    #: `[comb, 2, vector]`, the used vectors at the lowest and at the highest pilot.
    edges: Real
    #: `[comb, used vector, subcarrier]`, each coefficient's covariance with each subcarrier.
    to_subcarriers: Real
    #: Its square, in double precision.
    squares: Real
    #: `[comb, weak vector, pilot]`, from the coefficients of the other vectors back to the pilots.
    weak_to_pilots: Real


@lru_cache(maxsize=16)
def delay_basis(layout: Layout) -> DelayBasis:
    """Return the delay basis of a layout."""

    def covariance(m: Integer, n: Integer) -> Real:
        return np.sinc((m[..., :, None] - n[..., None, :]) * layout.cyclic_prefix / layout.fft_size)

    combs = layout.subcarriers[layout.combs[: layout.devices]]
    eigenvalues, vectors = (x[..., ::-1] for x in np.linalg.eigh(covariance(combs, combs)))
    used = int((eigenvalues > _NEGLIGIBLE).sum(axis=1).max())
    strong = int((eigenvalues > _STRONG).sum(axis=1).max())
    to_subcarriers = vectors[..., :used].mT @ covariance(combs, layout.subcarriers)
    used_mask = (np.arange(combs.shape[1]) < used).astype(np.float32)
    return DelayBasis(
        vectors=vectors.astype(np.float32, order="C"),
        used=used,
        used_mask=used_mask,
        strong=strong,
        eigenvalues=eigenvalues * used_mask,
        edges=(vectors[:, [0, -1]] * used_mask).astype(np.float32, order="C"),
        to_subcarriers=to_subcarriers.astype(np.float32, order="C"),
        squares=to_subcarriers**2,
        weak_to_pilots=vectors.mT[:, strong:].astype(np.float32, order="C"),
    )
