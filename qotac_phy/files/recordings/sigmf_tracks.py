"""Find the samples in SigMF recordings, collections and archives.

This module does not use the reader of the `sigmf` library, because that reader treats header bytes
as samples, and refuses a truncated file.
"""

import hashlib
import json
import posixpath
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec

from ...errors import InputError, require
from ...profile import MAX_ANTENNAS
from ...settings import located, require_within
from ..text import read_text
from .stores import Archive, Folder, Store
from .tracks import CaptureSegment, SampleType, Track

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
MAX_METADATA_BYTES = 16 * 2**20

T = TypeVar("T")
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
_Hertz = Annotated[float, msgspec.Meta(ge=-1e13, le=1e13)]


class _GlobalObject(msgspec.Struct, rename=lambda name: f"core:{name}"):
    """The fields that are needed from the `global` object of the metadata."""

    datatype: str
    sample_rate: _Hertz | None = None
    num_channels: int = 1
    offset: _Count = 0
    trailing_bytes: _Count = 0
    sha512: str | None = None
    dataset: str | None = None
    metadata_only: bool = False


class _CaptureSegment(msgspec.Struct, rename=lambda name: f"core:{name}"):
    """One entry in the `captures` list of the metadata."""

    sample_start: _Count = 0
    header_bytes: _Count = 0
    global_index: _Count | None = None
    frequency: _Hertz | None = None


@dataclass
class _CollectionEntry:
    """One entry in the `core:streams` list of a collection, which names a recording."""

    name: str
    hash: str | None = None


def _convert(value: object, kind: type[T], what: str) -> T:
    """Convert a JSON value to the type `kind`. An error message begins with `what`."""
    try:
        return msgspec.convert(value, kind, strict=False)
    except (msgspec.ValidationError, OverflowError) as error:
        raise InputError(f"{what}: {error!s:.120}") from None


def _file_name(store: Store, stem: str, suffix: str) -> str:
    """Return the name of the file with this suffix, which may also be written in capitals."""
    names = (stem + own for own in (suffix, suffix.upper(), suffix.replace("sigmf", "SigMF")))
    return next((name for name in names if store.size(name) is not None), stem + suffix)


def _document(store: Store, name: str) -> dict[str, Any]:
    """Read a JSON file from a folder or an archive."""
    require(store.size(name) is not None, f"{posixpath.basename(name)} is missing")
    with store.open(name) as stream:
        text = read_text(stream, MAX_METADATA_BYTES)
    try:
        return _convert(json.loads(text), dict[str, Any], "the metadata")
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"the metadata are not valid JSON: {error}") from None


def _segments(
    info: _GlobalObject, captures: list[_CaptureSegment], size: int, step: int
) -> tuple[list[CaptureSegment], bool]:
    """Return the segments of a data file, and whether the file is truncated.

    `size` is the file's size in bytes, and `step` is the size of one sample of all channels.
    """
    starts = [capture.sample_start for capture in captures]
    require(starts == sorted(starts), "the captures are not in the order of core:sample_start")
    starts = [start - (info.offset if starts[0] >= info.offset else 0) for start in starts]
    if starts[0]:
        captures, starts = (
            [_CaptureSegment(frequency=captures[0].frequency), *captures],
            [0, *starts],
        )
    end = size - info.trailing_bytes
    segments: list[CaptureSegment] = []
    headers, shift, first_shift = 0, 0, None
    for capture, start, following in zip(captures, starts, [*starts[1:], None], strict=True):
        headers += capture.header_bytes
        offset = headers + start * step
        if capture.global_index is not None:
            first_shift = capture.global_index - start if first_shift is None else first_shift
            lost = capture.global_index - start - first_shift
            require(lost >= shift, "core:global_index runs backwards")
            shift = lost
        count, rest = divmod(end - offset, step)
        short = following is not None and count < following - start
        count = count if following is None or short else following - start
        segments.append(CaptureSegment(offset, max(count, 0), start + shift, capture.frequency))
        if short or count < 0:
            require(
                len(segments) > 1 or count > 0, "the metadata describe more bytes than there are"
            )
            return segments, True
    return segments, bool(rest)


def _origin(info: _GlobalObject, first: _CaptureSegment) -> int:
    """Return the index of the data file's first sample in the recorder's stream."""
    if first.global_index is None:
        return info.offset
    skipped = first.sample_start - (info.offset if first.sample_start >= info.offset else 0)
    return first.global_index - skipped


def _recording(store: Store, stem: str) -> Track:
    """Return the track of one pair of metadata and data files."""
    meta, data = (_file_name(store, stem, suffix) for suffix in (META, DATA))
    document = _document(store, meta)
    info = _convert(document.get("global"), _GlobalObject, "global")
    captures = _convert(document.get("captures", []), list[_CaptureSegment], "captures") or [
        _CaptureSegment()
    ]
    require(not info.metadata_only, "has core:metadata_only set, so there are no samples")
    require_within("core:num_channels", info.num_channels, 1, MAX_ANTENNAS)
    sample_type = SampleType.parse(info.datatype)
    if info.dataset and store.size(data) is None:
        require(info.dataset == Path(info.dataset).name, "core:dataset must be a bare file name")
        data = posixpath.join(posixpath.dirname(stem), info.dataset)
    size = store.size(data)
    if not size:
        state = "missing" if size is None else "empty"
        raise InputError(f"its data file {posixpath.basename(data)!r} is {state}")
    segments, truncated = _segments(info, captures, size, info.num_channels * sample_type.size)
    return Track(
        name=str(store.path(data)),
        open=partial(store.open, data),
        paths=(store.path(meta), store.path(data)),
        sample_type=sample_type,
        channels=info.num_channels,
        segments=tuple(segments),
        sample_rate=info.sample_rate,
        truncated=truncated,
        sha512=info.sha512,
        metadata=document["global"],
        origin=_origin(info, captures[0]),
    )


def _collection(store: Store, name: str, check_hash: bool) -> list[Track]:
    """Return one track for each recording in a collection."""
    table = _convert(_document(store, name).get("collection"), dict[str, Any], "collection")
    entries = _convert(table.get("core:streams"), list[Any], "core:streams")
    require_within("the number of streams", len(entries), 1, MAX_ANTENNAS)
    tracks = []
    for entry in entries:
        pair = (
            dict(zip(("name", "hash"), entry, strict=False)) if isinstance(entry, list) else entry
        )
        stream = _convert(pair, _CollectionEntry, "core:streams")
        base = Path(stream.name).name.removesuffix(META).removesuffix(META.upper())
        stems = [posixpath.join(posixpath.dirname(name), *parts) for parts in ([base], [base] * 2)]
        found = (x for x in stems if store.size(_file_name(store, x, META)) is not None)
        stem = next(found, stems[0])
        with located(f"stream {base!r:.60}"):
            track = _recording(store, stem)
            if check_hash and stream.hash:
                with store.open(_file_name(store, stem, META)) as meta:
                    same = hashlib.sha512(meta.read()).hexdigest() == stream.hash.lower()
                require(same, "does not match the collection's hash; --skip-hash reads it anyway")
        tracks.append(replace(track, paths=(*track.paths, store.path(name))))
    return tracks


def _archive(path: Path, check_hash: bool) -> list[Track]:
    """Return one track for each recording in an archive."""
    require(path.stat().st_size, "is empty")
    archive = Archive(path)
    names = sorted(archive.sizes)
    if collections := [name for name in names if name.lower().endswith(COLLECTION)]:
        require(len(collections) == 1, "holds several collections; unpack it, and name one")
        return _collection(archive, collections[0], check_hash)
    stems = [name[: -len(META)] for name in names if name.lower().endswith(META)]
    require_within("the number of recordings in it", len(stems), 1, MAX_ANTENNAS)
    return [_recording(archive, stem) for stem in stems]


def sigmf_tracks(path: Path, check_hash: bool) -> list[Track] | None:
    """Return the tracks of a SigMF recording, or None if `path` is not SigMF.

    `path` may name the metadata, the data, a collection or an archive, with or without the suffix.
    """
    folder = Folder(path.parent)
    if not path.is_file():
        suffixes = (META, COLLECTION, *ARCHIVES, DATA)
        named = (path.parent / _file_name(folder, path.name, suffix) for suffix in suffixes)
        path = next((candidate for candidate in named if candidate.is_file()), path)
    if path.name.lower().endswith(ARCHIVES):
        return _archive(path, check_hash)
    if path.suffix.lower() == COLLECTION:
        return _collection(folder, path.name, check_hash)
    return [_recording(folder, path.stem)] if path.suffix.lower() in (META, DATA) else None
