"""Write a continuous stream of samples to a radio, a ZeroMQ stream, a pipe or a recording."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from ...dsp import Block
from ...errors import require
from ...files.recordings.raw_output import is_raw_target, raw_output
from ...files.recordings.recording import NO_CHANNEL, new_recording, recording_paths
from ...files.text import StrPath
from ...profile import Profile
from ...radio.base import RadioSettings
from ...radio.connect import open_sink

log = logging.getLogger(__name__)

#: A function that writes the next block of samples `[time]`.
BlockWriter = Callable[[Block], None]


def output_paths(target: str) -> list[StrPath]:
    """Return the files that `open_output` would write for a target that is not a radio."""
    if is_raw_target(target):
        return [] if target == "-" else [target]
    return list(recording_paths(target))


@contextmanager
def open_output(
    target: StrPath | RadioSettings,
    profile: Profile,
    frequency: float,
    description: str,
    stop: threading.Event | None = None,
) -> Iterator[BlockWriter]:
    """Open a target for samples with this centre frequency, and yield the function that writes.

    A recording stores the `description`. A radio sends all queued samples before it closes. When
    `stop` is set, a ZeroMQ stream no longer waits for its peer.
    """
    if isinstance(target, RadioSettings):
        with open_sink(target, replace(profile, center_frequency=frequency)) as sink:
            sink.stop_waiting = stop
            yield lambda block: sink.write(block.samples)
            sink.drain()
        if sink.slips:
            log.warning("%s: the transmitter underflowed %d time(s)", target.radio, sink.slips)
    elif is_raw_target(target):
        with raw_output(target) as write:
            yield lambda block: write(block.samples)
    else:
        require(
            str(target).endswith((".sigmf-meta", ".sigmf-data")),
            f"{target}: the name of an output file must end in .sigmf-meta or .cf32",
        )
        description = f"{description}; {NO_CHANNEL}."
        with new_recording(target, profile.sample_rate, profile, description) as recording:
            yield lambda block: recording.write(
                Block(block.samples[None], block.position), frequency
            )
