"""Simulate the whole chain: readings, waveforms, the channel, the receiver and the results."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..channel.model import Channel
from ..dsp import Block, Real, advance, power, to_db
from ..errors import require
from ..files.output import check_outputs
from ..files.recordings.recording import Recording, new_recording, recording_paths
from ..files.text import StrPath
from ..flags import DUPLICATE
from ..metrics.bound import channel_bound, warn_of_path_loss, warn_of_shortage
from ..metrics.score import RunScore
from ..metrics.synthetic import DEMO_PROFILE, draw_readings
from ..plugins import Choice, combiner_of, with_precoder
from ..profile import Profile
from ..radio.loopback import Loopback
from ..receiver.decode import Options
from ..receiver.stream import Receiver, StreamDecoder
from ..results import Burst, Results, with_columns
from ..schemes import SchemeChoice, has_combiner, inputs_of, layout_of, with_scheme
from ..schemes.inputs import OtherInputs
from ..settings import require_within
from ..transmitter.device import Transmitter, placed_burst
from .deduplication import Deduplicator
from .feedback import Feedback, Precoding
from .interrupt import StopEarlyError
from .truth import TrueChannel

MAX_PAIRS = 20_000_000
_PRECODED_COHERENCE = 8
# With the channel in `warm_up`, this profile makes the receiver use all of its kernels.
_EVERY_PATH = replace(DEMO_PROFILE, devices=2, power_split=0.4)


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


def coherence_bursts(profile: Profile, channel: Channel) -> int:
    """Return how many bursts of data are sent over each draw of the channel."""
    return channel.coherence_bursts or (_PRECODED_COHERENCE if profile.precoded else 1)


class Devices:
    """The transmitters of all devices, connected to one simulated channel."""

    def __init__(self, profile: Profile, channel: Channel, seed: int) -> None:
        require_within("seed", seed, 0, 2**64)
        self.loopback = Loopback(profile, channel, seed)
        self._transmitters = [Transmitter(profile, k, seed=seed) for k in range(profile.devices)]
        self._margin = layout_of(profile).segment

    def send(self, readings: Real, number: int, precoding: Precoding | None = None) -> Block:
        """Send one burst of readings `[device, column, row]`, and return the received samples."""
        for k, (transmitter, sink) in enumerate(
            zip(self._transmitters, self.loopback.sinks, strict=True)
        ):
            weight = 1 if precoding is None else precoding.weights[k]
            burst = placed_burst(transmitter, readings[k], number, weight).samples
            if precoding is not None:
                burst = advance(burst, precoding.advances[k], self._margin)
            sink.write(burst)
        return self.loopback.read()

    def lags(self, precoding: Precoding | None) -> Real:
        """Return the number of zero samples that `send` puts before each device's burst."""
        if precoding is None:
            return np.zeros(len(self._transmitters))
        return self._margin - precoding.advances


def warm_up(profile: Profile) -> None:
    """Compile or load the kernels and fill the caches, so that a live run never waits for them."""
    for link, doppler_hz in ((profile, 0), (_EVERY_PATH, 100)):
        channel = Channel(antennas=3, dc_db=0, tone_db=0, doppler_hz=doppler_hz)
        devices = Devices(link, channel, seed=0)
        receiver = Receiver(link)
        if has_combiner(link):
            readings = draw_readings(link, 0, 0)
        else:  # A user's scheme must not get readings and antennas that the user did not choose.
            readings = np.zeros((link.devices, len(inputs_of(link).columns), 0))
        receiver.feed(devices.send(readings, 0).samples)
        receiver.finish()


class SimulatedChain:
    """Sends bursts over the channel, and collects the receiver's reports and the bounds."""

    def __init__(
        self,
        profile: Profile,
        options: Options,
        channel: Channel,
        seed: int,
        precoder: Choice,
        true_channel: bool = False,
        with_bounds: bool = True,
    ) -> None:
        self._profile, self._channel, self._precoder = profile, channel, precoder
        self._with_bounds = with_bounds
        self._devices = Devices(profile, channel, seed)
        self._coherence = coherence_bursts(profile, channel)
        self._truth = TrueChannel(profile, channel) if true_channel else None
        self._receiver = StreamDecoder(profile, replace(options, oracle=self._truth))
        self._feedback: Feedback
        self._in_flight: deque[tuple[Precoding, list[Burst]]] = deque()
        self.reports: list[Burst] = []
        self.bounds: list[Real] = []
        #: The mean power gain from a device to an antenna, for each draw of the channel.
        self.gains: list[float] = []
        self.soundings = 0
        self.recording: Recording | None = None

    def _send(self, readings: Real, number: int, precoding: Precoding | None = None) -> Block:
        block = self._devices.send(readings, number, precoding)
        if self._truth:
            self._truth.forget(self.reports[-1].position if self.reports else 0)
            self._truth.add(self._devices.loopback, block, self._devices.lags(precoding))
        if self.recording is not None:
            self.recording.write(block, self._profile.center_frequency)
        return block

    def send_all(self, bursts: Iterable[Real]) -> None:
        """Send the checked readings `[device, column, row]` of each burst, and fill `reports`."""
        for number, readings in enumerate(bursts):
            if number % self._coherence == 0:
                self._new_channel(readings, number)
            if self._profile.precoded:
                self.reports += self._send_precoded(readings, number)
            else:
                self.reports += self._receiver.feed(self._send(readings, number).samples)
            if self._with_bounds:
                self.bounds.append(self._bound(number))
        self.reports = _without_duplicates(self._profile, self.reports + self._receiver.finish())
        if self._channel.paths is not None or self._channel.matrices is not None:
            warn_of_path_loss(float(np.mean(self.gains)), self._channel.snr_db)

    def _bound(self, number: int) -> Real:
        truth = self._devices.loopback.truth
        if number % self._coherence and not truth.moving:
            return self.bounds[-1]
        return channel_bound(self._profile, self._channel.snr_db, [truth], precoder=self._precoder)[
            0
        ]

    def _new_channel(self, readings: Real, number: int) -> None:
        """Draw the next channel. With precoding, also send the sounding bursts that measure it."""
        loopback, channel = self._devices.loopback, self._channel
        if number:
            loopback.redraw()
        self.gains.append(float(power(loopback.truth.waves.sum(axis=-1)).sum(axis=-1).mean()))
        if self._profile.precoded:
            self._feedback = Feedback(self._profile, self._precoder)
            self._in_flight.clear()
            for _ in range(channel.feedback_delay_bursts):
                self._send_precoded(readings[..., :0], number)
                self.soundings += 1

    def _send_precoded(self, readings: Real, number: int) -> list[Burst]:
        """Send and decode one burst, and pass an earlier burst's measurement to the feedback."""
        precoding = self._feedback.current
        block = self._send(readings, number, precoding)
        reports = self._receiver.feed(block.samples, block.position) + self._receiver.finish()
        self._in_flight.append((precoding, reports))
        if len(self._in_flight) >= self._channel.feedback_delay_bursts:
            sent, arrived = self._in_flight.popleft()
            for seen in (burst.measurement for burst in arrived if burst.measurement):
                self._feedback.observe(sent, seen)
        return reports


def _without_duplicates(profile: Profile, reports: list[Burst]) -> list[Burst]:
    """Keep one copy of each burst. Devices that arrive far apart are decoded as two copies."""
    numbers = [burst.number for burst in reports if len(burst.results)]
    if len(set(numbers)) == len(numbers):
        return reports
    deduplicator = Deduplicator(profile, one_run=True)
    deduplicator.add(reports)
    return deduplicator.finish()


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
