"""Each kernel of the spur canceller against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qotac_phy.kernels import spurs
from tests.kernels.support import real, single
from tests.support import gaussian

RNG = np.random.default_rng
SUBCARRIERS = np.array([-7, -2, -1, 1, 2, 3, 4, 12])


def factor_of(rows):
    rows = rows.astype(complex)
    return np.linalg.inv(np.linalg.cholesky(rows @ rows.conj().T))


@pytest.mark.parametrize("rows", [3, 6])
def test_the_responses_are_the_dft_of_a_sinusoid(rows):
    # The second frequency is exactly on a subcarrier.
    size, frequencies, centres = 32, np.array([0.0712, 3 / 32, -0.2]), np.array([15.5, 300.5])
    mask = (RNG(0).random((2, 8)) < 0.8).astype(np.float32)
    found = np.empty((rows, 16), np.complex64)
    spurs.fill_responses(frequencies, centres, SUBCARRIERS, size, mask, found[:3], found[3:])

    from_centre = np.arange(size) - (size - 1) / 2
    times = centres[:, None] + from_centre
    dft = np.exp(-2j * np.pi * np.outer(from_centre, SUBCARRIERS) / size)
    waves = np.exp(2j * np.pi * frequencies[:, None, None] * times)
    expected = np.concatenate([waves, 2j * np.pi * times * waves]) @ dft * mask
    assert_allclose(found.reshape(-1, 2, 8), expected[:rows], rtol=1e-4, atol=1e-4)


def test_the_pilots_are_projected_onto_the_null_space():
    rows, indices = single(0, 2, 170), RNG(1).permutation(170)[:160].reshape(5, 2, 16)
    phases = np.exp(1j * RNG(2).normal(size=indices.shape)).astype(np.complex64)
    basis = np.linalg.qr(RNG(3).normal(size=(4, 16, 2)))[0].mT.astype(np.float32, order="C")
    expected, projectors = rows.copy(), (basis.mT @ basis)[np.arange(5) % 4]
    expected[:, indices] = (rows[:, indices] * phases) @ projectors / phases
    spurs.remove_pilots(rows, indices, phases, basis)
    assert_allclose(rows, expected, atol=1e-5)


def test_the_gram_matrix():
    rows, extra = single(0, 6, 40), single(1, 2, 2)
    expected = rows @ rows.conj().T
    expected[3:5, 3:5] += extra
    assert_allclose(spurs.gram_matrix(rows, 3, extra), np.tril(expected), atol=1e-4)


def test_the_inverse_cholesky_factor():
    rows = gaussian(RNG(0), 6, 5)
    gram = rows @ rows.conj().T
    loaded = gram + 0.01 * np.diag(gram.diagonal())
    expected = np.linalg.inv(np.linalg.cholesky(loaded[:4, :4]))
    assert_allclose(spurs.inverse_cholesky(np.tril(gram), 4, 0.01), expected, atol=1e-10)
    assert np.isfinite(spurs.inverse_cholesky(np.ones((3, 3), complex), 3, 1e-5)).all()


def test_the_gains_and_their_variances_are_those_of_least_squares():
    P, Y = gaussian(RNG(0), 3, 40), gaussian(RNG(1), 2, 40)
    factor, A = factor_of(np.vstack([P, Y])), Y @ np.linalg.pinv(P)
    spurs.solve_gains(factor, gains := np.empty((2, 3), np.complex64))
    variances, powers = spurs.column_energies(factor, 3, 5)
    assert_allclose(gains, A, atol=1e-6)
    assert_allclose(variances, np.linalg.inv(P @ P.conj().T).diagonal().real)
    assert_allclose(powers, 5 * np.sum(np.abs(factor_of(Y - A @ P) @ A) ** 2, axis=0))


def test_the_gauss_newton_step():
    P, Y, D = gaussian(RNG(0), 3, 40), gaussian(RNG(1), 2, 40), gaussian(RNG(2), 3, 40)
    rows, step = np.vstack([P, Y, D]), np.zeros(3)
    decrease = spurs.gauss_newton_step(np.tril(rows @ rows.conj().T), factor_of(rows[:5]), step)

    orthogonal = np.eye(40) - np.linalg.pinv(P) @ P
    white = factor_of(Y @ orthogonal) @ Y
    A, E = white @ np.linalg.pinv(P), white @ orthogonal
    jacobian = (A.T[:, :, None] * (D @ orthogonal)[:, None]).reshape(3, -1)
    curvature, gradient = (jacobian @ jacobian.conj().T).real, (jacobian.conj() @ E.ravel()).real
    expected = np.linalg.solve(curvature + 1e-3 * np.diag(curvature.diagonal()), gradient)
    assert_allclose(step, expected, rtol=1e-5)
    assert decrease == pytest.approx(gradient @ expected, rel=1e-5)


def test_the_orthonormal_rows_and_their_levels():
    rows, weights = single(0, 5, 24), np.arange(8, dtype=np.float32)
    found, levels = spurs.orthonormalise(factor_of(rows), rows.reshape(5, 3, 8), 2, weights)
    expected = (factor_of(rows) @ rows).reshape(5, 3, 8)
    assert_allclose(found, expected, atol=1e-5)
    assert_allclose(levels, weights * np.sum(np.abs(expected[2:]) ** 2, axis=(0, 1)), rtol=1e-4)


def test_the_correlations_in_a_band():
    rows, dirichlet, interpolation = single(0, 2, 3, 16), real(1, 5, 16), single(2, 15, 24)
    centres = RNG(3).random(3) * 1e4
    spectra = rows @ dirichlet.T * np.exp(-2j * np.pi * 0.3 * centres[:, None])
    found = spurs.correlate_band(rows, dirichlet, 0.3, centres, interpolation)
    assert_allclose(found, spectra.reshape(2, -1) @ interpolation, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_highest_peak(seed):
    correlations, energies = single(seed, 5, 32), RNG(9).uniform(3, 9, 32).astype("f4")
    powers = np.abs(correlations) ** 2
    scores = powers[2:].sum(0) / np.maximum(energies - powers[:2].sum(0), 0.3 * energies)
    peaks = []
    for point in range(30):
        three = scores[point : point + 3]
        if three.argmax() == 1:
            a, b, c = np.polyfit([-1, 0, 1], three, 2)
            peaks.append((point + 1 - b / (2 * a), c - b * b / (4 * a)))
    expected = max(peaks, key=lambda peak: peak[1])
    assert spurs.highest_peak(correlations, 2, energies, 0.3) == pytest.approx(expected, rel=1e-4)


def test_the_subtraction():
    samples, gains, frequencies = single(0, 2, 100_003), single(1, 2, 3), RNG(2).normal(size=3)
    expected = samples - gains @ np.exp(2j * np.pi * np.outer(frequencies, np.arange(100_003)))
    spurs.subtract_spurs(samples, frequencies, gains)
    assert_allclose(samples, expected, atol=1e-5)


def test_the_leakage():
    positions, powers, found = np.array([2.0, -1.3]), np.array([3.0, 5.0]), np.ones(8, np.float32)
    spurs.add_leakage(found, SUBCARRIERS, positions, powers)
    assert_allclose(found, 1 + powers @ np.sinc(positions[:, None] - SUBCARRIERS) ** 2, rtol=1e-5)
