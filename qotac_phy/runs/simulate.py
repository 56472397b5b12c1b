"""Simulate the whole chain: readings, waveforms, the channel, the receiver and the results."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..channel.model import Channel
from ..dsp import Real, to_db
from ..errors import require
from ..files.output import check_outputs
from ..files.recordings.recording import new_recording, recording_paths
from ..files.text import StrPath
from ..flags import DUPLICATE
from ..metrics.bound import warn_of_shortage
from ..metrics.score import RunScore
from ..metrics.synthetic import draw_readings
from ..plugins import Choice, combiner_of, with_precoder
from ..profile import Profile
from ..receiver.decode import Options
from ..results import Burst, Results, with_columns
from ..schemes import SchemeChoice, inputs_of, with_scheme
from ..schemes.inputs import OtherInputs
from ..settings import require_within
from .interrupt import StopEarlyError
from .simulated_chain import SimulatedChain

MAX_PAIRS = 20_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """The result of `simulate`: what was received, and the true values to compare it with.

    Attributes:
        bursts: The receiver's report on each burst, in order.
        results: The rows of all bursts that were received.
        true_f, true_g: The exact functions of the devices that are not silent, for every row
            that was sent. Index them with `results.index`, because a burst may have been lost.
        nmse: `[burst, 2]`, the measured normalised mean squared error (NMSE) of f and of g, not
            in dB. For the linear schemes it is taken before ψ. A lost burst counts as 1.
        bound: `[burst, 2]`, the NMSE of an ideal MMSE receiver on the same channel. It is NaN for
            a scheme that is not linear.
        soundings: The number of bursts without data that measured the channel for precoding.
        output_nmse: `{column: [burst]}`, the NMSE of each column that the scheme's `expected`
            method returns.
        error_rate: `{column: [burst]}`, the fraction of wrong rows in each column that holds
            whole numbers.

    Example:
        >>> from qotac_phy import Profile, Stream, simulate
        >>> run = simulate(Profile(devices=2, f=Stream("mean", (0, 50))), bursts=3)
        >>> errors = run.results.f - run.true_f[run.results.index]
        >>> errors.shape, bool(errors.std() < 1)
        ((5760,), True)
    """

    bursts: list[Burst]
    results: Results
    true_f: Real
    true_g: Real
    nmse: Real
    bound: Real
    soundings: int
    output_nmse: dict[str, Real] = field(default_factory=dict)
    error_rate: dict[str, Real] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        """Return the run's figures, as `qotac simulate --json` prints them.

        Returns:
            The mean NMSE as `nmse_f_db` and `nmse_g_db`, its bound as `bound_db`, and the counts
            of bursts. `gap_db` is the mean distance of a burst's NMSE from its bound. A figure
            that is not known is None.

        Example:
            >>> from qotac_phy import Profile, Stream, simulate
            >>> figures = simulate(Profile(devices=2, f=Stream("mean", (0, 50)))).summary()
            >>> figures["bursts_received"], figures["gap_db"] < 1
            (20, True)
        """
        f_db, g_db = to_db(self.nmse.mean(axis=0)).tolist()
        received = sum(len(burst.results) > 0 for burst in self.bursts)
        gaps_db = to_db(self.nmse.mean(axis=1) / self.bound.mean(axis=1))
        codes = [{flag.code for flag in burst.flags} for burst in self.bursts]
        levels = {
            "nmse_f_db": f_db,
            "nmse_g_db": g_db,
            "bound_db": float(to_db(self.bound.mean())),
            "gap_db": float(gaps_db.mean()) if received else np.nan,
        }
        scores = {
            "output_nmse_db": {
                name: float(to_db(x.mean())) for name, x in self.output_nmse.items()
            },
            "error_rate": {name: float(x.mean()) for name, x in self.error_rate.items()},
        }
        return {
            **{name: None if np.isnan(level) else level for name, level in levels.items()},
            **{name: columns for name, columns in scores.items() if columns},
            "bursts_sent": len(self.nmse),
            "bursts_received": received,
            "bursts_flagged": sum(bool(own - {DUPLICATE.code}) for own in codes),
            "soundings": self.soundings,
        }


def rms_error(run: Simulation, name: str) -> float:
    """Return the RMS error of the received rows of "f" or "g". Unlike the NMSE, it is after ψ."""
    errors = getattr(run.results, name) - getattr(run, f"true_{name}")[run.results.index]
    return float(np.hypot.reduce(errors, axis=None) / errors.size**0.5)


def simulate(
    profile: Profile,
    channel: Channel | None = None,
    *,
    bursts: int = 20,
    seed: int = 0,
    f: ArrayLike | None = None,
    g: ArrayLike | None = None,
    inputs: OtherInputs = None,
    time: ArrayLike | None = None,
    scheme: SchemeChoice = None,
    combiner: Choice = None,
    precoder: Choice = None,
    true_channel: bool = False,
    keep_cells: bool = False,
    record: StrPath | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Simulation:
    """Run the whole chain: the transmitters, a simulated channel and the receiver.

    Parameters:
        profile: The settings of the link.
        channel: The simulated channel. The default is `Channel()`.
        bursts: How many bursts of random readings to send, if no readings are given.
        seed: The same seed gives the same readings, channels and noise.
        f, g: The readings, each `[device, row]`. The rows then also get `true_f` and `true_g`.
        inputs: The readings of any other columns that the scheme takes, as
            `{column: [device, row]}`.
        time: The time of each row of the given readings, which is copied to the results.
        scheme: The name of a built-in scheme or an instance of `Scheme`, in place of the
            profile's scheme.
        combiner: The name of a built-in combiner, or a function. The default is MMSE.
            `docs/python.md` says what such a function gets and returns.
        precoder: The name of a built-in precoder, or a function, in place of the profile's.
        true_channel: If true, the combiner and `Burst.cells` get the true channel in place of its
            estimate. The timing, the noise level, the header and a precoder's feedback are still
            estimated. This is refused if the channel has SFO, IQ imbalance at the receiver, phase
            noise, an ADC or a saturating amplifier. A received resource element is then not a gain
            times a symbol.
        keep_cells: If true, `Burst.cells` holds y and H of each resource element.
        record: The name of a SigMF recording in which to save the received samples.
        progress: A function that is called as `progress(done, total)` after each burst.

    Returns:
        A `Simulation`, with the received rows, the true functions and the errors.

    Raises:
        InputError: If a reading is outside its range, or the settings do not go together.

    Example:
        Two devices have two rows of readings each. The link computes a mean and a product.

        >>> from qotac_phy import Channel, Profile, Stream, simulate
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)), g=Stream("product", (1, 5)))
        >>> run = simulate(profile, Channel(snr_db=40), f=[[10, 12], [30, 34]], g=[[2, 3], [2, 4]])
        >>> run.results.f.round(), run.results.g.round()
        (array([20., 23.]), array([ 4., 12.]))
    """
    profile = with_precoder(with_scheme(profile, scheme), precoder)
    channel, step = channel or Channel(), profile.rows_per_burst
    random = f is None and g is None and not inputs
    given = None if random else inputs_of(profile).check_all(f, g, inputs)
    count = bursts if given is None else -(-given.shape[-1] // step)
    labels = None if time is None else np.asarray(time)
    fitting = labels is None or (given is not None and labels.shape == given.shape[-1:])
    require(fitting, "time needs an entry for each row of the given readings")
    require_within("bursts", count, 1, MAX_PAIRS // max(step, 200))
    options = Options(combiner_of(combiner), keep_cells)
    run = SimulatedChain(profile, options, channel, seed, precoder, true_channel)
    active = ~np.isin(np.arange(profile.devices), channel.silent_devices)
    require(active.any(), "every device is silent")
    warn_of_shortage(profile, channel.antennas)
    truth = RunScore(profile, active)

    stopped: list[StopEarlyError] = []

    def readings_of_each_burst() -> Iterator[Real]:
        for number in range(count):
            rows = slice(number * step, (number + 1) * step)
            readings = draw_readings(profile, seed, number) if given is None else given[..., rows]
            truth.add(readings)
            yield readings
            try:
                if progress:
                    progress(number + 1, count)
            except StopEarlyError as error:
                stopped.append(error)
                return

    with suppress(StopEarlyError), ExitStack() as stack:
        if record is not None:
            check_outputs(recording_paths(record))
            description = (
                f"Simulated, not recorded from a radio: seed {seed}, {channel.snr_db:g} dB."
            )
            recording = new_recording(record, profile.sample_rate, profile, description)
            run.recording = stack.enter_context(recording)
        run.send_all(readings_of_each_burst())
        if stopped:  # an incomplete recording must not replace an older one
            raise stopped[0]
    nmse, output_nmse, error_rate = truth.scores(run.reports)
    true_f, true_g = truth.function("f"), truth.function("g")
    if given is not None:
        run.reports = [
            with_columns(b, time=labels, true_f=true_f, true_g=true_g) for b in run.reports
        ]
    return Simulation(
        bursts=run.reports,
        results=Results.join(burst.results for burst in run.reports),
        true_f=true_f,
        true_g=true_g,
        nmse=nmse,
        bound=np.array(run.bounds),
        soundings=run.soundings,
        output_nmse=output_nmse,
        error_rate=error_rate,
    )
