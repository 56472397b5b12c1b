"""Find the samples in recordings that are plain arrays: raw files, `.npy` and `.mat`."""

import math
from dataclasses import replace
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from ...errors import require
from ...profile import MAX_ANTENNAS
from ...settings import require_known, require_within
from ..arrays import map_npy
from ..matlab import Variable, variables
from ..output import Scratch
from .names import read_name
from .tracks import Track, plain_track

RAW_FORMATS = {
    **dict.fromkeys(("cf32", "cfile", "fc32", "complex"), "cf32_le"),
    # Universal Radio Hacker counts the bits of I and Q together.
    **dict.fromkeys(("cs16", "sc16", "ci16", "c16", "complex32s"), "ci16_le"),
    **dict.fromkeys(("cs8", "sc8", "ci8", "complex16s"), "ci8"),
    **dict.fromkeys(("cu8", "complex16u"), "cu8"),
    **dict.fromkeys(("cu16", "complex32u"), "cu16_le"),
    "cf64": "cf64_le",
}
_RATE_NAMES = ("fs", "samplerate", "samprate", "basebandsamplerate")
_TUNING_NAMES = ("fc", "centerfrequency", "centrefrequency", "centerfreq")
_COPIED_SAMPLES = 2**18
_COPIES: WeakValueDictionary[object, Track] = WeakValueDictionary()


def raw_tracks(
    path: Path, datatype: str | None, channels: int | None, header: int, planar: bool
) -> list[Track]:
    """Return the tracks of a raw file whose samples begin after `header` bytes.

    A sample type or a number of channels that is None is taken from the file's name.
    """
    named, size = read_name(path.stem), path.stat().st_size - header
    require(header >= 0 and size > 0, f"a header of {header} bytes leaves no samples")
    datatype = datatype or RAW_FORMATS.get("cf32" if named.floats else path.suffix[1:].lower())
    require(
        datatype, "its name does not show the sample type; give --format cf32, cs16, cs8 or cu8"
    )
    channels = named.channels if channels is None else channels
    track = plain_track(path, str(datatype), channels, header, size, named.frequency)
    from_name = tuple(name for name in ("sample_rate", "frequency") if getattr(named, name))
    track = replace(track, sample_rate=named.sample_rate, from_name=from_name)
    if not planar:
        return [track]
    (segment,) = track.segments
    starts = (header + n * segment.count * track.sample_type.size for n in range(channels))
    return [
        replace(track, channels=1, segments=(replace(segment, byte_offset=start),))
        for start in starts
    ]


def npy_tracks(path: Path) -> list[Track]:
    """Return the tracks of a `.npy` file.

    The array is complex, or real with I and Q on its last axis. The longer axis is time.
    """
    array = map_npy(path)
    dtype, shape, offset = array.dtype, array.shape, array.offset  # type: ignore[attr-defined]
    if dtype.kind == "c":
        kind, bits = "f", 4 * dtype.itemsize
    else:
        require(
            dtype.kind in "iuf" and len(shape) > 1 and shape[-1] == 2 and array.flags.c_contiguous,
            f"holds {dtype} {shape}, and the receiver needs complex samples",
        )
        kind, bits, shape = dtype.kind, 8 * dtype.itemsize, shape[:-1]
    require(len(shape) in (1, 2), f"must be [time] or [antenna, time], not {shape}")
    require(array.size, "holds no samples")
    datatype = f"c{kind}{bits}_{'be' if dtype.str[0] == '>' else 'le'}"
    slow, fast = (*shape, 1)[:2] if array.flags.c_contiguous else shape[::-1]
    unread = path.stat().st_size - offset - array.nbytes
    warnings = (f"{unread} bytes follow its array, and are not read",) * bool(unread)
    if slow >= fast:
        return [replace(plain_track(path, datatype, fast, offset, array.nbytes), warnings=warnings)]
    require_within("the number of channels", slow, 1, MAX_ANTENNAS)
    size = array.nbytes // slow
    tracks = (plain_track(path, datatype, 1, offset + row * size, size) for row in range(slow))
    return [replace(track, warnings=warnings) for track in tracks]


def _samples_in(found: dict[str, Variable], name: str | None) -> list[Variable]:
    """Return the variable that holds the complex samples, or the two variables I and Q."""
    long = [key for key, variable in found.items() if max(variable.shape) > MAX_ANTENNAS]
    i_and_q = sorted((key for key in long if key.lower() in ("i", "q")), key=str.lower)
    chosen = [name] if name else [key for key in long if found[key].is_complex]
    if not chosen and len(i_and_q) == 2 and found[i_and_q[0]].shape == found[i_and_q[1]].shape:
        return [found[key] for key in i_and_q]
    require(chosen, f"holds no complex samples; its numeric variables are {list(found)!s:.80}")
    require(len(chosen) == 1, f"holds {chosen!s:.80}; pick the samples with --variable")
    require_known(chosen[0], found, "variable")
    require(found[chosen[0]].is_complex, f"{name} is real, and the receiver needs I and Q")
    return [found[chosen[0]]]


def _scalar(found: dict[str, Variable], names: tuple[str, ...]) -> float | None:
    """Return the value of a positive scalar variable with one of these names, or None."""
    for name, variable in found.items():
        if name.lower().replace("_", "") in names and variable.size == 1:
            value = float(variable.read().real.item())
            return value if math.isfinite(value) and value > 0 else None
    return None


def mat_track(path: Path, name: str | None) -> Track:
    """Return the track of a `.mat` file. `name` selects the variable that holds the samples.

    `inspect` opens one file many times, so the copy of its samples is cached while it is in use.
    """
    state = path.stat()
    key = path, name, state.st_ino, state.st_size, state.st_mtime_ns
    if (track := _COPIES.get(key)) is None:
        track = _COPIES[key] = _copy_samples(path, name)
    return track


def _copy_samples(path: Path, name: str | None) -> Track:
    """Copy the samples to a temporary raw file. The longer axis is time.

    MATLAB compresses its arrays, so they cannot be read in place.
    """
    copy = Scratch()
    with variables(path) as found, copy.path.open("wb") as stream:
        parts = _samples_in(found, name)
        shape = parts[0].shape
        require(len(shape) == 2, f"its samples must be [time, antenna], not {shape}")
        require_within("the number of channels", min(shape), 1, MAX_ANTENNAS)
        across = shape[0] < shape[1]
        for first in range(0, max(shape), _COPIED_SAMPLES):
            index = *[slice(None)] * across, slice(first, first + _COPIED_SAMPLES)
            samples = np.sum([x.read(*index) * 1j**i for i, x in enumerate(parts)], axis=0)
            with np.errstate(over="ignore"):
                stream.write(np.ascontiguousarray(samples.T if across else samples, "<c8").data)
        rate, frequency = _scalar(found, _RATE_NAMES), _scalar(found, _TUNING_NAMES)
    track = plain_track(path, "cf32_le", min(shape), 0, 8 * math.prod(shape), frequency)
    return replace(track, open=copy.open, sample_rate=rate)
