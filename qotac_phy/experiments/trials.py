"""Monte Carlo trials in small seeded jobs, which any executor can run in any order."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from ..channel.fading import Draws, share_of
from ..channel.model import Channel
from ..channel.paths import Paths
from ..dsp import Real, to_db
from ..errors import require
from ..metrics.bound import channel_bound
from ..metrics.ideal import active_devices, ideal_linear_output, ideal_output
from ..metrics.outputs import OutputScore, decision_streams, expected_output
from ..metrics.synthetic import draw_readings
from ..plugins import Choice, combiner_of
from ..profile import Profile
from ..results import flat_columns
from ..runs.simulate import simulate
from ..runs.simulated_chain import coherence_bursts
from ..schemes import has_combiner, inputs_of, scheme_name
from ..schemes.mapping import StreamMapping

MODELS = ("ideal", "true_channel", "chain")
# Trials that share a seed. A job of the chain is one such block.
_BLOCK, _IDEAL_JOB = 10, 250
# The number of bootstrap samples for a confidence interval.
_RESAMPLES = 400


@dataclass(frozen=True)
class Job:
    """Trials `first` to `first + count` of one point. A trial is one draw of the channel."""

    profile: Profile
    channel: Channel
    model: str
    seed: int
    first: int
    count: int
    combiner: Choice = None
    precoder: Choice = None

    def _seed(self, offset: int) -> int:
        """Return a seed. All points share it, so that they are compared on the same channels."""
        return int(np.random.SeedSequence([self.seed, self.first + offset]).generate_state(1)[0])

    def columns(self) -> list[str]:
        """Return the names of the output columns that the trials score."""
        profile = self.profile
        if has_combiner(profile):
            return list("fg"[: len(profile.streams)])
        readings, everyone = draw_readings(profile, 0, 0), np.ones(profile.devices, bool)
        names = list(flat_columns(expected_output(profile, readings, everyone)))
        require(
            names,
            f"scheme {scheme_name(profile)}: a sweep needs its method expected, which returns the "
            "right output for given readings",
        )
        return names

    def run(self) -> Real:
        """Return `[trial, 3, column]`: the NMSE, its bound and the error rate.

        A bound or an error rate that does not exist is NaN. The columns of a linear scheme are
        always f and g, and without a g the second one repeats f.
        """
        with threadpool_limits(1):  # Then sums are rounded in the same way on every machine.
            if self.model != "ideal":
                return self._chain()
            return self._ideal_linear() if has_combiner(self.profile) else self._ideal()

    def _channels(self) -> list[Paths]:
        paths: list[Paths] = []
        for offset in range(0, self.count, _BLOCK):
            draws = Draws(self.profile, self.channel, self._seed(offset), offset)
            paths += [next(draws) for _ in range(min(_BLOCK, self.count - offset))]
        return paths

    def _bursts(self, channels: list[Paths]) -> Iterator[tuple[Paths, Real, tuple[int, int]]]:
        """Yield the channel, the readings and a seed for one burst in each trial."""
        for trial, paths in enumerate(channels):
            seed = self._seed(trial - trial % _BLOCK), trial % _BLOCK
            yield paths, draw_readings(self.profile, *seed), seed

    def _ideal(self) -> Real:
        profile, score, errors = self.profile, OutputScore(self.profile), []
        for paths, readings, seed in self._bursts(self._channels()):
            output = ideal_output(profile, self.channel.snr_db, paths, readings, seed)
            expected = expected_output(profile, readings, active_devices(paths))
            errors.append(score.add(expected, output))
        nmse, error_rate = score.scores(np.array(errors))
        return np.stack([nmse, np.full_like(nmse, np.nan), error_rate], axis=1)

    def _ideal_linear(self) -> Real:
        """The NMSE has a closed form. Only the error rate of a decision needs a simulation."""
        profile, snr_db, channels = self.profile, self.channel.snr_db, self._channels()
        model = partial(channel_bound, profile, snr_db, channels, precoder=self.precoder)
        bound, combiner = model(), combiner_of(self.combiner)
        error_rate = np.full_like(bound, np.nan)
        if names := decision_streams(profile):
            mapping, inputs = StreamMapping(profile), inputs_of(profile)
            for own, (paths, readings, seed) in zip(
                error_rate, self._bursts(channels), strict=True
            ):
                right = mapping.exact(inputs.named(readings), active_devices(paths))
                output = ideal_linear_output(
                    profile, snr_db, paths, readings, seed, combiner, self.precoder
                )
                for name in names:
                    own["fg".index(name)] = np.mean(output[name] != right[name])
        return np.stack([bound if combiner is None else model(combiner), bound, error_rate], axis=1)

    def _chain(self) -> Real:
        bursts_per_trial = coherence_bursts(self.profile, self.channel)
        run = simulate(
            self.profile,
            self.channel,
            bursts=self.count * bursts_per_trial,
            seed=self._seed(0),
            combiner=self.combiner,
            precoder=self.precoder,
            true_channel=self.model == "true_channel",
        )
        if has_combiner(self.profile):
            names, nmse, bound = ["f", "g"], run.nmse, run.bound
        else:
            names, nmse = list(run.output_nmse), np.stack(list(run.output_nmse.values()), axis=1)
            bound = np.full_like(nmse, np.nan)
        unknown = np.full(len(nmse), np.nan)
        error_rate = np.stack([run.error_rate.get(name, unknown) for name in names], axis=1)
        outcome = np.stack([nmse, bound, error_rate], axis=1)
        return outcome.reshape(self.count, bursts_per_trial, 3, -1).mean(axis=1)


def jobs_for(
    profile: Profile, channel: Channel, model: str, seed: int, trials: int, **hooks: Choice
) -> list[Job]:
    """Split one point's trials into jobs. Each job holds only the given channels that it uses."""
    jobs, step = [], _IDEAL_JOB if model == "ideal" else _BLOCK
    for first in range(0, trials, step):
        own = range(first, min(first + step, trials))
        jobs.append(Job(profile, share_of(channel, own), model, seed, first, len(own), **hooks))
    return jobs


def mean_db(nmse: Real) -> float:
    """Return the mean over the trials in dB, rounded for a table."""
    return round(float(to_db(nmse.mean())), 3)


def _confidence_interval(trials: Real) -> Real:
    """Return a 95 % interval of the mean, by the bootstrap, since fading is far from Gaussian."""
    rng = np.random.default_rng(0)
    means = [rng.choice(trials, len(trials)).mean() for _ in range(_RESAMPLES)]
    return np.percentile(means, [2.5, 97.5])


def mean_columns(nmse: Real) -> dict[str, float]:
    """Return the columns of a table for the mean NMSE of the trials and its confidence interval."""
    low, high = (round(x, 3) for x in to_db(_confidence_interval(nmse)).tolist())
    return {"trials": len(nmse), "nmse_db": mean_db(nmse), "ci_low_db": low, "ci_high_db": high}


def error_rate_columns(rates: Real) -> dict[str, float]:
    """Return the same for the error rate, or no columns if the output has no error rate."""
    if np.isnan(rates).any():
        return {}
    values = rates.mean(), *_confidence_interval(rates)
    names = "error_rate", "error_rate_low", "error_rate_high"
    return {name: float(f"{x:.4g}") for name, x in zip(names, values, strict=True)}
