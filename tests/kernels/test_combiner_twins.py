"""The kernels of the dual MMSE combiners and of the error budget, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qotac_phy.kernels import decouple, errors
from qotac_phy.schemes import dual_mmse
from qotac_phy.schemes.combining.error_budget import error_budget
from qotac_phy.schemes.resource_grid import DataBlock
from tests.kernels.support import real, single


def decoupled(x):
    """From a complex `[..., device, subcarrier]` to `[..., subcarrier, I and Q of the devices]`."""
    return np.concatenate([x.real, x.imag], axis=-2).mT


def covariance(devices, levels):
    """C of [s_I; s_Q], from each part's common and individual level."""
    common = np.full((devices, devices), 1 / devices)
    parts = common, np.eye(devices) - common
    return sum(np.kron(np.diag(levels[:, i]), parts[i]) for i in (0, 1))


@pytest.mark.parametrize("same_weights", [False, True])
@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("levels", [[[0.5, 0.5]] * 2, [[2, 0.1]] * 2, [[0.3, 0.3], [1.5, 0.2]]])
@pytest.mark.parametrize(
    ("N", "K", "L", "G"), [(1, 1, 1, 1), (4, 3, 1, 13), (2, 5, 1, 3), (2, 4, 2, 3), (20, 20, 1, 2)]
)
def test_the_combiners_are_those_of_the_paper(N, K, L, G, levels, moving, same_weights):
    """This covers the linear algebra, and the kernels that build and decouple H, y and c."""
    C, levels = 16, np.array(levels)
    phases = np.exp(3j * real(0, K, G, 1, 1)) * np.exp(3j * real(1, K, 1, L, 1))
    block = DataBlock(
        grid=single(2, N, G * L, C),
        symbols=np.arange(G * L).reshape(G, L),
        signs=np.sign(real(3, G, L, C)),
        terms=single(4, K, 1 + moving, N, C),
        time_basis=single(5, K, G, L, 2) if moving else phases,
        noise_variance=np.ones(C, np.float32),
        channel_error_variance=real(6, G if moving else 1, C) ** 2,
    )
    c = real(7, 2, K)[[0, 0] if same_weights else [0, 1]]
    found = dual_mmse.combine(block, dual_mmse.Selectors.of(c, levels), np.ones(K))

    H = np.einsum("kglj,kjnc->gclnk", block.time_basis, block.terms).reshape(G, C, L * N, K)
    y = np.einsum("nglc,glc->gcln", block.grid.reshape(N, G, L, C), block.signs).reshape(G, C, -1)
    model = block.model(np.arange(G * C))
    assert_allclose(model.H, H.reshape(G * C, -1, K), atol=1e-5)
    assert_allclose(model.y, y.reshape(G * C, -1))

    H_r, y_r = np.block([[H.real, -H.imag], [H.imag, H.real]]), np.concatenate([y.real, y.imag], -1)
    noise, prior = (1 + block.channel_error_variance) / 2, covariance(K, levels)
    R = H_r @ prior @ H_r.mT + noise[..., None, None] * np.eye(2 * L * N)
    W = np.linalg.solve(R, H_r @ prior)
    s = (y_r[..., None, :] @ W)[..., 0, :]
    assert_allclose(decoupled(found.symbols), s, atol=1e-3)
    if L * N > K:
        rest = y_r - (H_r @ s[..., None])[..., 0]
        assert_allclose(found.residual, (rest**2).sum(axis=-1) / noise, rtol=1e-3)
    for stream in (0, 1):
        selector = np.kron(np.eye(2)[stream], c[stream])
        u = W @ selector
        e = (u[..., None, :] @ H_r)[..., 0, :] - selector
        assert_allclose(found.sums[stream], np.vecdot(u, y_r), atol=1e-3)
        assert_allclose(found.noise_variance[stream], noise * np.vecdot(u, u), atol=1e-4)
        assert_allclose(decoupled(found.misalignment[stream]), e, atol=1e-3)


def test_the_variance_of_the_channel_estimates_error():
    basis, explained = single(0, 3, 8, 2), abs(real(1, 3, 2, 8)).astype(float)
    weights, codes, gain = single(2, 3), single(3, 2, 3).astype(complex), np.array([20.0, 30, 40])
    symbols, factors = np.arange(8).reshape(4, 2), weights[:, None] * codes.T
    used, variance = decouple.data_channel(basis, symbols, weights, codes, gain, explained)
    assert_allclose(used, basis[:, symbols] * factors[:, None, :, None], atol=1e-5)
    plain = (abs(factors) ** 2).mean(axis=1) @ gain
    plain = plain - np.einsum("kglj,kjc->gc", abs(used) ** 2, explained) / 2
    assert_allclose(variance, plain, 1e-5)


def test_phases_that_factorise_only_nearly():
    basis = np.exp(1j * (real(0, 2, 5, 1, 1) + real(1, 2, 1, 3, 1) + 0.01 * real(2, 2, 5, 3, 1)))
    gain = np.array([10.0, 100])
    pattern, rotation = decouple.factorise_phases(basis, gain, 1e9)
    misfit = abs(basis - pattern * rotation.T[..., None, None]) ** 2
    assert pattern.shape == (2, 1, 3, 1) and misfit.mean() < 0.01**2
    error = float(misfit.mean(axis=(2, 3)).max(axis=1) @ gain)
    assert decouple.factorise_phases(basis, gain, 1.01 * error)[0].shape == pattern.shape
    pattern, rotation = decouple.factorise_phases(basis, gain, 0.99 * error)
    assert np.all(pattern == basis) and np.all(rotation == 1)


def test_the_powers_of_the_two_levels():
    x = single(0, 3, 5, 8)
    plain = [5 * level for y in (x.real, x.imag) for level in (y.mean(axis=1) ** 2, y.var(axis=1))]
    assert_allclose(errors.level_powers(x), np.reshape(plain, (4, -1)), atol=1e-5)


def test_the_misalignments_variance_and_bound():
    e, levels, limits = single(0, 2, 3, 4, 8), np.array([[2, 0.1], [0.3, 0.5]]), np.ones((2, 4))
    limits[1] = [1, 2, 3, 4]
    variance, bound, share = errors.misalignment_errors(
        e, levels, limits, np.ones((2, 3, 8), np.float32)
    )
    assert share == pytest.approx(variance.mean() / (variance.mean() + 1), rel=1e-5)
    vectors = decoupled(e)
    assert_allclose(variance, np.vecdot(vectors @ covariance(4, levels), vectors), rtol=1e-4)
    assert_allclose(bound, abs(vectors) @ limits.ravel(), rtol=1e-5)


def test_the_errors_of_the_check_values():
    sums, variance, e = real(0, 2, 1, 6), 1 + real(1, 2, 1, 6) ** 2, single(2, 2, 1, 3, 6)
    c, known, at = real(3, 2, 3), real(4, 1, 2, 3, 2), np.array([[1, 4]])
    found = errors.check_errors(sums, variance, e, c, known, at)
    powers, ratio = found[:2], found[2]
    on_i_and_q = np.stack([e.real, e.imag], axis=3)
    gains = on_i_and_q[:, 0][..., at[0]] + np.einsum("sk,sp->skp", c, np.eye(2))[..., None]
    squared = (sums[:, 0, at[0]] - np.einsum("skpi,ikp->si", gains, known[0])) ** 2
    predicted = variance[:, 0, at[0]]
    assert_allclose(powers[:, 0], [predicted.mean(axis=0), squared.mean(axis=0)], rtol=1e-4)
    assert_allclose(ratio[0], (squared / predicted).mean(axis=0), rtol=1e-4)


def test_the_statistics_of_the_powers():
    powers, data, checks = real(0, 4, 48) ** 2, np.float32(np.arange(48) < 40), np.array([41, 47])
    plain = powers[:, checks].mean(axis=1), powers[:, :40].mean(axis=1), powers[:, :40].max(axis=1)
    assert_allclose(errors.power_statistics(powers, data, checks).T, plain, rtol=1e-5)


def test_the_transmitters_load():
    powers, sums = real(0, 4, 3, 16) ** 4, real(1, 2, 3, 16) ** 3
    both = np.stack([0.5 * powers.sum(axis=0), 2 * (sums**2).sum(axis=0)])
    own, mean = both.max(axis=0), both.mean(axis=(0, 2))[:, None]
    padded = np.pad(own, ((0, 0), (1, 1))) / 4
    candidates = np.broadcast_arrays(1, mean, own, own[:, ::-1], padded[:, 2:], padded[:, :-2])
    assert_allclose(
        errors.transmit_load(powers.reshape(4, -1), sums, 0.5, 2.0),
        np.max(candidates, 0),
        rtol=1e-5,
    )


@pytest.mark.parametrize("ratio", [0.5, 2.0])
def test_the_error_budget(ratio):
    sums, combiner, misalignment, bound, interference = real(0, 5, 2, 3, 8) ** 2
    (noise, margin), error, load = real(1, 2, 8) ** 2, real(2, 1, 8) ** 2, real(3, 3, 8) ** 2
    terms = combiner, misalignment, bound, noise, error, margin, interference, load
    same_sums, *out = error_budget(sums, *terms, ratio, 0.3, 7.0)
    assert_allclose(same_sums, sums)
    gain = min(ratio, 1) * combiner / (noise + error)
    assert_allclose(out[0], gain * (noise + error) + interference + 0.3 + misalignment, rtol=1e-5)
    worst = (gain * noise + interference) * (load + margin) + 7 * gain * error + 0.3 * load
    assert_allclose(out[1], 5.5 * np.sqrt(worst) + bound, rtol=1e-5)


def test_values_are_gathered_and_impossible_sums_counted():
    estimates, at, scale = real(0, 3, 2, 40) ** 2, np.array([3, 1, 30]), np.array([2.0, 5])
    values, variance = errors.gather_values(estimates, at, scale)
    assert_allclose(
        values, estimates[..., at] ** np.c_[[1, 0.5, 1]][..., None] * scale[:, None], 1e-5
    )
    assert_allclose(variance, estimates[1][:, at].mean(axis=1), rtol=1e-5)
    reach = np.float32([0.1, 0.5])
    plain = np.count_nonzero(estimates[0] - reach[:, None] > estimates[2])
    assert errors.count_beyond(estimates.reshape(3, 2, 5, 8), reach) == plain > 0
