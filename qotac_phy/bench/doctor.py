"""Check the drivers, the radios, their sustained sample rates and their signal levels.

Only the radios that the user names are opened. There is no search for radios.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..dsp import Block, to_db
from ..errors import RadioError
from ..metrics.bound import shortage
from ..profile import Profile
from ..radio.base import NO_PULSE, RadioSettings, Sink, Source, block_samples
from ..radio.connect import load_driver, open_sink, open_source
from ..runs.survey import Survey
from ..settings import require_known, require_within
from .beacon.check import check_downlink
from .findings import THROUGHPUT_ADVICE, Check
from .host_speed import measure_host_speed

# A pulse per second must show within this time.
_PULSE_WAIT_S = 1.5
# A radio is too slow below this fraction of the sample rate. The margin is for the host's timer.
_SLOW = 0.9
# The last bit of a 12-bit ADC. A weaker signal is lost in the quantisation noise.
_QUIETEST_DBFS = -66
# A peak this close to full scale has probably been clipped.
_LOUDEST_PEAK_DBFS = -1


def _drivers(named: Sequence[RadioSettings]) -> Iterator[Check]:
    for kind in ("pluto", "soapy"):
        try:
            load_driver(kind)
        except RadioError as error:
            needed = any(radio.radio.startswith(kind) for radio in named)
            yield Check(f"{kind} driver", "fault" if needed else "note", str(error))
        else:
            yield Check(f"{kind} driver", "ok", "loads")


def _rate(name: str, profile: Profile, samples: int, elapsed_s: float, losses: int) -> Check:
    rate = samples / max(elapsed_s, 1e-9)
    text = f"{rate / 1e6:.2f} of {profile.sample_rate / 1e6:.2f} MS/s, with {losses} loss(es)"
    if losses or rate < _SLOW * profile.sample_rate:
        return Check(f"{name} rate", "fault", f"{text}. {THROUGHPUT_ADVICE}")
    return Check(f"{name} rate", "ok", text)


def _last_bit_dbfs(block: Block) -> float:
    """Return the level of the ADC's last bit, from the smallest step between two samples.

    This is −42 dBFS for an 8-bit radio. Some radios deliver more bits than their ADC has, so the
    result is never below the last bit of 12.
    """
    steps = np.diff(np.unique([block.samples.real, block.samples.imag]))
    return max(float(to_db(steps.min() ** 2)), _QUIETEST_DBFS) if len(steps) else _QUIETEST_DBFS


def _levels(name: str, survey: Survey, last_bit_dbfs: float) -> Iterator[Check]:
    """Check that each antenna's level is between the ADC's last bit and its full scale."""
    for n, (rms, peak) in enumerate(zip(survey.rms_dbfs, survey.peak_dbfs, strict=True)):
        subject, text = f"{name} antenna {n}", f"RMS {rms:.0f} dBFS, peak {peak:.0f} dBFS"
        if peak < -290:
            yield Check(subject, "fault", "gives only zeros. Raise the gain, and check the port")
        elif peak > _LOUDEST_PEAK_DBFS or (
            survey.clipped_stretches and peak == survey.peak_dbfs.max()
        ):
            yield Check(subject, "fault", f"{text}: it clips. Lower the gain or add an attenuator")
        elif rms < last_bit_dbfs:
            yield Check(subject, "note", f"{text}: near the converter's last bit. Raise the gain")
        else:
            yield Check(subject, "ok", text)


def _check_time(
    end: Source | Sink, radio: RadioSettings, shared: bool | None, pass_time: Callable[[], float]
) -> None:
    """Check the radio's hardware time and its pulse per second, if the bench needs them.

    `shared` is None for free-running radios. `pass_time` lets a short time pass, and returns it in
    seconds.
    """
    if shared is not None:
        end.check_timing(shared)
    if radio.time_source is not None and (before := end.last_pulse_ns()) is not None:
        waited_s = 0.0
        while end.last_pulse_ns() == before:
            if (waited_s := waited_s + pass_time()) > _PULSE_WAIT_S:
                raise RadioError(NO_PULSE)


def _receiver(
    radio: RadioSettings, profile: Profile, seconds: float, shared: bool | None
) -> tuple[list[Check], int]:
    """Receive for `seconds`. Return the checks and the number of channels."""
    with open_source(radio, profile) as source:
        _check_time(
            source, radio, shared, lambda: source.read().samples.shape[1] / profile.sample_rate
        )
        survey, first = Survey(source.antennas), source.read()
        start, blocks = time.monotonic(), [source.read()]
        while blocks[-1].end - first.end < seconds * profile.sample_rate:
            blocks = [*blocks[-63:], source.read()]
        elapsed_s = time.monotonic() - start
    checks = [Check(radio.radio, "ok", f"receives on {source.antennas} channel(s)")]
    if message := shortage(profile, source.antennas):
        checks.append(Check(radio.radio, "note", message))
    samples = blocks[-1].end - first.end
    checks.append(_rate(radio.radio, profile, samples, elapsed_s, source.overflows))
    for block in blocks:
        survey.add(block)
    return [*checks, *_levels(radio.radio, survey, _last_bit_dbfs(blocks[-1]))], source.antennas


def _transmitter(
    radio: RadioSettings, profile: Profile, seconds: float, shared: bool | None
) -> Iterator[Check]:
    """Transmit zeros for `seconds`, and yield the checks."""
    silence = np.zeros(block_samples(profile), np.complex64)
    blocks = 1 + int(seconds * profile.sample_rate / len(silence))

    def pause() -> float:
        time.sleep(0.02)
        return 0.02

    with open_sink(radio, profile) as sink:
        _check_time(sink, radio, shared, pause)
        sink.write(silence)
        start = time.monotonic()
        for _ in range(blocks):
            sink.write(silence)
        elapsed_s, slips = time.monotonic() - start, sink.slips
    yield Check(radio.radio, "ok", "transmits (only silence was sent)")
    yield _rate(radio.radio, profile, blocks * len(silence), elapsed_s, slips)


def _host(profile: Profile, antennas: int, transmitters: int, duty: float | None) -> Check:
    speed = measure_host_speed(profile, antennas, transmitters)
    text = (
        f"sustains a duty of about {speed.duty:.2g}: a burst lasts {1e3 * speed.lasts_s:.2g} ms, "
        f"and takes {1e3 * speed.make_s:.2g} ms to make and {1e3 * speed.decode_s:.2g} ms to decode"
    )
    if duty is not None and duty > speed.duty:
        return Check("this host", "note", f"{text}. Lower duty from {duty:g}")
    return Check("this host", "ok", text)


@contextmanager
def _faults_to(checks: list[Check], radio: RadioSettings) -> Iterator[None]:
    try:
        yield
    except RadioError as error:
        checks.append(Check(radio.radio, "fault", str(error).removeprefix(f"{radio.radio}: ")))


def doctor(
    profile: Profile,
    receivers: Sequence[RadioSettings] = (),
    transmitters: Sequence[RadioSettings] = (),
    *,
    seconds: float = 1.0,
    timing: str = "free",
    duty: float | None = None,
) -> list[Check]:
    """Check the drivers, stream each named radio for a short time, and time this host.

    Parameters:
        profile: It gives the sample rate and the frequency to try.
        receivers: The radios to receive with.
        transmitters: The radios to transmit with. They send only zeros.
        seconds: How long to stream each radio.
        timing: The `timing` of the bench that the radios are for. With "beacon", the first
            receiver also sends beacons, and the transmitters listen to them.
        duty: That bench's duty cycle, to compare with what this host can sustain.

    Returns:
        One `Check` for each finding, with its `subject`, `outcome` and `text`.

    Example:
        >>> from qotac_phy import doctor, emulated_bench
        >>> with emulated_bench("pluto") as bench:
        ...     checks = doctor(bench.profile, [bench.access_point], seconds=0.05)
        >>> checks[0].subject, checks[0].outcome
        ('pluto driver', 'ok')
    """
    require_within("seconds", seconds, 0.01, 600)
    require_known(timing, ("free", "timed", "beacon"), "timing")
    radios = [*receivers, *transmitters]
    shared = len({radio.radio for radio in radios}) > 1 if timing == "timed" else None
    checks, antennas = list(_drivers(radios)), []
    for radio in receivers:
        with _faults_to(checks, radio):
            found, count = _receiver(radio, profile, seconds, shared)
            checks += found
            antennas.append(count)
    for radio in transmitters:
        with _faults_to(checks, radio):
            checks += _transmitter(radio, profile, seconds, shared)
    failed = {check.subject for check in checks if check.outcome == "fault"}
    if timing == "beacon" and receivers and not any(radio.radio in failed for radio in radios):
        with _faults_to(checks, receivers[0]):
            checks += check_downlink(profile, receivers[0], transmitters, seconds)
    return [*checks, _host(profile, max(antennas, default=2), len(transmitters) or 1, duty)]
