"""One view of any recording: blocks of samples with a position."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from ..dsp import Block
from ..errors import require
from ..profile import MAX_ANTENNAS, Profile
from ..settings import require_within
from .plain_tracks import npy_tracks, raw_track, wav_track
from .profiles import checked_profile
from .sigmf_tracks import sigmf_tracks
from .text import StrPath, reading
from .tracks import Track, common_stretches

log = logging.getLogger(__name__)

PROFILE_KEY = "qotac:profile"
_BLOCK_SAMPLES = 2**19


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
    _frequency: float | None

    @property
    def center_frequency(self) -> float | None:
        """That of the first segment, if it is known."""
        return self._tracks[0].segments[0].frequency if self._frequency is None else self._frequency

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

    def _regrouped(self, channels: int) -> "Capture | None":
        """The same bytes as another number of interleaved channels, if they are one plain run."""
        (track, *others), (segment, *later) = self._tracks, self._tracks[0].segments
        if others or later or channels == self.antennas:
            return None
        length = segment.count * track.channels // channels
        track = replace(track, channels=channels, segments=(replace(segment, count=length),))
        return replace(self, antennas=channels, length=length, _tracks=[track])

    def blocks(self) -> Iterator[tuple[Block, float | None]]:
        """The samples in order, each block with the frequency that it was tuned to."""
        step = _BLOCK_SAMPLES // self.antennas
        with reading(self.name), ExitStack() as stack:
            streams = [stack.enter_context(track.open()) for track in self._tracks]
            for start, stop, segments in common_stretches(self._tracks):
                frequency = segments[0].frequency if self._frequency is None else self._frequency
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


def _tracks(
    path: Path, datatype: str | None, channels: int | None, check_hash: bool
) -> list[Track]:
    bare_data = datatype is not None and path.suffix == ".sigmf-data"
    tracks = None if bare_data else sigmf_tracks(path, check_hash)
    if tracks is None:
        require(not path.is_dir(), "is a folder")
        require(path.stat().st_size, "is empty")
        if path.suffix.lower() not in (".npy", ".wav"):
            return [raw_track(path, datatype, channels)]
        tracks = npy_tracks(path) if path.suffix.lower() == ".npy" else [wav_track(path)]
    require(datatype is None, "states its own sample type; --format is for raw files")
    found = sum(track.channels for track in tracks)
    require(channels in (None, found), f"states {found} channel(s), not {channels}")
    return tracks


def _check_whole(track: Track, check_hash: bool) -> None:
    if track.cut:
        log.warning(
            "%s: is cut short, in mid-sample or mid-segment; reading what is whole", track.name
        )
    elif check_hash:
        with reading(track.name):
            require(
                track.hash_matches(),
                "does not match its core:sha512 hash, so it was changed or cut; "
                "--skip-hash reads it anyway",
            )


def open_capture(
    paths: StrPath | Sequence[StrPath],
    *,
    format: str | None = None,
    sample_rate: float | None = None,
    channels: int | None = None,
    center_frequency: float | None = None,
    check_hash: bool = True,
) -> Capture:
    """Open SigMF, raw samples, `.npy` or IQ WAV. Several files are several antennas.

    `format` and `channels` describe a raw file. A rate or a frequency overrides the file's.
    """
    names = [Path(path) for path in ([paths] if isinstance(paths, str | PathLike) else paths)]
    require_within("the number of files", len(names), 1, MAX_ANTENNAS)
    tracks = []
    for path in names:
        with reading(path):
            require("\0" not in str(path), "is not a file name")
            tracks += _tracks(path, format, channels, check_hash)
    with reading(names[0]):
        antennas = sum(track.channels for track in tracks)
        require_within("the number of antennas", antennas, 1, MAX_ANTENNAS)
        rates = (
            {sample_rate} if sample_rate is not None else {t.sample_rate for t in tracks} - {None}
        )
        require(len(rates) < 2, f"the antennas' files disagree on the sample rate: {rates}")
        rate = rates.pop() if rates else None
        if rate is not None:
            require_within("the sample rate", rate, 1, 1e12)
        if center_frequency is None:
            tunings = {track.segments[0].frequency for track in tracks} - {None}
            require(len(tunings) < 2, f"the antennas' files disagree on the frequency: {tunings}")
        else:
            require_within("the frequency", center_frequency, 0, 1e12)
        length = sum(stop - start for start, stop, _ in common_stretches(tracks))
        require(length, "holds no whole sample")
    for track in tracks:
        _check_whole(track, check_hash)
    if any(sum(segment.count for segment in track.segments) != length for track in tracks):
        log.warning("%s: the antennas' files differ in length; reading what all hold", names[0])
    return Capture(str(names[0]), antennas, length, rate, tracks, center_frequency)
