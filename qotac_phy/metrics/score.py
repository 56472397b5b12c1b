"""Score received bursts against readings that are known."""

import numpy as np

from ..dsp import Boolean, Integer, Numbers, Real
from ..frame.codec import codec_of
from ..frame.digits import elements_per_row
from ..profile import Profile
from ..results import Burst, output_of
from ..schemes import has_combiner, inputs_of
from .outputs import OutputScore, decision_streams, expected_output


def burst_nmse(profile: Profile, burst: Burst | None, truth: Real, devices: Integer) -> Real:
    """Return the NMSE of f and of g for a linear scheme, before ψ. A lost burst counts as 0 dB.

    The NMSE is the mean squared error of Σ φ_k divided by its variance. That is the variance
    under the prior, or with `autoscale` the burst's own. `truth` has the true centred sums over
    the given devices.
    """
    if burst is None or burst.centred_sums is None or len(burst.results) != truth.shape[1]:
        return np.ones(2)
    codec, nmse = codec_of(profile), np.ones(2)
    prior = codec.sum_variance(codec.spreads[:, devices])
    for i, stream in enumerate(profile.streams):
        true, estimate = (x[i, :, : elements_per_row(stream)] for x in (truth, burst.centred_sums))
        variance = np.mean(true**2) if profile.autoscale else prior[i]
        nmse[i] = np.mean((estimate - true) ** 2) / max(variance, 1e-300)
    return nmse[[0, len(truth) - 1]]


def true_functions(
    profile: Profile, readings: Real, devices: Integer
) -> tuple[dict[str, Numbers], Real | None]:
    """Return the true f and g of the readings `[device, column, row]`, and their centred sums.

    If the scheme does not take the profile's columns, f and g are NaN and there are no sums.
    """
    codec, streams, rows = codec_of(profile), len(profile.streams), readings.shape[-1]
    if len(inputs_of(profile).streams) != streams:
        g = np.full(rows if profile.g else (rows, 0), np.nan)
        return {"f": np.full(rows, np.nan), "g": g}, None
    sums = codec.centred_sums(readings[:, :streams], devices)
    f, g = codec.truth(readings[:, :streams], devices, sums)
    return {"f": f, "g": g}, sums


class RunScore:
    """The right results of a run, burst by burst, and the scores of what was received."""

    def __init__(self, profile: Profile, active: Boolean) -> None:
        self._profile, self._active = profile, active
        self._linear = has_combiner(profile)
        self.centred_sums: list[Real] = []
        self._functions: list[dict[str, Numbers]] = []
        self._expected: list[dict[str, Numbers]] = []

    def add(self, readings: Real) -> None:
        """Take the readings `[device, column, row]` of the next burst."""
        profile, devices = self._profile, np.flatnonzero(self._active)
        functions, sums = true_functions(profile, readings, devices)
        if self._linear and sums is not None:
            self.centred_sums.append(sums)
            expected = {name: functions[name] for name in decision_streams(profile)}
        else:
            expected = expected_output(profile, readings, self._active)
        self._expected.append(expected)
        self._functions.append({name: expected.get(name, x) for name, x in functions.items()})

    def function(self, name: str) -> Real:
        """Return the true f or g of all rows."""
        return np.concatenate([burst[name] for burst in self._functions])

    def scores(self, reports: list[Burst]) -> tuple[Real, dict[str, Real], dict[str, Real]]:
        """Return the fields `nmse`, `output_nmse` and `error_rate` of a `Simulation`."""
        profile, score = self._profile, OutputScore(self._profile)
        delivered = {burst.number: burst for burst in reports if len(burst.results)}
        errors = [
            score.add(
                expected, output_of(delivered[n].results) if expected and n in delivered else None
            )
            for n, expected in enumerate(self._expected)
        ]
        nmse, rates = (
            dict(zip(score.columns, x.T, strict=True)) for x in score.scores(np.array(errors))
        )
        rates = {name: x for name, x in rates.items() if not np.isnan(x).any()}
        if self._linear:
            devices, sent = np.flatnonzero(self._active), enumerate(self.centred_sums)
            by_stream = [burst_nmse(profile, delivered.get(n), sums, devices) for n, sums in sent]
            return np.array(by_stream), {}, rates
        unknown = np.full(len(errors), np.nan)
        names = ("f", "g" if profile.g else "f")
        return np.stack([nmse.get(name, unknown) for name in names], axis=1), nmse, rates
