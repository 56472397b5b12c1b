"""The compiled ψ of the linear and the exponential functions, against their closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qotac_phy.frame.common_psi import exponential, linear
from qotac_phy.frame.postprocessing import ERROR_BARS, RARE_ERROR, SumLimits

SUMS, ERRORS = np.linspace(-3, 3, 61), np.geomspace(1e-9, 2, 61)


def test_a_linear_function_is_limited_to_its_range():
    limits = SumLimits(centre=1.0, least=-1.0, most=3.0, margin=0.01, lowest=-0.25, highest=0.75)
    value, reach = np.clip(SUMS + 1, -1, 3) / 4, (5 * ERRORS + 0.01) / 4
    plain = value, ERRORS / 4, np.maximum(value - reach, -0.25), np.minimum(value + reach, 0.75)
    assert_allclose(linear(SUMS, ERRORS, 5 * ERRORS, limits, 4.0), plain, rtol=1e-14)


def test_an_exponential_function_turns_errors_into_factors():
    limits = SumLimits(centre=1.0, least=-9.0, most=9.0, margin=0.0, lowest=0.0, highest=1e30)
    value, std, low, high = exponential(SUMS, ERRORS, 5 * ERRORS, limits, 2.0)
    plain = np.exp((SUMS + 1) / 2 + np.outer([0, -2.5, 2.5], ERRORS))
    assert_allclose([value, low, high], plain, rtol=1e-12)
    relative = np.maximum(np.sinh(ERRORS) / 2, np.expm1(RARE_ERROR * ERRORS / 2) / ERROR_BARS)
    assert_allclose(std, value * relative, rtol=1e-4)


@pytest.mark.parametrize("psi", [linear, exponential])
def test_an_unknown_sum_stays_unknown_and_an_endless_interval_is_the_range(psi):
    limits = SumLimits(centre=0.0, least=0.5, most=2.0, margin=0.0, lowest=0.5, highest=8.0)
    errors = np.array([1, np.inf, 1e300])
    value, _, low, high = psi(np.array([np.nan, 1, 1]), errors, errors, limits, 1.0)
    assert np.isnan(value[0]) and np.isfinite(value[1:]).all()
    assert low[1:].tolist() == [0.5, 0.5] and high[1:].tolist() == [8, 8]
