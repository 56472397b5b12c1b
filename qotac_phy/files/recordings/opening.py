"""Open a recording: detect each file's format, check that the files agree, log any assumption."""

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
from .arrange import arrange_by_offsets, concatenate, skip_samples
from .capture import Capture, Pipe, options_of, tracks_of
from .capture_options import CaptureOptions
from .plain_tracks import RAW_FORMATS, mat_track, npy_tracks, raw_tracks
from .sdriq import has_sdriq_header, sdriq_track
from .sigmf_tracks import DATA, sigmf_tracks
from .tracks import Track, common_ranges, plain_track
from .wav import wav_track

log = logging.getLogger(__name__)

MAX_PARTS = 10_000
_SDRIQ = "an SDRangel recording"
_BY_SUFFIX = {".npy": kinds.NPY, ".wav": kinds.WAV, ".mat": kinds.MAT}


def _datatype(options: CaptureOptions) -> str | None:
    """Return the SigMF name of the sample type that `--format` gives, if it is given."""
    return options.format and RAW_FORMATS.get(options.format.lower(), options.format.lower())


def _kind(head: bytes, options: CaptureOptions) -> str | None:
    """Return the file's format from its first bytes, or None for raw samples.

    A file with `--header` is always raw, because its header may look like any format.
    """
    kind = None if options.header else kinds.kind_of(head)
    advice = "; unpack it first" * ("archive" in (kind or ""))
    require(kind in (None, *_BY_SUFFIX.values()), f"is {kind}, not a recording{advice}")
    return kind


def _file_tracks(path: Path, options: CaptureOptions) -> list[Track]:
    """Return the tracks of one file on disk."""
    datatype, kind = _datatype(options), None
    bare_data = datatype is not None and path.suffix.lower() == DATA
    tracks = None if bare_data else sigmf_tracks(path, options.check_hash)
    if tracks is None:
        require(not path.is_dir(), "is a folder")
        require(path.stat().st_size, "is empty")
        with path.open("rb") as stream:
            head = stream.read(kinds.HEAD_BYTES)
        kind = _kind(head, options)
        is_sdriq = path.suffix.lower() == ".sdriq" or has_sdriq_header(head)
        if is_sdriq and not (kind or datatype or options.header):
            kind = _SDRIQ
        if not options.header:
            kind = kind or _BY_SUFFIX.get(path.suffix.lower())
        if kind is None:
            return raw_tracks(path, datatype, options.channels, options.header, options.planar)
        if kind == _SDRIQ:
            tracks = [sdriq_track(path)]
        elif kind == kinds.NPY:
            tracks = npy_tracks(path)
        else:
            tracks = [
                wav_track(path, datatype)
                if kind == kinds.WAV
                else mat_track(path, options.variable)
            ]
    require(
        datatype is None or kind == kinds.WAV,
        "states its own sample type; --format is for raw files",
    )
    require(not (options.header or options.planar), "--header and --planar are for raw files")
    found = sum(track.channels for track in tracks)
    require(options.channels in (None, found), f"states {found} channel(s), not {options.channels}")
    return tracks


def _is_pipe(path: Path) -> bool:
    return str(path) == STDIN or path.is_fifo()


@lru_cache(maxsize=MAX_ANTENNAS)
def _copy_of_stream(stream: Any) -> Scratch:
    """Copy a pipe to a temporary file. The copy is cached, since a pipe can be read only once."""
    copy = Scratch()
    with copy.path.open("wb") as file:
        shutil.copyfileobj(stream, file)
    return copy


@lru_cache(maxsize=MAX_ANTENNAS)
def _named_pipe(path: Path, inode: int) -> Any:
    """Open a named pipe only once. The inode tells a new pipe from an old one of that name."""
    return path.open("rb")


def _stream(path: Path) -> Any:
    stream = sys.stdin.buffer if str(path) == STDIN else _named_pipe(path, path.stat().st_ino)
    return stream if hasattr(stream, "peek") else io.BufferedReader(stream)


def _tracks(path: Path, options: CaptureOptions) -> list[Track]:
    """Return the tracks of one file or pipe."""
    require("\0" not in str(path), "is not a file name")
    if not _is_pipe(path):
        return _file_tracks(path, options)
    return [
        replace(t, name=shown(path))
        for t in _file_tracks(_copy_of_stream(_stream(path)).path, options)
    ]


def _check_integrity(track: Track, check_hash: bool) -> None:
    """Warn if the file is truncated. Otherwise check its SHA-512 hash, if it has one."""
    if track.truncated:
        log.warning(
            "%s: is cut short in the middle of a sample or segment; the complete samples are read",
            track.name,
        )
    elif check_hash:
        with reading(track.name):
            require(
                track.hash_matches(),
                "does not match its core:sha512 hash, so it was changed or truncated; "
                "--skip-hash reads it anyway",
            )


def _common_value(
    what: str, given: float | None, stated: set[float | None], least: int
) -> float | None:
    """Return the user's value if there is one, or else the value that all the files state."""
    values = sorted(
        value for value in ({given} if given is not None else stated) if value is not None
    )
    require(len(values) < 2, f"the antennas' files disagree on {what}: {values!s:.80}")
    if values and (given is not None or least):
        require_within(what, values[0], least, 1e12)
    return values[0] if values else None


def _in_counting_order(paths: Sequence[Path]) -> bool:
    """Return True if the numbers in the file names increase, as in part1, part2, part10."""
    keys = [[int(x) for x in re.findall(r"\d{1,18}", path.name)] for path in paths]
    return keys == sorted(keys)


def _arrange(tracks: list[Track], options: CaptureOptions) -> tuple[list[Track], str | None]:
    """Combine the tracks as antennas or as parts, and return them with a note for the user."""
    files = len(options.paths)
    if options.parts:
        require(len(tracks) == files, "--parts needs each file's antennas to be interleaved")
        odd = not _in_counting_order(options.paths)
        tracks, note = (
            [concatenate(tracks)],
            "they are read in the order given, which is not the order of their numbers"
            if odd
            else None,
        )
    else:
        tracks, note = arrange_by_offsets(tracks)
        if files > 1 and note is None:
            note = "they are read as antennas. If they are parts of one recording, give --parts"
    return skip_samples(tracks, options.skip) if options.skip else tracks, note


def _report_assumptions(capture: Capture, tracks: list[Track], note: str | None) -> None:
    """Check the files, and log everything that was assumed or taken from a file's name."""
    options = options_of(capture)
    for track in {track.name: track for track in tracks}.values():
        _check_integrity(track, options.check_hash)
        for warning in track.warnings:
            log.warning("%s: %s", track.name, warning)
    if note:
        log.info("%s and %d more: %s", capture.name, len(tracks) - 1, note)
    if "sample_rate" in tracks[0].from_name and options.sample_rate is None:
        log.info(
            "%s: by its name, the rate is %g MS/s", capture.name, (capture.sample_rate or 0) / 1e6
        )
    if "frequency" in tracks[0].from_name and options.center_frequency is None:
        log.info(
            "%s: by its name, it is tuned to %.9g MHz",
            capture.name,
            (capture.center_frequency or 0) / 1e6,
        )
    counts = {sum(segment.count for segment in track.segments) for track in tracks_of(capture)}
    if counts != {capture.length} and not options.skip:
        log.warning(
            "%s: the antennas' files differ in length, so only their common part is read",
            capture.name,
        )


def open_with_options(options: CaptureOptions, quiet: bool = False) -> Capture:
    """Open and check a recording. A pipe is first copied to a temporary file.

    `quiet` leaves out the log messages and the hash check, for files that were opened before.
    """
    name, stored = shown(options.paths[0]), []
    for path in options.paths:
        with reading(shown(path)):
            stored += _tracks(path, options)
    with reading(name):
        rate = _common_value(
            "the sample rate", options.sample_rate, {t.sample_rate for t in stored}, 1
        )
        tracks, note = _arrange(stored, options)
        tunings = {track.segments[0].frequency for track in tracks}
        _common_value("the frequency", options.center_frequency, tunings, 0)
        antennas = sum(track.antennas for track in tracks)
        require_within("the number of antennas", antennas, 1, MAX_ANTENNAS)
        length = sum(stop - start for start, stop, _ in common_ranges(tracks))
        require(length, "does not contain one complete sample")
    capture = Capture(name, antennas, length, rate, tracks, options)
    if not quiet:
        _report_assumptions(capture, stored, note)
    return capture


def _open_pipe(options: CaptureOptions) -> Pipe | None:
    """Open a pipe of raw interleaved samples, which can be decoded as they arrive.

    Return None for any other input.
    """
    (path, *others), datatype = options.paths, _datatype(options)
    if others or not _is_pipe(path) or not datatype or options.planar or options.skip:
        return None
    with reading(shown(path)):
        stream = _stream(path)
        if _kind(stream.peek(kinds.HEAD_BYTES)[: kinds.HEAD_BYTES], options):
            return None
        rate = _common_value("the sample rate", options.sample_rate, set(), 1)
        require(options.header >= 0, "--header cannot be negative")
        track = plain_track(
            path, datatype, 1 if options.channels is None else options.channels, 0, 0
        )
    track = replace(track, open=lambda: nullcontext(stream), paths=())
    return Pipe(shown(path), track.channels, 0, rate, [track], options)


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
    """Open a recording of IQ samples, without reading the samples into memory.

    The recording may be SigMF, raw samples, `.npy`, `.mat`, IQ WAV or SDRangel's `.sdriq`.

    Parameters:
        paths: A file, several files, or "-" for standard input. Several files are read as
            antennas, unless `parts` is True.
        format: The sample type of a raw file: "cf32", "cs16", "cs8", "cu8" or a SigMF type.
        sample_rate: The sample rate in Hz. It overrides the rate that the file states.
        channels: The number of antennas in a raw file.
        center_frequency: The centre frequency in Hz. It overrides the one that the file states.
        check_hash: Whether to refuse a SigMF file that does not match its SHA-512 hash.
        header: The number of bytes before the first sample of a raw file.
        planar: True if a raw file stores its antennas one after another, not interleaved.
        parts: True if the files are consecutive parts of one recording.
        skip: For each antenna, the number of samples to drop at the start.
        variable: The name of the variable that holds the samples in a `.mat` file.

    Returns:
        A `Capture`, which `replay`, `inspect` and `convert` accept.

    Raises:
        InputError: If a file cannot be read, or the files do not agree.

    Example:
        A raw file does not describe its samples, so the call must do that.

        >>> import tempfile
        >>> import numpy as np
        >>> from qotac_phy import open_capture
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.ones((1000, 2), np.complex64).tofile(f"{folder}/raw.bin")
        ...     capture = open_capture(f"{folder}/raw.bin", format="cf32", channels=2)
        >>> capture.antennas, capture.length
        (2, 1000)
    """
    names = [Path(path) for path in ([paths] if isinstance(paths, str | PathLike) else paths)]
    require_within("the number of files", len(names), 1, MAX_PARTS if parts else MAX_ANTENNAS)
    options = CaptureOptions(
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
    return _open_pipe(options) or open_with_options(options)
