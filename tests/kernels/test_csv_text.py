"""The compiled CSV writer, against Python's own formatting and parsing."""

import numpy as np
import pytest

from qotac_phy.files.csv_rows import csv_lines


def fields(**columns):
    """The text of each column."""
    text = bytes(csv_lines(columns)).decode()
    assert text.endswith("\n")
    return list(zip(*(line.split(",") for line in text.splitlines()), strict=True))


def test_results_counters_and_times_are_written_in_full():
    rng = np.random.default_rng(0)
    index = np.array(
        [0, -1, *(sign * 10**n + d for n in range(19) for d in (-1, 0) for sign in (1, -1))]
    )
    f = rng.standard_normal(len(index)) * 10.0 ** rng.integers(-300, 300, len(index))
    time = np.array(["2026-03-01T12:00:00.123456Z"[: n % 28] for n in range(len(index))])
    written = fields(index=index, f=f, time=time)
    assert list(written[0]) == [str(n) for n in index]
    assert [float(x) for x in written[1]] == f.tolist()
    assert list(written[2]) == time.tolist()


@pytest.mark.parametrize("exponent", [-150, -9, *range(-5, 5), 20])
def test_standard_errors_have_four_digits(exponent):
    errors = np.array([0, 1, 1.5, 9.99996, *np.random.default_rng(0).uniform(1, 10, 500)])
    errors *= 10.0**exponent
    (written,) = fields(f_std=errors)
    expected = [float(f"{x:.3e}") for x in errors]
    assert [float(x) for x in written] == pytest.approx(expected, rel=1e-15, abs=0)
    if -4 <= exponent < 5:
        assert list(written) == [repr(x) for x in expected]


@pytest.mark.parametrize("centre", [0, 1e-20, -0.3, 25, 1e6, -1e12, 1e40])
@pytest.mark.parametrize("width", [0, 1e-9, 1e-3, 1, 1e5])
def test_intervals_are_rounded_outwards_by_a_thousandth_of_their_width(centre, width):
    rng = np.random.default_rng(0)
    low = centre + width * rng.uniform(-3, 3, 900)
    if width:  # Some ends are short decimals, and some lie directly beside one.
        low[:600] = np.round(low[:600], 2 - round(np.log10(width)))
        low[:400] = np.nextafter(
            low[:400], np.repeat([-np.inf, np.inf], 200), where=low[:400] != 0, out=low[:400]
        )
    high = low + width
    written_low, written_high = np.array(fields(g_low_3=low, g_high_3=high), float)
    assert np.all((written_low <= low) & (high <= written_high))
    assert np.all(np.maximum(low - written_low, written_high - high) <= 1.01e-3 * width)


def test_round_ends_stay_round():
    assert fields(f_low=np.array([-10, 0, 1.23456]), f_high=np.array([50, 0.5, 2.34561])) == [
        ("-10.0", "0.0", "1.234"),
        ("50.0", "0.5", "2.346"),
    ]


@pytest.mark.parametrize("name", ["f", "f_std", "f_high"])
def test_numbers_that_are_not_finite_can_be_read_back(name):
    assert fields(**{name: np.array([1.5, np.nan, np.inf])}) == [("1.5", "nan", "inf")]
