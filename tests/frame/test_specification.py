"""Take a burst apart with nothing but docs/frame.md, and compare."""

import binascii
import hashlib

import numpy as np

from qotac_phy import Stream, Transmitter
from tests.support import profile

CARRIERS = np.r_[-48:0, 1:49]
LINK = profile(f=Stream("mean", (-1, 1)), g=Stream("sum", (0, 2)))
CANONICAL = (
    '{"f":{"function":"mean","range":[-1.0,1.0]},"g":{"function":"sum","range":[0.0,2.0]},'
    '"link":{"devices":2,"prefix":16,"values_per_burst":960}}'
)
FINGERPRINT = hashlib.sha256(CANONICAL.encode()).hexdigest()[:16]
F, G = np.random.default_rng(0).uniform([[-1], [0]], [[1], [2]], (2, 960))
BURST = Transmitter(LINK, 1).burst(F, G, number=7)


def bits(label, count):
    return np.unpackbits(
        np.frombuffer(hashlib.shake_128(f"qotac {label}".encode()).digest(count), np.uint8)
    )[:count].astype(int)


def cells(start):
    return np.fft.fft(BURST[start : start + 128])[CARRIERS] / 128 / np.sqrt(10**-1.3 / 96)


BODY = np.array([cells(448 + 144 * s + 16) for s in range(16)])


def test_preamble_and_signature():
    segments = BURST[:288].reshape(9, 32)
    np.testing.assert_allclose(segments, np.outer([1, 1, 1, -1, -1, 1, -1, 1, 1], segments[0]))
    lit = np.abs(np.fft.fft(segments[0])[np.r_[-12:0, 1:13]]) > 0.1
    assert "".join(str(int(x)) for x in lit) == "011000100111010110010110"
    second_is_lit = np.abs(cells(320))[1::2] > 0.5
    assert (
        second_is_lit.tolist() == [0, 0, 0, 1] * 3 + bits(f"signature {FINGERPRINT}", 36).tolist()
    )


def test_pilots_lie_on_the_devices_comb():
    for symbol in (0, 7, 15):
        np.testing.assert_allclose(
            np.abs(BODY[symbol]), (CARRIERS % 4 == 1) * np.sqrt(4 * 10**0.8), atol=1e-4
        )


def test_header():
    mixed = (7 * 961 + 960) * 0x9E3779B1 % 2**32
    word = mixed << 16 | binascii.crc_hqx(mixed.to_bytes(4), 0xFF01)
    expected = np.array([int(bit) for bit in f"{word:048b}"]) ^ bits(f"header {FINGERPRINT}", 48)
    sent = BODY[1 + np.arange(24) % 2, np.flatnonzero(CARRIERS % 4 == 1)]
    assert (np.column_stack([sent.real, sent.imag]).ravel() < 0).tolist() == expected.tolist()


def test_values_and_checks():
    grid = BODY[np.r_[3:7, 8:15]] * (1 - 2 * bits("cover", 11 * 96).reshape(11, 96)) * np.sqrt(2)
    checks = np.arange(11)[:, None] * 96 + (12 * np.arange(8) + np.arange(11)[:, None]) % 96
    known = 1 - 2 * bits("checks 1", 2 * 88).reshape(2, 11, 8)
    np.testing.assert_allclose(grid.ravel()[checks], known[0] + 1j * known[1], atol=1e-4)
    np.testing.assert_allclose(
        np.delete(grid, checks)[:960], np.sqrt(3) * (F + 1j * (G - 1)), atol=1e-4
    )
