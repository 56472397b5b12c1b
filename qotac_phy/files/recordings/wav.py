"""Find the samples in an IQ WAV file, where each pair of channels is I and Q of one antenna."""

import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import IO

from ...errors import require
from .names import read_name
from .tracks import Track, plain_track

_TYPES = {
    (1, 8): "cu8",
    (1, 16): "ci16_le",
    (1, 24): "ci24_le",
    (1, 32): "ci32_le",
    (3, 32): "cf32_le",
    (3, 64): "cf64_le",
}
_EXTENSIBLE = 0xFFFE
_MAX_CHUNKS, _MAX_CHUNK_BYTES = 100, 2**16


def _chunks(stream: IO[bytes], start: int) -> tuple[dict[bytes, bytes], int, int | None]:
    """Read the RIFF chunks from the byte `start` on, and stop at the `data` chunk.

    Return the chunks by name, the offset at which reading stopped, and the stated length of the
    `data` chunk, which is None if there is no such chunk.
    """
    found: dict[bytes, bytes] = {}
    for _ in range(_MAX_CHUNKS):
        stream.seek(start)
        head = stream.read(8)
        if len(head) < 8 or not re.fullmatch(rb"[ -~]{4}", head[:4]):
            break
        length = int.from_bytes(head[4:], "little")
        if head[:4] == b"data":
            return found, start + 8, length
        found[head[:4]] = stream.read(min(length, _MAX_CHUNK_BYTES))
        start += 8 + length + length % 2
    return found, start, None


def _tuning(auxi: bytes) -> float | None:
    """Return the centre frequency in Hz from an `auxi` chunk, or None.

    SDR Console writes XML there. Other programs write two times of 16 bytes each, and then the
    frequency as a 32-bit integer.
    """
    text = auxi.replace(b"\0", b"")
    if b"<?xml" in text[:10] or b"<SDR" in text:
        stated = re.search(rb'RadioCenterFreq="(\d{1,13})"', text)
        return float(stated[1]) or None if stated else None
    return float(int.from_bytes(auxi[32:36], "little")) or None


def wav_track(path: Path, datatype: str | None) -> Track:
    """Return the track of a WAV file. `datatype` overrides the sample type in its header.

    The length in the header is wrong if the recorder was killed, or wrote more than 4 GiB. In that
    case all the bytes up to the end of the file are read as samples.
    """
    size, warnings = path.stat().st_size, []
    with path.open("rb") as stream:
        head = stream.read(12)
        require(head[:4] in (b"RIFF", b"RF64") and head[8:] == b"WAVE", "not a WAV file")
        chunks, offset, length = _chunks(stream, 12)
        require(length is not None, "holds no samples")
        if length == 2**32 - 1:
            length = int.from_bytes(chunks.get(b"ds64", b"")[8:16], "little")
        length = length or size - offset
        if offset + length < size:
            later, end, _ = _chunks(stream, offset + length + length % 2)
            if size <= end <= size + 1:
                chunks |= later
            else:
                warnings.append(
                    f"holds {size - offset} bytes of samples and states {length}; reading all"
                )
                length = size - offset
    layout = chunks.get(b"fmt ", b"")
    require(len(layout) >= 16, "has no format chunk")
    coding, wav_channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", layout)
    coding = int.from_bytes(layout[24:26], "little") if coding == _EXTENSIBLE else coding
    require(
        datatype or (coding, bits) in _TYPES, f"WAV coding {coding} with {bits} bits is not IQ data"
    )
    require(
        wav_channels % 2 == 0,
        f"has {wav_channels} channel(s), but I and Q need two for each antenna",
    )
    stated, named = _tuning(chunks.get(b"auxi", b"")), read_name(path.stem).frequency
    # The frequency in the chunk has 32 bits, so it overflows above 4.29 GHz.
    from_name = named is not None and (stated is None or named >= 2**32)
    track = plain_track(
        path,
        datatype or _TYPES[coding, bits],
        wav_channels // 2,
        offset,
        min(length, size - offset),
        named if from_name else stated,
    )
    return replace(
        track,
        sample_rate=float(rate),
        truncated=track.truncated or length > size - offset,
        from_name=("frequency",) * from_name,
        warnings=tuple(warnings),
    )
