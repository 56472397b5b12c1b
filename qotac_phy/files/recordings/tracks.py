"""Tracks, which say where the samples are in a file and how to read them.

A track is a sequence of bytes with the samples of one antenna, or of several interleaved antennas.
Every file format is reduced to tracks, so the rest of the package need not know the formats.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...dsp import Complex
from ...errors import InputError, require
from ...profile import MAX_ANTENNAS
from ...settings import require_within

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class SampleType:
    """A complex sample type with its SigMF name. 24-bit integers, as in WAV files, are added.

    `kind` is "f", "i" or "u", `bits` is the size of I or of Q, and `order` is "<" or ">".
    """

    name: str
    kind: str
    bits: int
    order: str
    #: The bits of the full scale, if the integers are stored in more bits than they use.
    used_bits: int | None = None

    @classmethod
    def parse(cls, name: object) -> "SampleType":
        found = re.fullmatch(r"([cr])(f32|f64|[iu]8|[iu]16|i24|[iu]32)(_le|_be)?", str(name))
        if found is None:
            raise InputError(f"{name!r:.40} is not a sample type such as cf32_le, ci16_le or cu8")
        require(found[1] == "c", f"{name} holds real samples, and the receiver needs I and Q")
        kind, bits = found[2][0], int(found[2][1:])
        require(found[3] or bits == 8, f"{name} does not state its byte order; add _le or _be")
        return cls(str(name), kind, bits, ">" if found[3] == "_be" else "<")

    @property
    def size(self) -> int:
        """The size of one complex sample in bytes."""
        return self.bits // 4

    def decode(self, data: bytes) -> Complex:
        """Convert bytes to `complex64` samples. The full scale of an integer type becomes 1."""
        bits = self.bits
        if bits == 24:
            triples = np.frombuffer(data, np.uint8).reshape(-1, 3)
            data, bits = np.pad(triples, ((0, 0), (1, 0))).tobytes(), 32
        components = np.frombuffer(data, f"{self.order}{self.kind}{bits // 8}")
        if self.kind != "f":
            components = components / 2.0 ** ((self.used_bits or bits) - 1) - (self.kind == "u")
        with np.errstate(all="ignore"):
            return components.astype(np.float32, copy=False).view(np.complex64)


@dataclass(frozen=True)
class CaptureSegment:
    """A sequence of consecutive samples, without any gap."""

    byte_offset: int
    count: int
    #: The index of the first sample in the recorder's stream, which also counts lost samples.
    position: int
    frequency: float | None = None


@dataclass(frozen=True, kw_only=True)
class Track:
    """The location and format of the samples of one antenna, or of several interleaved ones."""

    name: str
    open: Opener
    #: The files on disk that it comes from.
    paths: tuple[Path, ...]
    sample_type: SampleType
    channels: int
    segments: tuple[CaptureSegment, ...]
    sample_rate: float | None = None
    #: True if the data end in the middle of a sample, or earlier than the header states.
    truncated: bool = False
    sha512: str | None = None
    #: SigMF's `global` object, where there is one.
    metadata: dict[str, Any] = field(default_factory=dict)
    #: The index of the track's position 0 in the recorder's stream, if the file states it.
    origin: int | None = None
    #: The channels that are read. None means all of them.
    selected: range | None = None
    #: Holds "sample_rate" or "frequency" if that value was taken from the file's name.
    from_name: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def antennas(self) -> int:
        return len(self.selected or range(self.channels))

    @property
    def end(self) -> int:
        return self.segments[-1].position + self.segments[-1].count

    def read(self, stream: IO[bytes], segment: CaptureSegment, first: int, count: int) -> Complex:
        """Read `count` samples from the segment's sample `first` on, as `[antenna, time]`."""
        step = self.channels * self.sample_type.size
        stream.seek(segment.byte_offset + first * step)
        data = stream.read(count * step)
        require(len(data) == count * step, "became shorter while it was read")
        samples = self.sample_type.decode(data).reshape(count, self.channels).T
        return samples if self.selected is None else samples[self.selected]

    def hash_matches(self) -> bool:
        if self.sha512 is None:
            return True
        with self.open() as stream:
            return hashlib.file_digest(stream, "sha512").hexdigest() == self.sha512.lower()  # type: ignore[call-overload]


def plain_track(
    path: Path, datatype: str, channels: int, offset: int, size: int, frequency: float | None = None
) -> Track:
    """Return a track for `size` bytes of interleaved samples that begin at the byte `offset`."""
    require_within("the number of channels", channels, 1, MAX_ANTENNAS)
    sample_type = SampleType.parse(datatype)
    count, rest = divmod(size, channels * sample_type.size)
    return Track(
        name=str(path),
        open=lambda: path.open("rb"),
        paths=(path,),
        sample_type=sample_type,
        channels=channels,
        segments=(CaptureSegment(offset, count, 0, frequency),),
        truncated=bool(rest),
    )


def common_ranges(tracks: list[Track]) -> Iterator[tuple[int, int, list[CaptureSegment]]]:
    """Yield the ranges of positions for which every track has samples.

    Each item is the start, the stop, and the segment of each track that holds the range.
    """
    at = [0] * len(tracks)
    while all(i < len(track.segments) for i, track in zip(at, tracks, strict=True)):
        segments = [track.segments[i] for i, track in zip(at, tracks, strict=True)]
        stops = [segment.position + segment.count for segment in segments]
        start = max(0, *(segment.position for segment in segments))
        if start < min(stops):
            yield start, min(stops), segments
        at[stops.index(min(stops))] += 1
