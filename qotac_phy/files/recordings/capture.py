"""A recording of any format, which is read as blocks of samples."""

import logging
import select
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...dsp import Block
from ...errors import require
from ...profile import Profile
from ..profiles import checked_profile
from ..text import reading
from .capture_options import CaptureOptions
from .tracks import CaptureSegment, Track, common_ranges

log = logging.getLogger(__name__)

PROFILE_KEY = "qotac:profile"
_BLOCK_SAMPLES, _PIPED_SAMPLES = 2**19, 2**16
_PAUSE_S = 0.05


@dataclass(frozen=True)
class Capture:
    """A recording that `open_capture` has opened and checked.

    The samples stay on disk until `blocks` reads them.

    Attributes:
        name: The file's name, as messages show it.
        antennas: The number of antennas.
        length: The number of samples of each antenna. It is 0 for a pipe that is still being read.
        sample_rate: The sample rate in Hz, or None if neither the file nor the caller states it.

    Example:
        >>> import tempfile
        >>> from qotac_phy import Profile, Stream, open_capture, simulate
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = simulate(profile, bursts=1, record=f"{folder}/run")
        ...     capture = open_capture(f"{folder}/run")
        ...     ((block, frequency),) = capture.blocks()
        >>> block.samples.shape == (capture.antennas, capture.length)
        True
        >>> capture.datatype, capture.center_frequency, capture.profile == profile
        ('cf32_le', 2450000000.0, True)
        >>> sorted(path.name for path in capture.paths)
        ['run.sigmf-data', 'run.sigmf-meta']
        >>> capture.description
        'Simulated, not recorded from a radio: seed 0, 20 dB.'
    """

    name: str
    antennas: int
    length: int
    sample_rate: float | None
    _tracks: list[Track]
    _options: CaptureOptions

    @property
    def center_frequency(self) -> float | None:
        """The centre frequency in Hz at the start of the recording, or None if it is unknown."""
        return self._frequency_of(self._tracks[0].segments[0])

    def _frequency_of(self, segment: CaptureSegment) -> float | None:
        given = self._options.center_frequency
        return segment.frequency if given is None else given

    @property
    def paths(self) -> list[Path]:
        """All the files that belong to the recording."""
        return [path for track in self._tracks for path in track.paths]

    @property
    def datatype(self) -> str:
        """The SigMF name of the sample type, such as `cf32_le`."""
        return self._tracks[0].sample_type.name

    @property
    def description(self) -> str | None:
        """The text of `core:description` in the SigMF metadata, or None."""
        text = self._tracks[0].metadata.get("core:description")
        return text if isinstance(text, str) else None

    @property
    def profile(self) -> Profile | None:
        """The profile that is stored in the recording's metadata, or None."""
        tables = self._tracks[0].metadata.get(PROFILE_KEY)
        with reading(f"{self.name}: {PROFILE_KEY}"):
            return None if tables is None else checked_profile(tables)

    def blocks(self) -> Iterator[tuple[Block, float | None]]:
        """Read the samples in order, a part at a time.

        Yields:
            Pairs of a `Block` of `complex64` samples and its centre frequency in Hz, which is
            None if it is not known. A block's position jumps where the recorder lost samples.
        """
        step = _BLOCK_SAMPLES // self.antennas
        with reading(self.name), ExitStack() as stack:
            streams = [stack.enter_context(track.open()) for track in self._tracks]
            for start, stop, segments in common_ranges(self._tracks):
                frequency = self._frequency_of(segments[0])
                for first in range(start, stop, step):
                    count = min(step, stop - first)
                    samples = np.empty((self.antennas, count), np.complex64)
                    parts = [
                        track.read(stream, segment, first - segment.position, count)
                        for track, stream, segment in zip(
                            self._tracks, streams, segments, strict=True
                        )
                    ]
                    yield Block(np.concatenate(parts, out=samples), first), frequency


@dataclass(frozen=True)
class Pipe(Capture):
    """Raw samples that are still arriving through a pipe.

    They can be read only once. Their number is unknown, so `length` is 0.
    """

    def blocks(self) -> Iterator[tuple[Block, float | None]]:
        return (pair for pair in blocks_with_pauses(self) if pair[0].samples.size)


def _has_data(stream: IO[bytes], timeout_s: float) -> bool | None:
    """Wait until a pipe has data or has ended. Return None where this fails, as on Windows."""
    try:
        return bool(select.select([stream], [], [], timeout_s)[0])
    except (OSError, ValueError):
        return None


def _arriving_bytes(stream: Any, most: int) -> Iterator[bytes]:
    """Yield a pipe's bytes within 50 ms of their arrival, and no bytes every 50 ms of a pause."""
    # The first read empties the stream's own buffer, of which `select` knows nothing.
    data = stream.read1(most)
    while data:
        gathered, deadline = bytearray(data), time.monotonic() + _PAUSE_S
        while data and len(gathered) < most and (left_s := deadline - time.monotonic()) > 0:
            if _has_data(stream, left_s) is not False:
                gathered += (data := stream.read1(most))
        yield bytes(gathered)
        while _has_data(stream, _PAUSE_S) is False:
            yield b""
        data = stream.read1(most)


def blocks_with_pauses(capture: Capture) -> Iterator[tuple[Block, float | None]]:
    """Like `Capture.blocks`, but a pipe yields empty blocks while it waits for samples."""
    if not isinstance(capture, Pipe):
        yield from capture.blocks()
        return
    (track,), position, rest = capture._tracks, 0, b""
    size = track.channels * track.sample_type.size
    with reading(capture.name), track.open() as stream:
        stream.read(capture._options.header)
        for arrived in _arriving_bytes(stream, _PIPED_SAMPLES * size):
            data = rest + arrived
            whole = len(data) // size * size
            samples, rest = track.sample_type.decode(data[:whole]), data[whole:]
            block = Block(samples.reshape(-1, track.channels).T, position)
            position = block.end
            yield block, capture.center_frequency
        if rest:
            log.warning("%s: ends in the middle of a sample, which is left out", capture.name)
        require(position, "does not contain one complete sample")


# `Capture` is public, and its tracks are not. The rest of the package reaches them through these
# functions, so that they do not become members that users may rely on.


def tracks_of(capture: Capture) -> list[Track]:
    """Return the tracks that hold the capture's samples."""
    return capture._tracks


def options_of(capture: Capture) -> CaptureOptions:
    """Return the options with which the capture was opened."""
    return capture._options


def only_track(capture: Capture, track: Track) -> Capture:
    """Return a capture that holds only the antennas of one track."""
    return replace(capture, antennas=track.antennas, _tracks=[track])
