"""Put a recording's tracks side by side as antennas, or one after another as its parts."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import IO, Any

from ...errors import require
from .tracks import Track

_PART_BYTES = 2**56


class _PartsReader(ExitStack):
    """Reads several tracks as one stream, in which each has a stretch of its own."""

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
    """Parts that begin at the `origins`, or else each where the one before ends."""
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
    """A track for each antenna."""
    return [
        replace(track, selected=range(n, n + 1))
        for track in tracks
        for n in track.selected or range(track.channels)
    ]


def shifted(track: Track, samples: int) -> Track:
    segments = (replace(s, position=s.position + samples) for s in track.segments)
    return replace(track, segments=tuple(segments))


def skip_samples(tracks: Sequence[Track], skips: Sequence[int]) -> list[Track]:
    """Without so many first samples of each antenna."""
    single = split_antennas(tracks)
    require(len(skips) == len(single), f"--skip needs a number for each of {len(single)} antennas")
    require(all(0 <= skip < 2**56 for skip in skips), "--skip takes numbers of samples, from 0")
    return [shifted(track, -skip) for track, skip in zip(single, skips, strict=True)]


def arrange_by_offsets(tracks: list[Track]) -> tuple[list[Track], str | None]:
    """By SigMF's offsets, with what that did in words."""
    if any(t.origin is None for t in tracks) or len({t.origin for t in tracks}) < 2:
        return tracks, None
    ordered = sorted(tracks, key=lambda track: track.origin or 0)
    origins = [track.origin or 0 for track in ordered]
    if all(a + t.end <= b for t, (a, b) in zip(ordered, itertools.pairwise(origins), strict=False)):
        return [concatenate(ordered, origins)], "their offsets make them parts of one recording"
    lined_up = [shifted(track, (track.origin or 0) - origins[-1]) for track in tracks]
    return lined_up, "they are lined up as antennas by their offsets"
