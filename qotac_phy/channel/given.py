"""Check multipath channels that a user supplies, in this package's layout or in Sionna's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..dsp import Complex, Real
from ..errors import InputError, require

#: `(a, tau)`, or a function `(rng, antennas, devices)` that gives one draw of both.
GivenPaths = tuple[Any, Any] | Callable[[np.random.Generator, int, int], tuple[Any, Any]]

_LONGEST_DELAY_S = 0.01


def _from_sionna(a: Complex, tau: Real) -> tuple[Complex, Real]:
    """Convert from Sionna's axes `[batch, rx, rx antenna, tx, tx antenna, path, time]`.

    The output of Sionna's ray tracer has no batch axis. Only the first antenna of each device and
    the first time step are used.
    """
    a, tau = (a, tau) if a.ndim == 7 else (a[None], tau[None])
    require(a.shape[1] == 1, f"paths are for {a.shape[1]} receivers; pick one as the access point")
    require(tau.ndim in (4, 6), f"paths: tau has the shape {tau.shape} beside a's {a.shape}")
    a = a[:, 0, :, :, 0, :, 0]
    if tau.ndim == 4:
        return a, tau[:, 0]
    # Here each antenna has its own delays, so its paths are listed apart, with no gain elsewhere.
    tau = tau[:, 0, :, :, 0]
    require(tau.shape == a.shape, f"paths: tau has the shape {tau.shape} beside a's {a.shape}")
    own = a[:, :, :, None] * np.eye(a.shape[1])[:, None, :, None]
    return own.reshape(*a.shape[:3], -1), tau.swapaxes(1, 2).reshape(len(a), a.shape[2], -1)


def checked_paths(pair: Any) -> tuple[Complex, Real]:
    """Return the gains `[draw, antenna, device, path]` and the delays `[draw, device, path]`."""
    try:
        a, tau = pair
        # The ray tracer's own arrays come as a real and an imaginary part.
        if isinstance(a, tuple | list) and len(a) == 2 and np.ndim(a[0]) == 6:
            a = np.asarray(a[0]) + 1j * np.asarray(a[1])
        a, tau = np.asarray(a).astype(complex), np.asarray(tau).astype(float)
    except (TypeError, ValueError):
        raise InputError("paths must be (a, tau): two arrays of numbers") from None
    if a.ndim in (6, 7):
        a, tau = _from_sionna(a, tau)
    elif a.ndim == 3:
        a, tau = a[None], tau[None]
    require(
        a.ndim == 4 and a.size and tau.shape == (len(a), *a.shape[2:]),
        f"paths need a [draw, antenna, device, path] and tau [draw, device, path], "
        f"not {a.shape} and {tau.shape}",
    )
    require(np.isfinite(a).all() and np.isfinite(tau).all(), "paths hold NaN or infinity")
    tau = np.where(a.any(axis=1), tau, 0)  # the ray tracer marks a missing path with −1
    longest = np.abs(tau).max()
    require(longest <= _LONGEST_DELAY_S, f"paths: delays are in seconds, and one is {longest:g}")
    return a, tau
