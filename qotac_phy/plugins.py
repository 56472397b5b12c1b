"""The plug-in interface for combiners and precoders, both built-in ones and a user's own.

The model is y = H s + w, with unit-power symbols s and white noise w. The wanted sum is cᵀ s. A
combiner and a precoder are both called as `function(H, noise_variance, c)`, where H is `[..., N,
K]`, the variance is `[...]` and c is `[..., K]`. This module calls such a function, and checks what
it returns.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .dsp import Complex, Real
from .errors import InputError, require
from .profile import Profile
from .settings import require_known
from .theory import combiners, precoders

Hook = Callable[[Complex, Real, Real], Any]
#: The name of a built-in algorithm, or a function. None selects the default.
Choice = str | Hook | None

COMBINERS: Mapping[str, Hook] = {
    "mmse": combiners.conventional_combiner,
    "zero_forcing": combiners.zero_forcing,
    "matched": combiners.matched,
}
PRECODERS: Mapping[str, Callable[..., Complex]] = {
    "joint": precoders.joint_precoder,
    "uniform_forcing": precoders.uniform_forcing,
    "optimal_power": precoders.optimal_power,
    "inversion": precoders.channel_inversion,
}
_ROUNDING = 1e-6
# An absent device gets this tiny gain, because exact zeros would make a user's matrix singular.
_ABSENT = 1e-9


def name_of(choice: object) -> str:
    """Return the name under which tables and messages show a combiner or a precoder."""
    if isinstance(choice, str):
        return choice
    choice = choice.func if isinstance(choice, partial) and not vars(choice) else choice
    return getattr(choice, "__name__", type(choice).__name__)


def _built_in(kind: str, choice: object, known: list[str]) -> str:
    """Check that `choice` is the name of a built-in algorithm, and return it in lower case."""
    require(isinstance(choice, str), f"a {kind} is a name or a function, not {choice!r:.40}")
    name = str(choice).strip().lower()
    require(
        ".py" not in name,
        f"{kind} {choice!r:.60}: only the command line loads a file; pass the function itself",
    )
    require_known(name, known, kind)
    return name


def combiner_of(choice: Choice) -> Hook | None:
    """Return the function of a combiner, or None for the default MMSE combiner.

    The receiver has its own MMSE combiner, which also uses the streams' powers and correlations.
    """
    if choice is None or callable(choice):
        return choice
    name = _built_in("combiner", choice, list(COMBINERS))
    return None if name == "mmse" else COMBINERS[name]


def with_precoder(profile: Profile, choice: Choice) -> Profile:
    """Return the profile with `precoding` set for this precoder.

    A user's own precoder uses the same frame format as the built-in precoder "joint".
    """
    if choice is None or (callable(choice) and profile.precoded):
        return profile
    name = "joint" if callable(choice) else _built_in("precoder", choice, ["none", *PRECODERS])
    return replace(profile, precoding=name)


def precoder_of(profile: Profile, choice: Choice = None) -> Hook:
    """Return `choice` if it is a function, and otherwise the precoder that the profile names."""
    if callable(choice):
        return choice
    if profile.precoding == "inversion":
        return partial(precoders.channel_inversion, cutoff=profile.inversion_cutoff)
    return PRECODERS[profile.precoding]


@dataclass(frozen=True)
class _Call:
    """Calls a user's function with copies of its arguments, and explains any failure."""

    kind: str
    function: Hook
    H: Complex
    wanted: str

    def refuse(self, what: str) -> InputError:
        batch = self.H.shape[:-2]
        return InputError(
            f"{self.kind} {name_of(self.function)} {what}. It gets H {self.H.shape}, "
            f"noise_variance {batch} and c {(*batch, self.H.shape[-1])}, and must return "
            f"{self.wanted}"
        )

    def __call__(self, noise_variance: Real | float, c: Real) -> Complex:
        *batch, antennas, devices = self.H.shape
        H, absent = self.H.astype(complex), ~self.H.any(axis=-2, keepdims=True)
        if absent.any():
            pattern = np.exp(1j * np.outer(np.arange(antennas), np.arange(1, devices + 1)))
            H += absent * _ABSENT * pattern
        variance = np.broadcast_to(noise_variance, batch).astype(float)
        c = np.broadcast_to(c, (*batch, devices)).astype(float)
        try:
            with np.errstate(all="ignore"):
                result = self.function(H, variance, c)
        except Exception as error:
            reason = str(error).strip().partition("\n")[0]
            raise self.refuse(f"raised {type(error).__name__}: {reason:.120}") from error
        try:
            numbers = np.asarray(result)
        except (ValueError, TypeError, RuntimeError):
            numbers = np.asarray(None)
        if numbers.dtype.kind not in "iufc":
            raise self.refuse(f"returned {type(result).__name__}, which is no array of numbers")
        if not np.isfinite(numbers).all():
            raise self.refuse("returned NaN or infinity")
        return numbers


def _to_peak(c: Real) -> tuple[Real, Real]:
    """Return c divided by its largest magnitude, and that divisor. Equal weights become ones."""
    peak = np.abs(c).max(axis=-1, keepdims=True)
    peak = np.where(peak > 0, peak, 1)
    return c / peak, peak


def call_combiner(combiner: Hook, H: Complex, noise_variance: Real | float, c: Real) -> Complex:
    """Call a combiner for the weights `c[..., I or Q, K]` of the two sums.

    Returns the complex vectors `a[..., I or Q, N]`, for which Re(aᴴ y) estimates each sum.
    """
    shape, pair = H.shape[:-1], (*H.shape[:-2], 2 * H.shape[-2])
    call = _Call("combiner", combiner, H, f"u {shape}, or the real pair (u_f, u_g), each {pair}")

    def for_i_and_q(weights: Real) -> Complex:
        u = call(noise_variance, weights)
        if u.shape == shape:
            return u[..., None, :] * combiners.I_AND_Q
        if u.shape != (2, *pair):
            raise call.refuse(f"returned the shape {u.shape}")
        if np.iscomplexobj(u):
            raise call.refuse("returned a complex pair")
        return combiners.complex_vector(np.moveaxis(u.real, 0, -2))

    c, peak = _to_peak(c)
    a = for_i_and_q(c[..., 0, :])
    if not np.allclose(c[..., 0, :], c[..., 1, :], rtol=_ROUNDING, atol=0):
        a[..., 1, :] = for_i_and_q(c[..., 1, :])[..., 1, :]
    return a * peak


def call_precoder(precoder: Hook, H: Complex, noise_variance: float, c: Real) -> Complex:
    """Call a precoder, check its result, and return the weights `[..., K]`."""
    shape = (*H.shape[:-2], H.shape[-1])
    call = _Call("precoder", precoder, H, f"p {shape}, with abs(p) <= 1")
    p = call(noise_variance, _to_peak(c)[0])
    if p.shape != shape:
        raise call.refuse(f"returned the shape {p.shape}")
    if (largest := np.abs(p).max()) > 1 + _ROUNDING:
        raise call.refuse(f"asked for too much power: abs(p) = {largest:.6g}")
    return (p / np.maximum(np.abs(p), 1)).astype(complex)
