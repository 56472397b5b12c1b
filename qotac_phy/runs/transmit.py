"""Send one device's readings to a file, a pipe or a radio."""

import logging
import time
from collections.abc import Iterable, Iterator

from numpy.typing import ArrayLike

from ..dsp import Block, Complex, Real
from ..errors import RadioError, require
from ..files.output import check_outputs
from ..files.recordings.raw_output import is_raw_target, raw_output
from ..files.recordings.recording import NO_CHANNEL, new_recording, recording_paths
from ..files.text import StrPath
from ..profile import Profile
from ..radio.base import NO_PULSE, RadioSettings, Sink
from ..radio.connect import is_radio, open_sink
from ..schemes import SchemeChoice, inputs_of, layout_of
from ..schemes.inputs import OtherInputs
from ..transmitter.device import Transmitter, placed_burst, with_pause

log = logging.getLogger(__name__)

_SECOND_NS = _UNIX_TIME_S = 10**9
_PULSE_WAIT_S = 2.5


def _batches(transmitter: Transmitter, readings: Iterable[Real]) -> Iterator[Iterator[Complex]]:
    """Yield the bursts of each array of readings. Their numbers continue from array to array."""
    first, step = 0, transmitter.profile.rows_per_burst

    def bursts(batch: Real, first: int) -> Iterator[Complex]:
        for number, row in enumerate(range(0, batch.shape[1], step), start=first):
            yield placed_burst(transmitter, batch[:, row : row + step], number).samples

    for batch in readings:
        yield bursts(batch, first)
        first += -(-batch.shape[1] // step)


def _to_file(transmitter: Transmitter, readings: Iterable[Real], path: StrPath) -> int:
    profile, count = transmitter.profile, 0
    check_outputs(recording_paths(path))
    description = f"What device {transmitter.device} transmits; {NO_CHANNEL}."
    with new_recording(path, profile.sample_rate, profile, description) as recording:
        for batch in _batches(transmitter, readings):
            for burst in batch:
                start = recording.length
                block = Block(with_pause(profile, burst)[None], start)
                recording.write(block, profile.center_frequency)
                recording.annotate(start, len(burst), f"burst {count}")
                count += 1
    return count


def _to_raw(transmitter: Transmitter, readings: Iterable[Real], path: StrPath) -> int:
    count = 0
    with raw_output(path) as write:
        for batch in _batches(transmitter, readings):
            for burst in batch:
                write(with_pause(transmitter.profile, burst))
                count += 1
    return count


def _set_time(sink: Sink, name: str, at_s: float) -> None:
    """Align the radio's hardware time with the PPS input, unless it is aligned already.

    The time of the next pulse is set to 0. If `at_s` is a UNIX time, it is set to the host's time
    instead.
    """
    before, unix = sink.last_pulse_ns(), at_s >= _UNIX_TIME_S
    whole = before and min(before % _SECOND_NS, -before % _SECOND_NS) < 1000
    if before is None or (whole and (before >= _UNIX_TIME_S * _SECOND_NS) == unix):
        return

    def next_pulse(last_ns: int | None) -> int | None:
        deadline = time.monotonic() + _PULSE_WAIT_S
        while (found := sink.last_pulse_ns()) == last_ns:
            if time.monotonic() > deadline:
                raise RadioError(f"{name}: {NO_PULSE}")
            time.sleep(0.01)
        return found

    before = next_pulse(before)  # Wait for a pulse, so that none arrives during the next command.
    sink.set_time_at_next_pulse((round(time.time()) + 1) * _SECOND_NS if unix else 0)
    next_pulse(before)


def _to_radio(
    transmitter: Transmitter, readings: Iterable[Real], radio: RadioSettings, at_s: float | None
) -> int:
    profile, count, name = transmitter.profile, 0, radio.radio
    # The driver pads each timed burst with zeros, so timed bursts are spaced twice as far apart.
    period_ns = 2 * layout_of(profile).period_samples * 1e9 / profile.sample_rate
    with open_sink(radio, profile) as sink:
        if at_s is not None:
            sink.check_timing(shared=False)
            if radio.time_source is not None:
                _set_time(sink, name, at_s)
            if at_s * 1e9 <= (now_ns := sink.time_ns()):
                raise RadioError(f"{name}: its time is {now_ns / 1e9:.3f} s, already past {at_s:g}")
        for batch in _batches(transmitter, readings):
            for burst in batch:
                if at_s is None:
                    sink.write(with_pause(profile, burst))
                else:
                    sink.write_at(burst, round(at_s * 1e9) + round(count * period_ns))
                count += 1
            sink.flush()
        sink.drain()
    if at_s is not None and sink.slips >= count:
        raise RadioError(f"{name}: all {count} burst(s) came too late; give a later --at")
    if sink.slips:
        log.warning(
            "%s: the buffer ran dry (underflow) or a burst was late, %d time(s)", name, sink.slips
        )
    return count


def transmit_batches(
    transmitter: Transmitter,
    readings: Iterable[Real],
    to: StrPath | RadioSettings,
    at_s: float | None,
) -> int:
    """Like `transmit`, for checked arrays `[column, row]` that may arrive one after another."""
    if isinstance(to, str) and is_radio(to):
        to = RadioSettings(radio=to)
    if isinstance(to, RadioSettings):
        require(at_s is None or 0 <= at_s < 9e9, f"{at_s} is not a hardware time in seconds")
        return _to_radio(transmitter, readings, to, at_s)
    require(
        str(to).endswith((".sigmf-meta", ".sigmf-data")) or is_raw_target(to),
        f"{to}: the target must be NAME.sigmf-meta, NAME.cf32, a named pipe, - for standard "
        "output, zmq:tcp://HOST:PORT, pluto:URI or soapy:ARGS",
    )
    require(at_s is None, "a start time applies only to a radio")
    return (_to_raw if is_raw_target(to) else _to_file)(transmitter, readings, to)


def transmit(
    profile: Profile,
    device: int,
    f: ArrayLike | None = None,
    g: ArrayLike | None = None,
    *,
    to: StrPath | RadioSettings,
    at_s: float | None = None,
    inputs: OtherInputs = None,
    scheme: SchemeChoice = None,
) -> int:
    """Send one device's readings to a recording, a pipe or a radio.

    Separate calls on several devices are not synchronised with each other, unless their radios
    share a time reference and you give `at_s`. Use `run_bench` to synchronise free-running radios.

    Parameters:
        profile: The settings of the link.
        device: The number of the device, counted from 0.
        f, g: The readings, each `[row]`.
        to: `NAME.sigmf-meta`, the address of a radio or a `zmq:` stream, or a `RadioSettings`.
            `NAME.cf32`, a named pipe and `-` (standard output) get raw `complex64` samples.
        at_s: The radio's hardware time for the first burst, in seconds.
        inputs: The readings of any other columns that the scheme takes, as `{column: [row]}`.
        scheme: The name of a built-in scheme or an instance of `Scheme`, in place of the
            profile's scheme.

    Returns:
        The number of bursts that were sent.

    Raises:
        InputError: If a reading is outside its range, or `to` has none of these forms.
        RadioError: If the radio fails.

    Example:
        A burst of this profile holds 1920 rows, so 2000 readings take two bursts.

        >>> import tempfile
        >>> from qotac_phy import Profile, Stream, transmit
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     transmit(profile, 0, f=[20.5] * 2000, to=f"{folder}/device0.sigmf-meta")
        2
    """
    transmitter = Transmitter(profile, device, scheme=scheme)
    readings = inputs_of(transmitter.profile).check(f, g, inputs)
    require(readings.size, "there are no readings")
    return transmit_batches(transmitter, [readings], to, at_s)
