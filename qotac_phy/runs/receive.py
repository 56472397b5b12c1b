"""Compute the functions live, from a radio."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

from ..dsp import Block
from ..errors import require
from ..files.output import check_outputs
from ..files.recordings.recording import live_recording, recording_paths
from ..files.text import StrPath
from ..metrics.bound import warn_of_shortage
from ..plugins import Choice
from ..profile import Profile
from ..radio.base import RadioSettings, Source
from ..radio.connect import check_address, open_source
from ..radio.reader import ReadAhead
from ..results import Burst
from ..schemes import SchemeChoice, with_scheme
from .collect import Reception, collecting
from .interrupt import stop_requests
from .live import LiveDecoder
from .warm_up import warm_up

log = logging.getLogger(__name__)

# With a limit on the air time, a stream that has paused for this long has ended.
_ENDED_AFTER_S = 10


def check_live_outputs(
    out: StrPath | None,
    reports: StrPath | None,
    record: StrPath | None,
    inputs: Iterable[StrPath] = (),
) -> None:
    """Raise an `InputError` if an output would replace an input or an earlier recording."""
    check_outputs([out, reports, *recording_paths(record)], inputs)
    for path in recording_paths(record):
        require(not path.exists(), f"{path}: exists, and a live recording never replaces another")


@contextmanager
def recorder(
    record: StrPath | None, profile: Profile, antennas: int
) -> Iterator[Callable[[Block], None]]:
    """Yield a function that appends a block to the recording, or does nothing without one."""
    if record is None:
        yield lambda block: None
        return
    with live_recording(record, profile, antennas) as recording:
        yield lambda block: recording.write(block, profile.center_frequency)


def report_losses(name: str, source: Source) -> None:
    """Warn if the radio has lost samples because the host did not read them in time."""
    if source.overflows:
        log.warning(
            "%s: %d overflow(s) lost at least %d samples; lower the sample rate",
            name,
            source.overflows,
            source.lost_samples,
        )


def receive(
    profile: Profile,
    radio: str | RadioSettings,
    *,
    bursts: int | None = None,
    seconds: float | None = None,
    out: StrPath | None = None,
    reports: StrPath | None = None,
    record: StrPath | None = None,
    scheme: SchemeChoice = None,
    combiner: Choice = None,
    on_burst: Callable[[Burst], None] | None = None,
    on_block: Callable[[Block, list[Burst]], None] | None = None,
) -> Reception:
    """Receive from a radio and compute the functions, until a limit is reached or Ctrl-C.

    Parameters:
        profile: The settings of the link.
        radio: The address of a radio, such as "pluto:usb:1.4.5", or its `RadioSettings`.
        bursts: Stop when this many bursts have given rows.
        seconds: Stop after this much air time, or when a `zmq:` stream has paused for 10 s.
        out: Write the rows to this file as they arrive, and do not keep them in memory.
        reports: Write one line of JSON for each burst to this file.
        record: The name of a SigMF recording in which to save the samples.
        scheme: A built-in name or an instance of `Scheme`, in place of the profile's scheme.
        combiner: A built-in name or a function, in place of the MMSE combiner.
        on_burst: A function that is called with the report of each burst.
        on_block: A function that is called with each block of samples, and the bursts found in it.

    Returns:
        A `Reception`, with the counts of bursts and flags. Without `out`, it also has the rows.

    Raises:
        RadioError: If the radio fails. The files hold everything that was received before.

    Example:
        A ZeroMQ stream on this host stands in for the radio. It needs the `zmq` extra.

        >>> import zmq
        >>> from threading import Thread
        >>> from qotac_phy import Profile, Stream, Transmitter, receive
        >>> profile = Profile(devices=1, f=Stream("mean", (0, 50)))
        >>> samples = Transmitter(profile, 0).burst([20])
        >>> with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        ...     port = sender.bind_to_random_port("tcp://127.0.0.1")
        ...     Thread(target=sender.send, args=[samples.tobytes()], daemon=True).start()
        ...     reception = receive(profile, f"zmq:tcp://127.0.0.1:{port}", bursts=1, seconds=1)
        >>> reception.results.f.round()
        array([20.])
    """
    radio = RadioSettings(radio=radio) if isinstance(radio, str) else radio
    require(bursts is None or bursts > 0, "bursts must be 1 or more")
    require(seconds is None or seconds > 0, "seconds must be above 0")
    check_address(radio)
    check_live_outputs(out, reports, record)
    profile = with_scheme(profile, scheme)
    decoder = LiveDecoder(profile, combiner)
    warm_up(profile)
    with ExitStack() as stack:
        collector = stack.enter_context(collecting(out, reports, live=True, on_burst=on_burst))
        tally = collector.reception

        def deliver(found: list[Burst]) -> None:
            room = len(found) if bursts is None else bursts - tally.bursts_received
            delivering = [i for i, burst in enumerate(found) if len(burst.results)]
            found = found[: delivering[room]] if room < len(delivering) else found
            collector.add(found)

        opened = stack.enter_context(open_source(radio, profile))
        warn_of_shortage(profile, opened.antennas)
        keep = stack.enter_context(recorder(record, profile, opened.antennas))
        stop = stack.enter_context(stop_requests())
        source = opened if opened.may_pause else stack.enter_context(ReadAhead(opened))
        stack.callback(report_losses, radio.radio, source)
        try:
            while not stop.is_set() and decoder.count < (bursts or math.inf):
                block = source.read()
                if block.samples.size:
                    keep(block)
                deliver(decoder.feed(block, opened.may_pause))
                if on_block:
                    on_block(block, decoder.found)
                if seconds is not None and (
                    block.end >= seconds * profile.sample_rate or decoder.paused_s > _ENDED_AFTER_S
                ):
                    break
        finally:
            deliver(decoder.finish(stopped=True))
        tally.lost_samples = source.lost_samples
    return tally
