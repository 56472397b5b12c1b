"""The delay basis: the shapes over frequency that a channel inside the cyclic prefix can have.

If the paths' delays are uniform over a cyclic prefix of P samples, the channel on the subcarriers m
and n has the covariance sinc((m − n) P / M), for the FFT size M. The eigenvectors of that matrix
over a comb are the discrete prolate spheroidal (Slepian) sequences. Only about half of them have
large eigenvalues. What the pilots hold in the others is noise or interference.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..dsp import Integer, Real
from ..frame.layout import Layout

# Eigenvalues are relative to the channel's power. Those under the first limit are beyond single
# precision. Under the second, a change of the channel within the burst is lost in the noise.
_NEGLIGIBLE, _STRONG = 1e-7, 0.02


@dataclass(frozen=True)
class DelayBasis:
    """The eigenvectors for each comb that is in use, with the largest eigenvalue first."""

    #: `[comb, vector, pilot]`, all of them. Multiplying the gains by this gives their coefficients.
    vectors: Real
    #: How many of the vectors are used to estimate the channel.
    used: int
    #: How many of them hold nearly all of its power.
    strong: int
    #: `[comb, used vector]`
    eigenvalues: Real
    #: `[comb, subcarrier, used vector]`, each coefficient's covariance with each subcarrier.
    to_subcarriers: Real
    #: `[comb, used vector, subcarrier]`, its square, in double precision.
    squares: Real


@lru_cache(maxsize=16)
def delay_basis(layout: Layout) -> DelayBasis:
    """Return the delay basis of a layout."""

    def covariance(m: Integer, n: Integer) -> Real:
        return np.sinc((m[..., :, None] - n[..., None, :]) * layout.cyclic_prefix / layout.fft_size)

    combs = layout.subcarriers[layout.combs[: layout.devices]]
    eigenvalues, vectors = (x[..., ::-1] for x in np.linalg.eigh(covariance(combs, combs)))
    used = int((eigenvalues > _NEGLIGIBLE).sum(axis=1).max())
    to_subcarriers = vectors[..., :used].mT @ covariance(combs, layout.subcarriers)
    return DelayBasis(
        vectors=vectors.mT.astype(np.float32, order="C"),
        used=used,
        strong=int((eigenvalues > _STRONG).sum(axis=1).max()),
        eigenvalues=eigenvalues[:, :used].copy(),
        to_subcarriers=to_subcarriers.mT.astype(np.float32, order="C"),
        squares=to_subcarriers**2,
    )
