"""If each sum lies within its half width, then each function lies within its interval."""

from dataclasses import replace

import numpy as np
import pytest

from qotac_phy import Function, Profile, Results, Stream
from qotac_phy.frame.codec import codec_of
from tests.frame.test_functions import CASES

ALL = np.arange(4)


def own(name, phi, psi, limits):
    function = Function(name, lambda d, k: phi(d), lambda x, heard: psi(x))
    return Stream(function, limits), lambda d: psi(phi(d).sum(0))


FUNCTIONS = CASES | {
    "tenths": (Stream("mean", (0.1, 0.7)), lambda d: d.mean(0)),
    "max": (Stream("max", (-0.3, 10.1)), lambda d: d.max(0)),
    "sharp max": (Stream("max", (0, 1), sharpness=100), lambda d: d.max(0)),
    "min": (Stream("min", (0.1, 0.7), sharpness=2), lambda d: d.min(0)),
    "wide product": (Stream("product", (1e-30, 1e30)), lambda d: d.prod(0)),
    "minimum between grid points": (
        Stream("polynomial", (0, 1), coefficients=[1 / 9, -2 / 3, 1]),
        lambda d: ((d - 1 / 3) ** 2).sum(0),
    ),
    "sine": own("sine", lambda d: d, lambda x: np.sin(7 * x), (0, 1)),
    "cusp": own("cusp", lambda d: d, lambda x: np.sqrt(abs(x - 4 / 3)), (0, 1)),
    "sawtooth": own("sawtooth", lambda d: d, lambda x: (x + 0.05) % 0.7, (0, 1)),
    "parity": own("parity", lambda d: 1.0 * (d > 0.5), lambda x: np.rint(x) % 2, (0, 1)),
    "root": own("root", lambda d: (d - 1 / 3) ** 2, lambda x: np.sqrt(x + 1e-3), (0, 1)),
    "exact": (Stream("mean", (-50, 50), resolution=0.5), lambda d: np.rint(2 * d).mean(0) / 2),
}


def hostile(limits, seed):
    """Readings [device, row]: uniform, at the ends of the range, and equal on all devices."""
    rng, (low, high) = np.random.default_rng(seed), limits
    uniform, ends = rng.uniform(low, high, (4, 400)), rng.choice(limits, (4, 400))
    equal = np.tile(np.repeat([low, high, low + (high - low) / 3], 50), (4, 1))
    return np.hstack([uniform, ends, equal, np.tile(uniform[0], (4, 1))])


def decoded(link, f, g, relative_width, heard=ALL):
    """The columns, from single-precision sums whose errors reach the half width."""
    codec, rng = codec_of(link), np.random.default_rng(2)
    sums = codec.centred_sums(codec.all_readings(f, g), heard)
    scale = codec.spreads[: len(sums)].max(axis=1)[:, None, None]
    half_widths = relative_width * scale * rng.uniform(0.5, 1, sums.shape)
    noisy = sums + half_widths * np.clip(rng.uniform(-2, 2, sums.shape), -1, 1) * (1 - 1e-6)
    return codec.decode(*np.float32([noisy, half_widths / 6, half_widths]), heard)


def assert_inside(columns, name, truth):
    value, std, low, high = (columns[name + end] for end in ("", "_std", "_low", "_high"))
    assert {x.dtype for x in (value, std, low, high)} == {np.dtype(float)}
    assert np.all((low <= truth) & (truth <= high))
    assert np.all((low <= value) & (value <= high))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_interval_holds_the_true_function(name):
    stream, exact = FUNCTIONS[name]
    link, f = Profile(devices=4, f=stream, values_per_burst=50), hostile(stream.range, 0)
    for width in (0, 1e-3, 0.3, 3, 1e4):
        assert_inside(decoded(link, f, None, width), "f", exact(f))
    if "max" not in name and name != "min":
        narrow = decoded(link, f, None, 1e-4)
        assert np.median(narrow["f_high"] - narrow["f_low"]) <= 0.01 * np.ptp(exact(f))


@pytest.mark.parametrize("width", [0, 1e-3, 0.3, 3, 1e4])
@pytest.mark.parametrize("heard", [ALL, np.array([0, 2, 3])])
def test_functions_of_both_streams(width, heard):
    f, g = hostile((10.1, 30.3), 0), hostile((0.1, 9), 1)
    link = Profile(devices=4, f=Stream("mean", (10.1, 30.3)), g=Stream("variance", (10.1, 30.3)))
    variance = decoded(link, f, None, width, heard)
    assert_inside(variance, "g", f[heard].var(axis=0))
    link = replace(link, f=Stream("private_weighted_mean", (10.1, 30.3)), g=Stream("sum", (0.1, 9)))
    weighted = decoded(link, f, g, width, heard)
    assert_inside(weighted, "f", np.average(f[heard], 0, g[heard]))
    assert np.max(variance["g_high"] - variance["g_low"]) <= min(300 * width + 0.01, 102.02)
    assert np.median(weighted["f_high"] - weighted["f_low"]) <= min(30 * width + 0.01, 20.21)


def test_an_interval_ends_where_the_range_ends():
    link = Profile(devices=4, f=Stream("mean", (-10, 50)), g=Stream("max", (0, 3)))
    columns = decoded(link, hostile((-10, 50), 0), hostile((0, 3), 1), 1e4)
    ends = [set(columns[name]) for name in ("f_low", "f_high", "g_low", "g_high")]
    assert ends == [{-10}, {50}, {0}, {3}]


def test_a_count_is_certain_if_its_interval_holds_one_whole_number():
    stream, exact = CASES["count"]
    f = hostile(stream.range, 0)
    columns = decoded(Profile(devices=4, f=stream), f, None, 1)  # half widths of up to 0.46
    assert np.array_equal([columns["f_low"], columns["f_high"]], [exact(f)] * 2)


def test_results_without_intervals_keep_the_released_columns():
    names = ["index", "burst", "f", "g", "f_std", "g_std", "devices", "flagged"]
    old = Results(**dict.fromkeys(names, np.arange(3)))
    new = replace(old, **dict.fromkeys(["f_low", "f_high", "g_low", "g_high"], np.arange(3)))
    assert list(old.to_array().dtype.names) == names
    assert list(new.columns()) == [*names, "f_low", "f_high", "g_low", "g_high"]
    assert list(Results.join([new, old]).columns()) == names
    assert len(Results.join([new, new]).g_high) == 6
