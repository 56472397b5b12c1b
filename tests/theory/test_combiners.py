import numpy as np
import pytest

from qotac_phy import InputError, dual_mmse_combiners
from qotac_phy.theory import combiners, precoders
from tests.support import db, gaussian

# Mean NMSE of the sum in dB for N = K = 20, at 0, 5, 10, 15 and 20 dB.
UNIT_PER_STREAM = [-8.4, -10.7, -13.3, -16.1, -19.2]
UNIT_TOTAL = [-7.0, -9.3, -11.7, -14.4, -17.3]
CONVENTIONAL = [-9.1, -11.7, -14.4, -17.1, -20.1]


def real(H):
    return np.block([[H.real, -H.imag], [H.imag, H.real]])


@pytest.mark.parametrize("shape", [(3, 3), (2, 5), (6, 2), (200, 2, 2), (9, 9, 4, 3), (80, 1, 4)])
def test_dual_combiners_are_the_papers_equations(shape):
    H = gaussian(np.random.default_rng(0), *shape)
    H_r = real(H)
    inverse = np.linalg.inv(H_r @ H_r.mT + 0.05 * np.eye(2 * shape[-2]))
    for u, c in zip(dual_mmse_combiners(H, 0.1), np.repeat(np.eye(2), shape[-1], 1), strict=True):
        np.testing.assert_allclose(u, inverse @ H_r @ c, atol=1e-10)


def test_each_channel_may_have_its_own_noise():
    H, variances = gaussian(np.random.default_rng(0), 100, 2, 2), np.linspace(0.1, 1, 100)
    batch = dual_mmse_combiners(H, variances)[0]
    np.testing.assert_allclose(batch[70], dual_mmse_combiners(H[70], variances[70])[0])


@pytest.mark.parametrize(("H", "variance"), [([1, 2], 0.1), (np.eye(2), -1), (np.zeros((2, 2)), 0)])
def test_bad_arguments_are_refused(H, variance):
    with pytest.raises(InputError):
        dual_mmse_combiners(H, variance)


@pytest.mark.parametrize("column", range(5))
def test_reference_table(column):
    rng, variance = np.random.default_rng(column), 10 ** (-column / 2)
    H, s = gaussian(rng, 4000, 20, 20), rng.standard_normal((2, 4000, 20, 10))
    noise = np.sqrt(variance) * gaussian(rng, 4000, 20, 10)

    def nmse_db(estimate, stream):
        return db(np.mean((estimate - s[stream].sum(axis=1)) ** 2) / 20)

    for gain, row in ((1, UNIT_PER_STREAM), (np.sqrt(0.5), UNIT_TOTAL)):
        y = gain * H @ (s[0] + 1j * s[1]) + noise
        y_r = np.concatenate([y.real, y.imag], axis=1)
        for stream, u in enumerate(dual_mmse_combiners(gain * H, variance)):
            assert nmse_db((u[:, None] @ y_r)[:, 0], stream) == pytest.approx(row[column], abs=0.3)
    u = combiners.conventional_combiner(H, variance)
    estimate = (u.conj()[:, None] @ (H @ s[0] + noise))[:, 0].real
    assert nmse_db(estimate, 0) == pytest.approx(CONVENTIONAL[column], abs=0.3)


@pytest.mark.parametrize("antennas", [2, 6])
def test_combiner_under_a_prior(antennas):
    H = gaussian(np.random.default_rng(1), antennas, 4)
    H_r, c, levels = real(H), np.repeat([1.0, 0], 4), np.array([[3.7, 0.1], [1.6, 0.8]])
    C = combiners.level_covariance(4, levels)
    np.testing.assert_allclose([C[0, 0], C[0, 1], C[4, 5], C[0, 4]], [1, 0.9, 0.2, 0], atol=1e-12)
    expected = np.linalg.inv(H_r @ C @ H_r.T + 0.1 * np.eye(2 * antennas)) @ H_r @ C @ c
    a = combiners.iq_combiners(H, 0.2, np.ones((2, 4)), levels)
    np.testing.assert_allclose(combiners.real_vector(a[0]), expected, atol=1e-10)
    least = c @ C @ c - expected @ H_r @ C @ c
    assert combiners.iq_errors(a, H, 0.2, np.ones((2, 4)), levels)[0] == pytest.approx(least)


def test_joint_precoder_keeps_the_power_limit_and_nears_the_reference():
    H, c = gaussian(np.random.default_rng(2), 1500, 2, 8), np.ones(8)
    weights = precoders.joint_precoder(H, 0.01, c)
    assert np.abs(weights).max() <= 1 + 1e-12
    assert db(precoders.precoded_nmse(H, 0.01, c, weights).mean()) < -23.3 + 0.3


def test_channel_inversion_levels_all_but_the_faded_device():
    H = np.array([[2, 1j, 0.01]])
    weights = precoders.channel_inversion(H, 0.01, np.ones(3), cutoff=0.1)
    np.testing.assert_allclose(np.abs(weights), [0.5, 1, 0])
    assert (H * weights)[0, 0] == pytest.approx((H * weights)[0, 1])
