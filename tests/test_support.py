"""The shared check of error bars fails for each way in which they can be wrong."""

from dataclasses import replace

import numpy as np
import pytest

from qotac_phy import Results
from tests.support import assert_calibrated, profile, readings

F, G = readings(profile(), 1000)


def rows(std=0.01, f_error=0.01, g_error=0.01, half_width=0.07, flagged=0):
    noise = np.random.default_rng(1).standard_normal((2, 1000))
    f, g = F.mean(axis=0) + f_error * noise[0], np.sqrt(G.prod(axis=0)) + g_error * noise[1]
    stds = np.full(1000, std)
    return Results(
        index=np.arange(1000),
        flagged=np.full(1000, flagged),
        **{"f": f, "f_std": stds, "f_low": f - half_width, "f_high": f + half_width},
        **{"g": g, "g_std": stds, "g_low": g - half_width, "g_high": g + half_width},
    )


def test_calibrated_rows_pass():
    assert_calibrated(rows(), F, G)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (Results(), "no rows"),
        (rows(f_error=0.016), "of f are too small"),
        (rows(g_error=0.016), "of g are too small"),
        (rows(std=0.1), "too large"),
        (rows(std=1e6, flagged=1), "says nothing"),
        (rows(half_width=0.02), "true f is outside"),
        (rows(half_width=1), "too wide"),
        (replace(rows(), g_low=rows().g_high), "own interval"),
    ],
)
def test_wrong_rows_fail(wrong, cause):
    with pytest.raises(AssertionError, match=cause):
        assert_calibrated(wrong, F, G)
