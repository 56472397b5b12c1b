"""One view of any recording: blocks of samples with a position."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...dsp import Block
from ...errors import require
from ...profile import Profile
from ..profiles import checked_profile
from ..text import reading
from .capture_options import CaptureOptions
from .tracks import Segment, Track, common_ranges

log = logging.getLogger(__name__)

PROFILE_KEY = "qotac:profile"
_BLOCK_SAMPLES, _PIPED_SAMPLES = 2**19, 2**16


@dataclass(frozen=True)
class Capture:
    """A recording that `open_capture` has checked. Its samples stay on disk."""

    name: str
    antennas: int
    #: Per antenna.
    length: int
    #: None where neither the file nor the caller says.
    sample_rate: float | None
    _tracks: list[Track]
    _options: CaptureOptions

    @property
    def center_frequency(self) -> float | None:
        """That of the first segment, if it is known."""
        return self._frequency_of(self._tracks[0].segments[0])

    def _frequency_of(self, segment: Segment) -> float | None:
        given = self._options.center_frequency
        return segment.frequency if given is None else given

    @property
    def paths(self) -> list[Path]:
        """Every file that belongs to it."""
        return [path for track in self._tracks for path in track.paths]

    @property
    def datatype(self) -> str:
        """The sample type, by its SigMF name."""
        return self._tracks[0].sample_type.name

    @property
    def description(self) -> str | None:
        """SigMF's `core:description`."""
        text = self._tracks[0].metadata.get("core:description")
        return text if isinstance(text, str) else None

    @property
    def profile(self) -> Profile | None:
        """The profile that the recording carries."""
        tables = self._tracks[0].metadata.get(PROFILE_KEY)
        with reading(f"{self.name}: {PROFILE_KEY}"):
            return None if tables is None else checked_profile(tables)

    def blocks(self) -> Iterator[tuple[Block, float | None]]:
        """The samples in order, each block with the frequency that it was tuned to."""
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
    """Raw samples on their way, which can be read once. Its length is 0."""

    def blocks(self) -> Iterator[tuple[Block, float | None]]:
        (track,), position = self._tracks, 0
        size = track.channels * track.sample_type.size
        with reading(self.name), track.open() as stream:
            stream.read(self._options.header)
            while data := stream.read(_PIPED_SAMPLES * size):
                if len(data) % size:
                    log.warning("%s: ends in mid-sample; reading what is whole", self.name)
                samples = track.sample_type.decode(data[: len(data) // size * size])
                if samples.size:
                    block = Block(samples.reshape(-1, track.channels).T, position)
                    position = block.end
                    yield block, self.center_frequency
            require(position, "holds no whole sample")
