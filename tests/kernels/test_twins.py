"""Each kernel against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qotac_phy.kernels import linalg, ofdm, pilots, search, text
from qotac_phy.receiver.combine import _sampled, combine, mmse
from qotac_phy.receiver.decouple import Link
from qotac_phy.schemes import layout_of
from qotac_phy.theory import receiver as twin
from qotac_phy.theory.combiners import level_covariance
from tests.support import gaussian, profile

RNG = np.random.default_rng


def single(seed, *shape):
    return gaussian(RNG(seed), *shape).astype(np.complex64)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(("antennas", "devices"), [(1, 1), (2, 2), (8, 3), (3, 8), (20, 20)])
def test_the_solver(antennas, devices, real):
    H, y = single(0, 3, 13, antennas, devices), single(1, 3, 13, antennas, 2)
    H, y = (H.real, y.real) if real else (H, y)
    found = mmse(linalg.to_stack(H), linalg.to_stack(y))
    for ours, plain in zip(found, twin.posterior(H, y), strict=True):
        assert_allclose(linalg.from_stack(ours), plain, atol=2e-4)


@pytest.mark.parametrize("keys", [{}, {"power_split": 0.3}])
@pytest.mark.parametrize(("runs", "terms"), [(1, 1), (2, 2)])
def test_the_combiner_and_its_statistics(keys, runs, terms):
    scheme, (N, K, L, G, C) = layout_of(profile(3, **keys)).scheme, (2, 3, 2, 2, 12)
    runs, rng = runs if scheme.white else G, RNG(2)
    turn = np.exp(1j * rng.normal(size=(1, G, K)) * (runs == 1)).astype(np.complex64)
    link = Link(
        cells=single(3, 1, N, G * L, C),
        symbols=np.arange(G * L).reshape(G, L),
        cover=rng.choice(np.float32([-1, 1]), (G, L, C)),
        terms=single(4, 1, K, terms, N, C),
        track=single(5, 1, K, runs, L, terms),
        turn=turn,
        noise_variance=rng.uniform(1, 2, (1, runs, C)).astype(np.float32),
    )
    select = rng.uniform(0.5, 1, (1, 2, K)).astype(np.float32)
    found = combine(link, scheme, select)

    scale = np.sqrt(2 / link.noise_variance[0])[..., None, None]
    H = np.einsum("krlj,kjnc->rclnk", link.track[0], link.terms[0]).reshape(runs, C, L * N, K)
    y = (link.cells[0].reshape(N, G, L, C) * link.cover).transpose(1, 3, 2, 0).reshape(G, C, -1, 1)
    order = np.arange(2 * K).reshape(2, K).T.ravel()
    root = level_covariance(K, np.sqrt(scheme.assumed_levels))[np.ix_(order, order)]
    H_r = twin.interleaved(scale * H * turn[0, :, None, None]) @ root
    s, E = twin.posterior(H_r, twin.interleaved(scale * y)[..., :1])
    c = np.stack([np.kron(select[0, rail], np.eye(2)[rail]) for rail in range(2)]) @ root
    leak = c @ E

    def by_rail(x):
        return x.reshape(G * C, 2).T

    assert_allclose(found.sums[0], by_rail(c @ s), atol=1e-4)
    assert_allclose(found.variance[0], by_rail(np.vecdot(leak, c)), atol=1e-4)
    assert_allclose(found.leak[0], by_rail(np.vecdot(leak, leak)), atol=1e-4)
    assert_allclose(found.sensitivity[0], twin.leak_powers(leak).mean(axis=(0, 1)), atol=1e-4)
    expected = np.einsum("pij,gcji->gcp", twin.projectors(K), np.eye(2 * K) - E)
    parts = (twin.leak_powers(s[..., 0]) - expected).reshape(G, C, 2, 2)
    assert_allclose(found.excess[0], [by_rail(parts[..., 0]), by_rail(parts.sum(-1))], atol=1e-3)
    information = twin.level_information(E[np.c_[:G], _sampled(G, C)]).mean(axis=(0, 1))
    assert_allclose(found.information[0], information, atol=1e-4)


def test_windows_are_cut_without_their_offset():
    x, ideal, offset = single(0, 1, 2, 200), np.array([[30.3, 90.8]]), np.array([0.013])
    windows, scratch = np.empty((1, 5, 2, 32), np.complex64), np.empty(32, np.complex64)
    ofdm.cut_windows(x, ideal, 4.0, offset, scratch, windows)
    cells = np.empty((1, 5, 2, 24), np.complex64)
    ofdm.pick_carriers(np.fft.fft(windows), ideal, 4.0, offset, scratch, cells)
    rows = np.vstack([x[0], x[0].conj(), np.ones(200)]) * np.exp(-0.026j * np.pi * np.arange(200))
    for w, (start, first) in enumerate([(30.3, 26), (90.8, 87)]):
        t = np.arange(first, first + 32)
        waves = np.exp(-2j * np.pi * np.outer(t - start, np.r_[-12:0, 1:13]) / 32)
        assert_allclose(cells[0, :, w], rows[:, t] @ waves, atol=1e-3)


def test_segments_are_folded():
    x, signs, out = single(0, 1, 2, 99), np.float32([1, -1, 1]), np.zeros((1, 2, 9), np.complex64)
    scratch = np.empty((2, 24), np.complex64)
    ofdm.fold_segments(x, np.array([5.2]), np.array([0.1]), signs, 16, scratch, out)
    wiped = x[0, :, 5:29] * np.exp(-0.2j * np.pi * np.arange(24)) * signs.repeat(8)
    assert_allclose(out[0, :, :8], wiped.reshape(2, 3, 8).sum(axis=1), atol=1e-5)
    assert_allclose(out[0, :, 8], np.vecdot(wiped[:, :8], wiped[:, 16:]), atol=1e-5)


def test_antennas_are_mixed():
    matrices, x = single(0, 2, 3, 3), single(1, 2, 4, 3, 5)
    assert_allclose(ofdm.mix_antennas(matrices, x, axis=2), matrices[:, None] @ x, atol=1e-5)


def test_sums_over_the_combs():
    g = single(0, 2, 3, 4, 3, 8)
    steps, sums = np.zeros((2, 3, 2, 8), np.complex64), np.zeros((2, 3, 2), np.complex64)
    pilots.comb_sums(g, 2, steps, sums)
    g = g[:, :, :2]
    assert_allclose(steps, (g[..., :-1, :].conj() * g[..., 1:, :]).sum(axis=2), atol=1e-5)
    across = np.delete(g[..., :-1].conj() * g[..., 1:], 3, axis=-1)
    assert_allclose(sums[..., 0], across.sum(axis=(2, 3, 4)), atol=1e-4)
    assert_allclose(sums[..., 1], (abs(g) ** 2).sum(axis=(2, 3, 4)), rtol=1e-5)


def test_the_slope_of_a_combs_phase():
    carriers, slope = np.float32([[-8, -4, 4, 8], [-7, -3, 1, 5]]), np.empty(1)
    combs = np.exp(1j * (0.03 * carriers + [[1], [-2]])) * [1, 2, 3, 4]
    pilots.phase_slopes(combs[None].astype(np.complex64), carriers, slope)
    assert slope[0] == pytest.approx(0.03, abs=1e-6)


def test_the_regression_on_probes():
    rest, found = single(0, 1, 3, 50), np.empty((1, 1, 3), np.complex64)
    pilots.regress_probes(rest, found, np.empty((1, 1, 2), np.float32))
    image, dc, mirrored_dc = found[0, 0]
    plain = np.linalg.lstsq(rest[0, 1:].T, rest[0, 0])[0]
    assert_allclose([image, dc - image * mirrored_dc], plain, atol=1e-5)


def test_lagged_sums():
    x, products, energies = single(0, 2, 64), np.zeros((2, 8), "c8"), np.zeros((2, 4), "f4")
    search.lagged_sums(x, 0, 30.0, np.zeros((2, 40), "c8"), np.empty(32, "c8"), products, energies)
    lagged = np.pad(x, ((0, 0), (8, 0)))[:, :64].conj() * x
    assert_allclose(products.ravel(), lagged.reshape(2, 16, 4).sum(axis=(0, 2)), atol=1e-5)
    assert_allclose(energies.ravel(), (abs(x) ** 2).reshape(2, 8, 8).sum(axis=(0, 2)), rtol=1e-5)


def test_normalised_windows_lose_an_obvious_mean():
    x, out, rms = single(0, 2, 500) + 3, np.empty((1, 2, 400), "c8"), np.empty(1, "f4")
    search.cut_normalised(x, np.array([50]), 30.0, out, rms)
    plain = x[:, 50:450] - x[:, 50:450].mean(axis=1, keepdims=True)
    assert rms[0] == pytest.approx(plain.std(), rel=1e-5)
    assert_allclose(out[0] * rms, plain, atol=1e-5)


def test_text():
    assert text.lines_of([b"1,22,", b"a,,"]) == b"1,a\n22,\n"


def test_subtracting_tones():
    samples, gains, turns = single(0, 3, 2, 300), single(1, 1, 2, 2), np.array([[0.01, -0.3]])
    expected = samples.copy()
    expected[2] -= gains[0] @ np.exp(2j * np.pi * np.outer(turns, np.arange(300)))
    ofdm.subtract_tones(samples, np.array([2]), turns, gains, np.empty(300, np.complex64))
    assert_allclose(samples, expected, atol=1e-4)


def test_projecting_a_comb():
    cells, at = single(0, 1, 2, 24), np.arange(1, 24, 3)
    factors = np.exp(1j * np.arange(8)).astype(np.complex64)
    modes = np.linalg.qr(RNG(1).normal(size=(8, 3)))[0].T.astype(np.float32, order="C")
    expected = cells.copy()
    expected[..., at] -= (cells[..., at] * factors) @ modes.T @ modes / factors
    pilots.project_combs(cells, at[None, None], factors[None, None, None], modes[None])
    assert_allclose(cells, expected, atol=1e-5)
