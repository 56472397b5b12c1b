"""Predict a link over flat Rayleigh fading before transmitting, and find settings for a target."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..dsp import Real, complex_noise, to_db
from ..errors import InputError, require
from ..frame import training
from ..frame.codec import codec_of
from ..metrics.bound import ideal_nmse, shortage
from ..metrics.synthetic import draw_readings
from ..profile import MAX_ANTENNAS, MAX_SPREADING, Profile, Stream
from ..schemes import layout_of, require_combiner
from ..settings import require_within
from .bases import Base, bases, best_base

_MAX_EXTRA_SNR_DB = 40


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """The predicted performance of one set of settings, averaged over the fading.

    Attributes:
        antennas, snr_db, spreading, precoding: The settings for which the prediction holds.
        nmse_f_db, nmse_g_db: The normalised mean squared error (NMSE) of each stream's sum.
        nmse_db: The mean of these two errors.
        f_error, g_error: The RMS errors in the units of the functions. Without a g, `g_error` is 0.
        pairs_per_second: The rate of pairs (f, g), if the bursts follow each other directly.
        air_time_ms: The duration of one burst, including the short pause after it. For time
            division, it is the duration of the bursts of all K devices.

    Example:
        >>> from qotac_phy import Profile, Stream, plan
        >>> profile = Profile(devices=4, f=Stream("mean", (0, 50)))
        >>> prediction = plan(profile, antennas=8, snr_db=20).prediction
        >>> round(prediction.nmse_db), round(prediction.f_error, 1)
        (-25, 0.4)
    """

    antennas: int
    snr_db: float
    spreading: int
    precoding: str
    nmse_db: float
    nmse_f_db: float
    nmse_g_db: float
    f_error: float
    g_error: float
    pairs_per_second: float
    air_time_ms: float


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The result of `plan`.

    Attributes:
        prediction: The prediction for the given profile.
        in_turn: The prediction for time division, for comparison. The devices then send one after
            another, with the same waveform and the same power.
        warning: A sentence of advice if there are too few antennas for the devices, or None.
        options: Settings that reach the targets, or None if there was no target. Those for the
            same hardware come first, in the order of their air time. Then come those that need
            more antennas or more power.
        bases: For an exact stream, the prediction for each base of its digits. Otherwise None.
        base: The recommended base. It is the fastest one with which 99 % of the rows pass their
            checksum, or else the most reliable one.
        base_in_turn: The recommended base for time division.

    Example:
        >>> from qotac_phy import Profile, Stream, plan
        >>> result = plan(Profile(devices=4, f=Stream("mean", (0, 50))), antennas=8, snr_db=20)
        >>> result.prediction.air_time_ms < result.in_turn.air_time_ms
        True
        >>> result.summary()["antennas"]
        8
    """

    prediction: Prediction
    in_turn: Prediction
    warning: str | None
    options: list[Prediction] | None
    bases: list[Base] | None = None
    base: Base | None = None
    base_in_turn: Base | None = None

    def summary(self) -> dict[str, Any]:
        """Return the plan as plain values, which can be written as JSON.

        Returns:
            The dictionary that `qotac plan --json` prints.
        """
        options = None if self.options is None else [vars(option) for option in self.options]
        rest: dict[str, Any] = {
            "in_turn": vars(self.in_turn),
            "warning": self.warning,
            "options": options,
        }
        if self.base and self.bases:
            in_turn = self.base_in_turn and vars(self.base_in_turn)
            rest["exact"] = vars(self.base) | {
                "bases": list(map(vars, self.bases)),
                "in_turn": in_turn,
            }
        return vars(self.prediction) | rest


def chain_loss_db(profile: Profile) -> float:
    """Return the SNR that the waveform chain loses against the ideal model, in dB.

    It loses the energy of the cyclic prefix. The channel estimate's error raises the noise by a
    further factor of 1 + K · taps / pilot energy, where taps is the number of unknowns in one
    device's channel.
    """
    layout = layout_of(profile)
    taps = layout.cyclic_prefix * len(layout.subcarriers) / layout.fft_size + 2
    pilot_energy = (
        layout.pilot_symbols.shape[0]
        * layout.device_combs.shape[1]
        * training.pilot_amplitude(layout) ** 2
    )
    return float(
        to_db(layout.symbol_samples / layout.fft_size * (1 + layout.devices * taps / pilot_energy))
    )


def _drawn_nmse(profile: Profile, antennas: int, snr_db: float, effort: float = 1) -> Real:
    """Return the NMSE `[draw, stream]` for random Rayleigh channels.

    The number of draws is set by the time that they take. A small system gets the most, and also
    needs the most, because rare deep fades dominate its mean.
    """
    small, large = sorted((antennas * len(layout_of(profile).scheme.codes), profile.devices))
    cost = (small + 2) * large * profile.devices * (4 if profile.precoded else 1)
    draws = int(np.clip(effort * 1e7 / cost, 20, 20_000))
    H = complex_noise(np.random.default_rng(0), (draws, antennas, profile.devices)).astype(complex)
    return ideal_nmse(profile, H, snr_db - chain_loss_db(profile))


def _prediction(
    profile: Profile, nmse: Real, antennas: int, snr_db: float, air_samples: int
) -> Prediction:
    """Convert the NMSE of the sums to errors of the functions, by simulating ψ on random rows."""
    codec, devices = codec_of(profile), np.arange(profile.devices)
    typical = replace(profile, values_per_burst=500, spreading=1, scheme="qotac")
    readings = draw_readings(typical, 0, 0)
    sums = codec.centred_sums(readings, devices)
    variance = codec.sum_variance(codec.spreads)
    # An MMSE estimate is the true sum times 1 − NMSE, plus an independent error.
    nmse_, std = (x[: len(sums), None, None] for x in (nmse, np.sqrt(variance)))
    noise = np.random.default_rng(0).standard_normal(sums.shape)
    estimate = (1 - nmse_) * sums + np.sqrt(nmse_ * np.maximum(1 - nmse_, 0)) * std * noise
    exact = codec.truth(readings, devices, sums)
    decoded = codec.decode(estimate, 0 * sums, 0 * sums, devices)
    noisy = decoded["f"], decoded["g"]
    f_error, g_error = (
        float(np.sqrt(np.mean((a - b) ** 2))) if a.size else 0.0
        for a, b in zip(exact, noisy, strict=True)
    )
    seconds = air_samples / profile.sample_rate
    return Prediction(
        antennas=antennas,
        snr_db=snr_db,
        spreading=profile.spreading,
        precoding=profile.precoding,
        nmse_db=float(to_db(nmse.mean())),
        nmse_f_db=float(to_db(nmse[0])),
        nmse_g_db=float(to_db(nmse[1])),
        f_error=f_error,
        g_error=g_error,
        pairs_per_second=profile.values_per_burst / seconds,
        air_time_ms=1e3 * seconds,
    )


def _predict(profile: Profile, antennas: int, snr_db: float) -> Prediction:
    nmse = _drawn_nmse(profile, antennas, snr_db).mean(axis=0)
    return _prediction(profile, nmse, antennas, snr_db, layout_of(profile).period_samples)


def _plain(profile: Profile) -> Profile:
    return replace(profile, spreading=1, precoding="none", power_split=0.5, scheme="qotac")


def _alone(profile: Profile) -> Profile:
    """Return the profile of a single device that sends its own readings, for time division."""
    f, g = (own if own.exact else Stream("mean", (0, 1)) for own in profile.rails)
    return replace(_plain(profile), devices=1, f=f, g=profile.g and g)


def _in_turn(profile: Profile, antennas: int, snr_db: float) -> Prediction:
    """Predict time division, where the access point adds the devices' separate estimates."""
    plain, alone = _plain(profile), _alone(profile)
    rho = np.array([stream.correlation for stream in profile.rails])
    nmse = _drawn_nmse(alone, antennas, snr_db).mean(axis=0) / (1 + (profile.devices - 1) * rho)
    return _prediction(
        plain, nmse, antennas, snr_db, profile.devices * layout_of(alone).period_samples
    )


@lru_cache(maxsize=64)
def enough_spreading(devices: int, antennas: int, snr_db: float) -> int:
    """Return the smallest spreading whose error is within 3 dB of that of time division."""
    alone = Profile(devices=1, f=Stream("sum", (0, 1)), values_per_burst=96)
    goal = 2 * _drawn_nmse(alone, antennas, snr_db).mean()
    most = min(devices, MAX_SPREADING)
    for spreading in range(-(-devices // antennas), most):
        link = replace(alone, devices=devices, spreading=spreading)
        if _drawn_nmse(link, antennas, snr_db, effort=0.2).mean() <= goal:
            return spreading
    return most


def _least(
    values: range, trial: Callable[[int], Prediction], good: Callable[[Prediction], bool]
) -> Prediction | None:
    """Return the prediction for the first value that is good, found by exponential search."""
    low, high, best = 0, len(values), None
    while low < high:
        middle = min(2 * low, high - 1) if best is None else (low + high) // 2
        try:
            prediction = trial(values[middle])
        except InputError:  # This value exceeds a limit of the frame.
            high = middle
            continue
        if good(prediction):
            high, best = middle, prediction
        else:
            low = middle + 1
    return best


def _options(
    profile: Profile, antennas: int, snr_db: float, good: Callable[[Prediction], bool]
) -> Iterator[Prediction | None]:
    """Yield, for each single change of the settings, the smallest one that reaches the target."""
    # The options use spreading and precoding. If the scheme has neither, they use the default one.
    scheme = (
        profile.scheme if "spreading" in layout_of(profile).scheme.link_keys else Profile.scheme
    )
    plain = replace(profile, spreading=1, precoding="none", scheme=scheme)
    spread = _least(
        range(1, MAX_SPREADING + 1),
        lambda n: _predict(replace(plain, spreading=n), antennas, snr_db),
        good,
    )
    if spread is not None and spread.spreading == 1:
        yield spread
        return
    precoded = _predict(replace(plain, precoding="joint"), antennas, snr_db)
    same_hardware = filter(None, [spread, precoded if good(precoded) else None])
    yield from sorted(same_hardware, key=lambda option: option.air_time_ms)
    yield _least(range(antennas + 1, MAX_ANTENNAS + 1), lambda n: _predict(plain, n, snr_db), good)
    enough = replace(plain, spreading=min(-(-profile.devices // antennas), MAX_SPREADING))
    if spread is None or spread.spreading > enough.spreading:
        yield _least(
            range(1, _MAX_EXTRA_SNR_DB + 1),
            lambda db: _predict(enough, antennas, snr_db + db),
            good,
        )


def plan(
    profile: Profile,
    antennas: int,
    snr_db: float,
    *,
    target_nmse_db: float | None = None,
    target_f_error: float | None = None,
    target_g_error: float | None = None,
) -> Plan:
    """Predict a link's error, rate and air time over flat Rayleigh fading, without waveforms.

    With one or more targets, also find the cheapest settings that reach all of them.

    Parameters:
        profile: The settings of the link. Its scheme must have a linear combiner.
        antennas: The number of antennas N at the access point.
        snr_db: The SNR of one device at one antenna.
        target_nmse_db: The largest acceptable NMSE of each stream's sum.
        target_f_error, target_g_error: The largest acceptable RMS errors, in the functions' units.

    Returns:
        A `Plan`, with the `prediction` for this profile and the `options` that reach the targets.

    Example:
        One antenna cannot separate two devices. The plan suggests precoding, or spreading, or
        a second antenna.

        >>> from qotac_phy import Profile, Stream, plan
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> options = plan(profile, antennas=1, snr_db=20, target_nmse_db=-10).options
        >>> [(option.precoding, option.spreading, option.antennas) for option in options]
        [('joint', 1, 1), ('none', 2, 1), ('none', 1, 2)]
    """
    require_combiner(profile, "plan")
    require_within("antennas", antennas, 1, MAX_ANTENNAS)
    require_within("snr_db", snr_db, -100, 150)
    targets = {
        "nmse_f_db": target_nmse_db,
        "nmse_g_db": target_nmse_db,
        "f_error": target_f_error,
        "g_error": target_g_error,
    }
    limits = {name: limit for name, limit in targets.items() if limit is not None}
    require(np.isfinite(list(limits.values())).all(), "a target must be a finite number")

    def good(prediction: Prediction) -> bool:
        return all(getattr(prediction, name) <= limit for name, limit in limits.items())

    exact: dict[str, Any] = {}
    if profile.exact:
        found, alone = bases(profile, _drawn_nmse(profile, antennas, snr_db)), _alone(profile)
        in_turn = bases(alone, _drawn_nmse(alone, antennas, snr_db), profile.devices)
        exact = {"bases": found, "base": best_base(found), "base_in_turn": best_base(in_turn)}
    return Plan(
        **exact,
        prediction=_predict(profile, antennas, snr_db),
        in_turn=_in_turn(profile, antennas, snr_db),
        warning=shortage(profile, antennas),
        options=list(filter(None, _options(profile, antennas, snr_db, good))) if limits else None,
    )
