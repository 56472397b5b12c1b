"""Find the samples in an `.sdriq` file, which is SDRangel's own format.

The header has 32 bytes, in little-endian order: the sample rate (4 bytes), the centre frequency
(8), the start time (8), the bits of a sample (4), a filler (4), and a CRC-32 of all these (4).
Samples of 24 bits are stored in 32-bit integers.
"""

import struct
import zlib
from dataclasses import replace
from pathlib import Path

from ...errors import require
from .tracks import Track, plain_track

_HEADER = struct.Struct("<IQQIII")
_TYPES = {16: "ci16_le", 24: "ci32_le"}


def has_sdriq_header(head: bytes) -> bool:
    """Return True if a file's first bytes end with the checksum of an `.sdriq` header."""
    if len(head) < _HEADER.size:
        return False
    *_, bits, _, checksum = _HEADER.unpack_from(head)
    return bits in _TYPES and checksum == zlib.crc32(head[: _HEADER.size - 4])


def sdriq_track(path: Path) -> Track:
    """Return the track of an `.sdriq` file."""
    with path.open("rb") as stream:
        head = stream.read(_HEADER.size)
    rate, frequency, _, bits, _, _ = _HEADER.unpack(head.ljust(_HEADER.size, b"\0"))
    require(
        bits in _TYPES,
        "has no valid .sdriq header. To read it as raw samples, give --header 32, --rate, and "
        "--format cs16 or ci32_le",
    )
    size = max(path.stat().st_size - _HEADER.size, 0)
    track = plain_track(path, _TYPES[bits], 1, _HEADER.size, size, float(frequency) or None)
    damaged = "its header fails its checksum, so check the sample rate and the frequency"
    return replace(
        track,
        sample_type=replace(track.sample_type, used_bits=bits),
        sample_rate=float(rate) or None,
        warnings=() if has_sdriq_header(head) else (damaged,),
    )
