"""Random inputs for the kernels, and a way to call the helpers of kernels."""

from types import SimpleNamespace

import numpy as np

from qotac_phy.kernels.jit import kernel
from tests.support import gaussian


def single(seed, *shape):
    return gaussian(np.random.default_rng(seed), *shape).astype(np.complex64)


def real(seed, *shape):
    return single(seed, *shape).real.copy()


def callable_kernels(module):
    """A module's compiled functions, with each helper compiled as a kernel of its own."""
    compiled = {name: x for name, x in vars(module).items() if hasattr(x, "py_func")}
    return SimpleNamespace(**{name: kernel(x.py_func) for name, x in compiled.items()})
