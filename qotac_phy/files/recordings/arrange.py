"""Combine tracks, either as simultaneous antennas or as consecutive parts of one recording."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import IO, Any

from ...errors import require
from .tracks import Track

# This is larger than any file, so the byte offsets of two parts never overlap.
_PART_BYTES = 2**56


class _PartsReader(ExitStack):
    """A file-like object that reads from several tracks, and keeps only one of them open.

    Part i is found at the byte offsets from i * `_PART_BYTES` on.
    """

    def __init__(self, tracks: Sequence[Track]) -> None:
        super().__init__()
        self._tracks, self._part = tracks, -1
        self._stream: IO[bytes]

    def seek(self, offset: int) -> None:
        part, offset = divmod(offset, _PART_BYTES)
        if part != self._part:
            self.close()
            self._part, self._stream = part, self.enter_context(self._tracks[part].open())
        self._stream.seek(offset)

    def read(self, size: int) -> bytes:
        return self._stream.read(size)


def concatenate(tracks: Sequence[Track], origins: Sequence[int] | None = None) -> Track:
    """Join consecutive parts of a recording into one track.

    `origins` holds the position of each part's first sample. Without it, each part begins where the
    previous one ends.
    """
    kinds = {(track.sample_type, track.channels) for track in tracks}
    require(len(kinds) == 1, "its parts differ in their sample type or channels")
    origins = origins or list(itertools.accumulate((t.end for t in tracks[:-1]), initial=0))

    @contextmanager
    def open_parts() -> Iterator[Any]:
        with _PartsReader(tracks) as parts:
            yield parts

    segments = (
        replace(
            segment,
            byte_offset=part * _PART_BYTES + segment.byte_offset,
            position=origin - origins[0] + segment.position,
        )
        for part, (track, origin) in enumerate(zip(tracks, origins, strict=True))
        for segment in track.segments
    )
    paths = tuple(path for track in tracks for path in track.paths)
    return replace(tracks[0], open=open_parts, paths=paths, segments=tuple(segments))


def split_antennas(tracks: Sequence[Track]) -> list[Track]:
    """Return one track for each antenna."""
    return [
        replace(track, selected=range(n, n + 1))
        for track in tracks
        for n in track.selected or range(track.channels)
    ]


def shifted(track: Track, samples: int) -> Track:
    """Return the track with `samples` added to the position of every sample."""
    segments = (replace(s, position=s.position + samples) for s in track.segments)
    return replace(track, segments=tuple(segments))


def skip_samples(tracks: Sequence[Track], skips: Sequence[int]) -> list[Track]:
    """Drop the first `skips[n]` samples of antenna n, and return one track for each antenna."""
    single = split_antennas(tracks)
    require(len(skips) == len(single), f"--skip needs a number for each of {len(single)} antennas")
    require(
        all(0 <= skip < 2**56 for skip in skips),
        "--skip takes numbers of samples, which cannot be negative",
    )
    return [shifted(track, -skip) for track, skip in zip(single, skips, strict=True)]


def arrange_by_offsets(tracks: list[Track]) -> tuple[list[Track], str | None]:
    """Arrange the tracks by the sample offsets in their SigMF metadata.

    Tracks that do not overlap in time are parts of one recording. Tracks that overlap are antennas,
    and are aligned. Return the tracks, and a note for the user if anything was changed.
    """
    if any(t.origin is None for t in tracks) or len({t.origin for t in tracks}) < 2:
        return tracks, None
    ordered = sorted(tracks, key=lambda track: track.origin or 0)
    origins = [track.origin or 0 for track in ordered]
    if all(a + t.end <= b for t, (a, b) in zip(ordered, itertools.pairwise(origins), strict=False)):
        return [
            concatenate(ordered, origins)
        ], "their SigMF offsets show that they are consecutive parts of one recording"
    lined_up = [shifted(track, (track.origin or 0) - origins[-1]) for track in tracks]
    return lined_up, "they are read as antennas, and aligned by their SigMF offsets"
