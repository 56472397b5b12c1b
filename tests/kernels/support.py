"""Random inputs for the kernels."""

import numpy as np

from tests.support import gaussian


def single(seed, *shape):
    return gaussian(np.random.default_rng(seed), *shape).astype(np.complex64)


def real(seed, *shape):
    return single(seed, *shape).real.copy()
