"""Recordings without SigMF metadata: raw samples, `.npy` and IQ WAV."""

import re
import struct
from dataclasses import replace
from pathlib import Path

from ..errors import InputError, require
from ..profile import MAX_ANTENNAS
from ..settings import require_within
from .arrays import map_npy
from .tracks import SampleType, Segment, Track

RAW_FORMATS = {
    **dict.fromkeys(("cf32", "cfile", "fc32"), "cf32_le"),
    **dict.fromkeys(("cs16", "sc16", "ci16"), "ci16_le"),
    **dict.fromkeys(("cs8", "sc8", "ci8"), "ci8"),
    "cu8": "cu8",
    "cf64": "cf64_le",
}
_GQRX_NAME = re.compile(r"gqrx_\d+_\d+_(\d+)_(\d+)_fc")
_RATE_IN_NAME = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?)([km]?)sps")
_CHANNELS_IN_NAME = re.compile(r"(?<![a-z\d.])(\d+)ch(?![a-z\d])")
_WAV_TYPES = {
    (1, 8): "cu8",
    (1, 16): "ci16_le",
    (1, 24): "ci24_le",
    (1, 32): "ci32_le",
    (3, 32): "cf32_le",
    (3, 64): "cf64_le",
}
_WAV_EXTENSIBLE = 0xFFFE
_MAX_WAV_CHUNKS = 100


def _track(
    path: Path, datatype: str, channels: int, offset: int, size: int, frequency: float | None = None
) -> Track:
    require_within("the number of channels", channels, 1, MAX_ANTENNAS)
    sample_type = SampleType.parse(datatype)
    count, rest = divmod(size, channels * sample_type.size)
    return Track(
        name=str(path),
        open=lambda: path.open("rb"),
        paths=(path,),
        sample_type=sample_type,
        channels=channels,
        segments=(Segment(offset, count, 0, frequency),),
        cut=bool(rest),
    )


def raw_track(path: Path, datatype: str | None, channels: int | None) -> Track:
    """Interleaved samples. The name may tell the type, the rate (`2Msps`) and channels (`2ch`)."""
    name, size = path.stem.lower(), path.stat().st_size
    rate = frequency = None
    if gqrx := _GQRX_NAME.fullmatch(name):
        datatype, frequency, rate = datatype or "cf32", float(gqrx[1]), float(gqrx[2])
    elif told := _RATE_IN_NAME.search(name):
        rate = float(told[1]) * {"": 1, "k": 1e3, "m": 1e6}[told[2]]
    if channels is None:
        channels = int(told[1]) if (told := _CHANNELS_IN_NAME.search(name)) else 1
    if datatype is None:
        datatype = path.suffix[1:].lower()
        require(
            datatype in RAW_FORMATS,
            "its name does not tell the sample type; give --format cf32, cs16, cs8 or cu8",
        )
    datatype = RAW_FORMATS.get(datatype.lower(), datatype.lower())
    return replace(_track(path, datatype, channels, 0, size, frequency), sample_rate=rate)


def npy_tracks(path: Path) -> list[Track]:
    """Complex samples, or real ones with I and Q on the last axis. The longer axis is time."""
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
    if slow >= fast:
        return [_track(path, datatype, fast, offset, array.nbytes)]
    require_within("the number of channels", slow, 1, MAX_ANTENNAS)
    size = array.nbytes // slow
    return [_track(path, datatype, 1, offset + row * size, size) for row in range(slow)]


def wav_track(path: Path) -> Track:
    """I and Q in each pair of channels. A recorder that was killed leaves the length wrong."""
    size, layout = path.stat().st_size, b""
    with path.open("rb") as stream:
        head = stream.read(12)
        require(head[:4] in (b"RIFF", b"RF64") and head[8:] == b"WAVE", "not a WAV file")
        for _ in range(_MAX_WAV_CHUNKS):
            chunk = stream.read(8)
            require(len(chunk) == 8, "holds no samples")
            name, length = struct.unpack("<4sI", chunk)
            offset = stream.tell()
            if name == b"data":
                break
            layout = stream.read(min(length, 40)) if name == b"fmt " else layout
            stream.seek(offset + length + length % 2)
        else:
            raise InputError("holds no samples")
    require(len(layout) >= 16, "has no format chunk")
    coding, rails, rate, _, _, bits = struct.unpack_from("<HHIIHH", layout)
    coding = int.from_bytes(layout[24:26], "little") if coding == _WAV_EXTENSIBLE else coding
    require((coding, bits) in _WAV_TYPES, f"WAV coding {coding} with {bits} bits is not IQ data")
    require(rails % 2 == 0, f"has {rails} channel(s), but I and Q need two for each antenna")
    length = size - offset if length in (0, 2**32 - 1) else length
    track = _track(path, _WAV_TYPES[coding, bits], rails // 2, offset, min(length, size - offset))
    return replace(track, sample_rate=float(rate), cut=track.cut or length > size - offset)
