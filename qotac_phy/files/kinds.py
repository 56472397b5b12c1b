"""Detect a file's format from its first bytes, whatever its name is."""

import codecs

from .text import encoding_of

HEAD_BYTES = 4096
WAV, NPY, MAT = "a WAV file", "a NumPy array", "a MATLAB file"
WORKBOOK, TEXT = "a spreadsheet", "text"
_SIGNATURES = {
    b"\x93NUMPY": NPY,
    b"MATLAB ": MAT,
    b"\x89HDF\r\n": "an HDF5 file",
    b"\xd0\xcf\x11\xe0": "an old Office file, such as .xls",
    b"PK\x03\x04": "a zip archive",
    b"\x1f\x8b\x08": "a gzip archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!\x1a": "a RAR archive",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff\xe0": "a picture",
    b"fLaC": "FLAC audio",
    b"OggS": "Ogg audio",
}
_WORKBOOK_PARTS = (b"xl/", b"opendocument.spreadsheet", b"docProps/")


def _is_text(head: bytes) -> bool:
    """Return True if the bytes look like lines of text.

    IQ samples with a small amplitude can look like UTF-16 without a byte order mark, or like a few
    repeated characters, so neither counts as text. The limits are empirical, and are held by
    `test_quiet_samples_on_an_offset_are_not_taken_for_text`.
    """
    encoding = encoding_of(head)
    if encoding.startswith("utf-16-"):
        return False
    text = codecs.getincrementaldecoder(encoding)("replace").decode(head)
    plain = sum(c.isascii() and (c.isprintable() or c in "\r\n\t") for c in text)
    return plain > 0.9 * len(text) and "\n" in text.replace("\r", "\n") and len(set(text)) > 5


def kind_of(head: bytes) -> str | None:
    """Return the format in words for a message, or None if the bytes may be raw samples."""
    if head[:4] in (b"RIFF", b"RF64") and head[8:12] == b"WAVE":
        return WAV
    if head.startswith(b"PK\x03\x04") and any(part in head for part in _WORKBOOK_PARTS):
        return WORKBOOK
    if head[257:262] == b"ustar":
        return "a tar archive"
    if head[:3] == b"BZh" and head[4:10] == b"1AY&SY":
        return "a bzip2 archive"
    known = next(
        (kind for signature, kind in _SIGNATURES.items() if head.startswith(signature)), None
    )
    return known or (TEXT if _is_text(head) else None)
