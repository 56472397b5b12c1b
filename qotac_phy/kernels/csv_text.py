"""Compiled loops that round numbers to a few digits and write them as lines of CSV.

A rounded number is held in fixed point, as the pair of integers (digits, decimals). It stands for
digits / 10^decimals, so (1234, 2) is written as 12.34 and (7, 0) as 7.

Text is handled eight characters at a time, in a 64-bit "word" whose lowest byte is the first
character. A word may write past the end of its field, and the next field then overwrites the rest.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from ..dsp import Integer, Real
from .jit import helper, kernel

# The longest fixed-point field has a sign, 19 digits, a point and a comma.
_LONGEST_FIELD = 22
_COMMA, _NEWLINE, _MINUS, _POINT, _ZERO = b",\n-.0"
_ONES = np.uint64(0x0101010101010101)  # A word with 1 in every byte.
_ZEROS, _COMMAS, _TOP_BITS = (_ONES * np.uint64(byte) for byte in (_ZERO, _COMMA, 0x80))
# Entry n has the four decimal digits of n in its four bytes, as numbers from 0 to 9.
_FOUR_DIGITS = (np.arange(10**4)[:, None] // [1000, 100, 10, 1] % 10).astype("u1").view("<u4")[:, 0]
# A double holds 15 decimal digits exactly, and some CSV readers ignore any further decimals.
_MOST_DIGITS = 15
_POWERS = np.array([10**n for n in range(20)], np.uint64)
_TENS = np.array([float(f"1e{n}") for n in range(-20, 21)])
_ONE = 20  # The place of 10⁰ in _TENS.


@helper
def _is_finite(x: float) -> bool:
    """Look at the bits, because the kernels are compiled to assume finite numbers."""
    return (np.float64(x).view(np.int64) >> 52) & 0x7FF != 0x7FF


@helper
def _decimals_for_four_digits(size: float) -> int:
    """Return 3 − floor(log10(size)), for a size between 10⁻¹² and 10¹⁴."""
    # The binary exponent times log10(2), which is 1233 / 4096, is right or too small by one.
    power = ((np.float64(size).view(np.int64) >> 52) - 1023) * 1233 >> 12
    return 3 - power - (size >= _TENS[_ONE + power + 1])


@kernel
def round_errors(errors: Real, digits: Integer, decimals: Integer) -> bool:
    """Round standard errors to four significant digits.

    Return False if one of them is not finite, or is too small or too large for fixed point.
    """
    for row in range(len(errors)):
        error = errors[row]
        if not _is_finite(error):
            return False
        if error == 0:
            digits[row], decimals[row] = 0, 1
        elif 1e-5 <= error < 1e3:
            decimals[row] = places = _decimals_for_four_digits(error)
            digits[row] = np.rint(error * _TENS[_ONE + places])
        else:
            return False
    return True


@kernel
def round_ends(ends: Real, others: Real, sign: int, digits: Integer, decimals: Integer) -> bool:
    """Round one end of each interval outwards: down if `sign` is −1, and up if it is +1.

    `others` holds the opposite ends. An end keeps four significant digits of its own, and at least
    the decimals that show four digits of the width. Return False if that takes too many digits.
    """
    for row in range(len(ends)):
        if not (_is_finite(ends[row]) and _is_finite(others[row])):
            return False
        end = sign * ends[row]
        size = min(abs(end), abs(ends[row] - others[row])) if end else 1.0
        if not (size >= 1e-12 and abs(end) < 1e13):
            return False
        places = max(_decimals_for_four_digits(size), 1)
        scale = _TENS[_ONE + places]
        rounded = np.ceil(end * scale)
        if abs(rounded) >= _TENS[_ONE + _MOST_DIGITS]:
            return False
        if rounded == end * scale and rounded / scale < end:  # The product itself was rounded down.
            rounded += 1
        digits[row], decimals[row] = sign * rounded, places
    return True


@helper
def _write_short(out: Integer, at: int, digits: int, decimals: int) -> int:
    """Write a number of up to eight digits without a branch, and return the position after it."""
    upper, lower = np.uint64(digits) // np.uint64(10**4), np.uint64(digits) % np.uint64(10**4)
    word = np.uint64(_FOUR_DIGITS[upper]) | np.uint64(_FOUR_DIGITS[lower]) << np.uint64(32)
    # Zeros at the start are dropped up to the units, and zeros at the end down to one decimal.
    skipped: int = min(trailing_zeros(np.int64(word)) >> 3, 7 - decimals)
    shown: int = max(decimals - (leading_zeros(np.int64(word)) >> 3), 1)
    word |= _ZEROS
    out[np.uint64(at)] = word >> np.uint64(8 * skipped)
    at += 8 - decimals - skipped
    fraction = word >> np.uint64(56 - 8 * decimals) >> np.uint64(8)
    out[np.uint64(at)] = np.uint64(_POINT) | fraction << np.uint64(8)
    return at + (1 + shown if decimals else 0)


@helper
def _write_long(out: Integer, at: int, digits: int, decimals: int) -> int:
    """Write a number of any length, one digit after another, and return the position after it."""
    while decimals > 1 and digits % 10 == 0:
        digits, decimals = digits // 10, decimals - 1
    count = decimals + 1
    while np.uint64(digits) >= _POWERS[count]:
        count += 1
    for place in range(count - 1, -1, -1):
        out[at] = _ZERO + np.int64(np.uint64(digits) // _POWERS[place]) % 10
        at += 1
        if place == decimals > 0:
            out[at] = _POINT
            at += 1
    return at


@kernel
def _write_lines(
    digits: Integer, decimals: Integer, text: Integer, starts: Integer, out: Integer
) -> int:
    """Write the lines and return their length. `text` and `out` have a word at every byte."""
    at = 0
    for row in range(digits.shape[1]):
        for column in range(len(starts)):
            source = starts[column]
            if source >= 0:
                length = 8
                while length == 8:
                    word = out[np.uint64(at)] = text[np.uint64(source)]
                    # A comma becomes a zero byte, and the first zero byte keeps its top bit here.
                    word ^= _COMMAS
                    length = trailing_zeros(np.int64((word - _ONES) & ~word & _TOP_BITS)) >> 3
                    at, source = at + length, source + length
                starts[column] = source + 1
            else:
                number, places = digits[column, row], decimals[column, row]
                out[np.uint64(at)] = _MINUS
                at += number < 0
                if abs(number) < 10 and places == 0:
                    out[np.uint64(at)] = _ZERO + abs(number)
                    at += 1
                elif abs(number) < 10**8 and places < 8:
                    at = _write_short(out, at, abs(number), places)
                else:
                    at = _write_long(out, at, abs(number), places)
            out[np.uint64(at)] = _COMMA
            at += 1
        out[np.uint64(at - 1)] = _NEWLINE
    return at


def _words(buffer: Any) -> Integer:
    """View bytes as overlapping words, so that entry i holds the bytes i to i + 7."""
    return np.ndarray(len(buffer) - 7, "<u8", buffer, strides=(1,))


def lines_of(digits: Integer, decimals: Integer, texts: Mapping[int, bytes]) -> memoryview:
    """Return a table as lines of CSV.

    `digits` and `decimals` are `[column, row]` and hold fixed-point numbers. The columns in
    `texts` are taken from there instead: they are already formatted, with a comma after each field.
    """
    starts, length = np.full(len(digits), -1), 0
    for column, fields in texts.items():
        starts[column], length = length, length + len(fields)
    text = b"".join([*texts.values(), bytes(16)])
    out = np.empty(len(text) + digits.size * _LONGEST_FIELD, np.uint8)
    return out.data[: _write_lines(digits, decimals, _words(text), starts, _words(out))]
