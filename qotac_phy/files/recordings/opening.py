"""Open a recording: find what each file is, check that they agree, and say what was assumed."""

import io
import logging
import re
import shutil
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

from ...errors import require
from ...profile import MAX_ANTENNAS
from ...settings import require_within
from .. import kinds
from ..output import Scratch
from ..text import STDIN, StrPath, reading, shown
from .arrange import as_stated, joined, skipping
from .capture import Capture, Pipe
from .description import Description
from .plain_tracks import RAW_FORMATS, mat_track, npy_tracks, raw_tracks
from .sigmf_tracks import sigmf_tracks
from .tracks import Track, common_stretches, plain_track
from .wav import wav_track

log = logging.getLogger(__name__)

MAX_PARTS = 10_000
_BY_SUFFIX = {".npy": kinds.NPY, ".wav": kinds.WAV, ".mat": kinds.MAT}


def _datatype(given: Description) -> str | None:
    return given.format and RAW_FORMATS.get(given.format.lower(), given.format.lower())


def _kind(head: bytes, given: Description) -> str | None:
    """A stated header may look like anything."""
    kind = None if given.header else kinds.kind_of(head)
    advice = "; unpack it first" * ("archive" in (kind or ""))
    require(kind in (None, *_BY_SUFFIX.values()), f"is {kind}, not a recording{advice}")
    return kind


def _file_tracks(path: Path, given: Description) -> list[Track]:
    datatype, kind = _datatype(given), None
    bare_data = datatype is not None and path.suffix == ".sigmf-data"
    tracks = None if bare_data else sigmf_tracks(path, given.check_hash)
    if tracks is None:
        require(not path.is_dir(), "is a folder")
        require(path.stat().st_size, "is empty")
        with path.open("rb") as stream:
            kind = _kind(stream.read(kinds.HEAD_BYTES), given)
        if not given.header:
            kind = kind or _BY_SUFFIX.get(path.suffix.lower())
        if kind is None:
            return raw_tracks(path, datatype, given.channels, given.header, given.planar)
        if kind == kinds.NPY:
            tracks = npy_tracks(path)
        else:
            tracks = [
                wav_track(path, datatype) if kind == kinds.WAV else mat_track(path, given.variable)
            ]
    require(
        datatype is None or kind == kinds.WAV,
        "states its own sample type; --format is for raw files",
    )
    require(not (given.header or given.planar), "--header and --planar are for raw files")
    found = sum(track.channels for track in tracks)
    require(given.channels in (None, found), f"states {found} channel(s), not {given.channels}")
    return tracks


def _is_pipe(path: Path) -> bool:
    return str(path) == STDIN or path.is_fifo()


@lru_cache(maxsize=MAX_ANTENNAS)
def _stored(stream: Any) -> Scratch:
    copy = Scratch()
    with copy.path.open("wb") as file:
        shutil.copyfileobj(stream, file)
    return copy


@lru_cache(maxsize=MAX_ANTENNAS)
def _named_pipe(path: Path, inode: int) -> Any:
    return path.open("rb")


def _stream(path: Path) -> Any:
    stream = sys.stdin.buffer if str(path) == STDIN else _named_pipe(path, path.stat().st_ino)
    return stream if hasattr(stream, "peek") else io.BufferedReader(stream)


def _tracks(path: Path, given: Description) -> list[Track]:
    require("\0" not in str(path), "is not a file name")
    if not _is_pipe(path):
        return _file_tracks(path, given)
    return [replace(t, name=shown(path)) for t in _file_tracks(_stored(_stream(path)).path, given)]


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


def _agreed(what: str, given: float | None, stated: set[float | None], least: int) -> float | None:
    values = sorted(
        value for value in ({given} if given is not None else stated) if value is not None
    )
    require(len(values) < 2, f"the antennas' files disagree on {what}: {values!s:.80}")
    if values and (given is not None or least):
        require_within(what, values[0], least, 1e12)
    return values[0] if values else None


def _in_counting_order(paths: Sequence[Path]) -> bool:
    keys = [[int(x) for x in re.findall(r"\d{1,18}", path.name)] for path in paths]
    return keys == sorted(keys)


def _arranged(tracks: list[Track], given: Description) -> tuple[list[Track], str | None]:
    files = len(given.paths)
    if given.parts:
        require(len(tracks) == files, "--parts needs each file's antennas to be interleaved")
        odd = not _in_counting_order(given.paths)
        tracks, note = (
            [joined(tracks)],
            "they are read in the order given, not that of their numbers" if odd else None,
        )
    else:
        tracks, note = as_stated(tracks)
        if files > 1 and note is None:
            note = "they are taken as antennas. For one recording in parts, give --parts"
    return skipping(tracks, given.skip) if given.skip else tracks, note


def _say(capture: Capture, tracks: list[Track], note: str | None) -> None:
    given = capture._given
    for track in {track.name: track for track in tracks}.values():
        _check_whole(track, given.check_hash)
        for warning in track.warnings:
            log.warning("%s: %s", track.name, warning)
    if note:
        log.info("%s and %d more: %s", capture.name, len(tracks) - 1, note)
    if "sample_rate" in tracks[0].from_name and given.sample_rate is None:
        log.info(
            "%s: by its name, the rate is %g MS/s", capture.name, (capture.sample_rate or 0) / 1e6
        )
    if "frequency" in tracks[0].from_name and given.center_frequency is None:
        log.info(
            "%s: by its name, it is tuned to %.9g MHz",
            capture.name,
            (capture.center_frequency or 0) / 1e6,
        )
    counts = {sum(segment.count for segment in track.segments) for track in capture._tracks}
    if counts != {capture.length} and not given.skip:
        log.warning("%s: the antennas' files differ in length; reading what all hold", capture.name)


def described(given: Description, quiet: bool = False) -> Capture:
    """`quiet` is for another look at files that were opened before."""
    name, stored = shown(given.paths[0]), []
    for path in given.paths:
        with reading(shown(path)):
            stored += _tracks(path, given)
    with reading(name):
        rate = _agreed("the sample rate", given.sample_rate, {t.sample_rate for t in stored}, 1)
        tracks, note = _arranged(stored, given)
        tunings = {track.segments[0].frequency for track in tracks}
        _agreed("the frequency", given.center_frequency, tunings, 0)
        antennas = sum(track.antennas for track in tracks)
        require_within("the number of antennas", antennas, 1, MAX_ANTENNAS)
        length = sum(stop - start for start, stop, _ in common_stretches(tracks))
        require(length, "holds no whole sample")
    capture = Capture(name, antennas, length, rate, tracks, given)
    if not quiet:
        _say(capture, stored, note)
    return capture


def _piped(given: Description) -> Pipe | None:
    """Plain raw samples can be decoded as they come. Anything else is stored first."""
    (path, *others), datatype = given.paths, _datatype(given)
    if others or not _is_pipe(path) or not datatype or given.planar or given.skip:
        return None
    with reading(shown(path)):
        stream = _stream(path)
        if _kind(stream.peek(kinds.HEAD_BYTES)[: kinds.HEAD_BYTES], given):
            return None
        rate = _agreed("the sample rate", given.sample_rate, set(), 1)
        require(given.header >= 0, "a header cannot be negative")
        track = plain_track(path, datatype, 1 if given.channels is None else given.channels, 0, 0)
    track = replace(track, open=lambda: nullcontext(stream), paths=())
    return Pipe(shown(path), track.channels, 0, rate, [track], given)


def open_capture(
    paths: StrPath | Sequence[StrPath],
    *,
    format: str | None = None,
    sample_rate: float | None = None,
    channels: int | None = None,
    center_frequency: float | None = None,
    check_hash: bool = True,
    header: int = 0,
    planar: bool = False,
    parts: bool = False,
    skip: Sequence[int] = (),
    variable: str | None = None,
) -> Capture:
    """Open SigMF, raw samples, `.npy`, `.mat`, IQ WAV, or "-" for standard input.

    `format`, `channels`, `header` bytes and `planar` antennas describe a raw file. A rate or a
    frequency overrides the file's. Several files are antennas, or else `parts` in time. `skip`
    drops so many first samples of each antenna, and `variable` names a `.mat` file's samples.
    """
    names = [Path(path) for path in ([paths] if isinstance(paths, str | PathLike) else paths)]
    require_within("the number of files", len(names), 1, MAX_PARTS if parts else MAX_ANTENNAS)
    given = Description(
        paths=tuple(names),
        format=format,
        sample_rate=sample_rate,
        channels=channels,
        center_frequency=center_frequency,
        check_hash=check_hash,
        header=header,
        planar=planar,
        parts=parts,
        skip=tuple(map(int, skip)),
        variable=variable,
    )
    return _piped(given) or described(given)
