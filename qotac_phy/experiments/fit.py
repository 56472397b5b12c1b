"""Learn a profile's priors from sample readings."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Real
from ..errors import require
from ..frame.codec import codec_of
from ..frame.scaling import Scaling
from ..profile import Profile, Stream
from ..settings import located

_MIN_ROWS = 10
# At a correlation of 1, the combiner would ignore any difference between the readings.
_MAX_CORRELATION = 0.999


def _rounded(value: float, scale: float) -> float:
    """Round to about a ten-thousandth of `scale`, which keeps the profile readable."""
    return round(float(value), 4 - int(np.floor(np.log10(scale))))


def _fit_stream(stream: Stream, readings: Real, mapped: Real, same_phi: bool) -> Stream:
    """Return the stream with the moments of `readings[device, row]` and of their φ, `mapped`.

    The correlation ρ follows from the variance of the sum over K devices, which is 1 + (K − 1) ρ
    times that for independent readings.
    """
    mapped = mapped.reshape(len(mapped), -1)
    std, phi_std = readings.std(), mapped.std()
    require(std > 0 and phi_std > 0, "the readings never vary, so there is nothing to learn")
    mean = _rounded(readings.mean(), std)
    widest = np.sqrt((mean - stream.range[0]) * (stream.range[1] - mean))
    stream = replace(stream, mean=mean, std=_rounded(min(std, 0.999 * widest), std))
    if same_phi and stream.name not in ("sum", "mean"):
        stream = replace(
            stream, phi_mean=_rounded(mapped.mean(), phi_std), phi_std=_rounded(phi_std, phi_std)
        )
    centred = mapped - (mapped.mean() if same_phi else mapped.mean(axis=1, keepdims=True))
    if not same_phi:
        centred /= np.maximum(centred.std(axis=1, keepdims=True), 1e-300)
    shared = np.mean(centred.sum(axis=0) ** 2) / np.mean(centred**2) / len(mapped)
    correlation = (shared - 1) / max(len(mapped) - 1, 1)
    # For independent readings, the estimate has a third of this as its standard error. A smaller
    # correlation is taken as 0, for which the receiver can use the paper's faster combiner.
    chance = 3 * np.sqrt(2 / mapped.shape[1]) / max(len(mapped) - 1, 1)
    kept = min(correlation, _MAX_CORRELATION) if correlation > chance else 0
    return replace(stream, correlation=round(float(kept), 4))


def fit(profile: Profile, f: ArrayLike, g: ArrayLike | None = None) -> Profile:
    """Learn the mean, the standard deviation and the correlation of readings from samples.

    Parameters:
        profile: The link's profile. Exact streams have no prior, and are left as they are.
        f, g: Sample readings, each `[device, row]`, with at least 10 rows.

    Returns:
        A copy of the profile with these priors. The devices and the access point must all use it.

    Example:
        >>> import numpy as np
        >>> from qotac_phy import Profile, Stream, fit
        >>> readings = np.random.default_rng(0).normal(20, 2, (3, 1000))
        >>> fitted = fit(Profile(devices=3, f=Stream("mean", (0, 50))), readings)
        >>> round(fitted.f.mean), round(fitted.f.std)
        (20, 2)
    """
    readings = codec_of(profile).all_readings(f, g)
    require(readings.shape[-1] >= _MIN_ROWS, f"fitting needs at least {_MIN_ROWS} rows")
    codec, streams = codec_of(profile), {}
    for i, (name, stream) in enumerate(zip("fg", profile.streams, strict=False)):
        if not isinstance(scaling := codec.scalings[i], Scaling):
            continue
        phi = scaling.function.phi
        mapped = np.array([phi(codec.arguments(own)[i], k) for k, own in enumerate(readings)])
        per_device = stream.weights or np.ndim((stream.coefficients or [0])[0])
        same_phi = not per_device and np.ptp(codec.spreads[i]) == 0
        with located(name):
            blank = replace(stream, phi_mean=None, phi_std=None)
            streams[name] = _fit_stream(blank, readings[:, i], mapped, bool(same_phi))
    return replace(profile, **streams)  # type: ignore[arg-type]
