"""Each kernel between the samples and the channel estimate, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qotac_phy.kernels import header, ofdm, pilots, search, synchronisation
from tests.support import gaussian


def single(seed, *shape):
    return gaussian(np.random.default_rng(seed), *shape).astype(np.complex64)


def cycles(x):
    return np.angle(x) / (2 * np.pi)


def test_lagged_sums_over_two_calls():
    x, recent = single(0, 2, 128), np.zeros((2, 8 + 32), np.complex64)
    products, energies = np.zeros((4, 16), np.complex64), np.zeros((4, 4), np.float32)
    for first in (0, 2):
        some, scratch = slice(first, first + 2), np.empty(32, np.complex64)
        search.lagged_sums(x, 32 * first, 30.0, recent, scratch, products[some], energies[some])
    lagged = (np.pad(x, ((0, 0), (8, 0)))[:, :-8].conj() * x).sum(axis=0)
    assert_allclose(products.ravel(), lagged.reshape(-1, 2).sum(axis=1), atol=1e-5)
    assert_allclose(energies.ravel(), (abs(x) ** 2).reshape(2, -1, 8).sum(axis=(0, 2)), rtol=1e-5)


def test_the_match_with_a_pattern():
    products, pattern = single(0, 40), np.float32([1, -1, -1])
    sums = np.convolve(products, np.ones(4), "valid")
    parts = np.array([sums[4 * (i + 1) :][:20] for i in range(3)])
    match, size = np.zeros(20, np.complex64), np.zeros((2, 20))
    search.match_pattern(products, pattern, 4, match, size)
    assert_allclose(match, pattern @ parts, atol=1e-5)
    assert_allclose(size, [abs(pattern @ parts), (abs(parts) ** 2).sum(axis=0)], rtol=1e-5)


def test_a_window_loses_only_an_obvious_dc_offset():
    x = single(0, 2, 300) + np.complex64([[3], [0]])
    window, rms = search.cut_normalised(x, 20, 200, 30.0)
    plain = x[:, 20:220] - [[x[0, 20:220].mean()], [0]]
    assert rms == pytest.approx(np.sqrt(np.mean(abs(plain) ** 2)), rel=1e-5)
    assert_allclose(window, plain / rms, atol=1e-5)


def test_extremes_are_counted():
    x = single(0, 2, 100).view(np.float32).clip(-1, 0.8)
    expected = ((x[:, 10:190] == -1) | (x[:, 10:190] == np.float32(0.8))).sum(axis=1)
    assert search.count_extremes(x.view(np.int32), 10, 180).tolist() == expected.tolist()


def test_the_folded_preamble():
    x, signs = single(0, 2, 99), np.float32([1, -1, 1])
    folded, autocorrelation = ofdm.fold_preamble(x, 5.2, 0.1, signs, 8, 16)
    plain = x[:, 5:29] * np.exp(-0.2j * np.pi * np.arange(24)) * signs.repeat(8)
    assert_allclose(folded, plain.reshape(2, 3, 8).sum(axis=1), atol=1e-5)
    assert_allclose(autocorrelation, np.vdot(plain[:, :8], plain[:, 16:]), atol=1e-5)


def test_the_best_pattern_of_bins():
    spectra, patterns = single(0, 3, 16), np.arange(12).reshape(4, 3)
    power = (abs(spectra) ** 2).sum(axis=0)
    shares = power[patterns].sum(axis=1) / power.sum()
    own = (abs(spectra[:, patterns[shares.argmax()]]) ** 2).sum(axis=1) / (abs(spectra) ** 2).sum(1)
    expected = shares.argmax(), shares.max(), own.min()
    assert_allclose(ofdm.best_bin_pattern(spectra, patterns), expected, 1e-5)


def test_the_misfit_of_the_outermost_pilots_is_their_leave_one_out_error():
    rng, x, noise = np.random.default_rng(0), single(0, 2, 6, 1, 3), 0.1
    vectors = np.linalg.qr(rng.normal(size=(2, 6, 6)))[0].astype(np.float32)
    gain, eigenvalues = np.array([2.0, 5.0]), rng.uniform(0, 2, (2, 6))
    variances, expected = gain[:, None] * eigenvalues + noise, np.zeros(2)
    for k in range(2):
        gains, C = vectors[k].T @ x[k, :, 0], (vectors[k].T * variances[k]) @ vectors[k]
        for edge, t in enumerate((0, 5)):
            rest = np.delete(np.arange(6), t)
            predictor = np.linalg.solve(C[np.ix_(rest, rest)], C[rest, t])
            error = np.mean(abs(gains[t] - predictor @ gains[rest]) ** 2)
            expected[edge] += error / (C[t, t] - predictor @ C[rest, t]) / 2
    filtered = (x * (gain[:, None] / variances)[..., None, None]).astype(np.complex64)
    found = pilots.edge_misfits(filtered, gain, eigenvalues, np.ones((2, 1)), noise, vectors)
    assert_allclose(found, expected, rtol=1e-4)


def test_pairs_of_subcarriers_are_compared():
    symbol, on, off = single(0, 3, 6), np.array([0, 3, 4]), np.array([1, 2, 5])
    power = (abs(symbol) ** 2).sum(axis=0)
    plain = (power[on] - power[off]) / (power[on] + power[off])
    pairs, *means = ofdm.compare_pairs(symbol, on, off)
    assert_allclose(pairs, plain, atol=1e-6)
    assert_allclose(means, [plain.mean(), abs(plain).mean(), power[off].mean()], atol=1e-5)


def test_demodulation_is_a_dft_at_fractional_times():
    x, starts, cfo = single(0, 2, 200), np.array([20.3, 90.8]), 0.013
    windows = ofdm.cut_fft_windows(x, starts, 4.0, cfo, 32, True)
    grid = ofdm.pick_subcarriers(np.fft.fft(windows), starts, 4.0, cfo, 24)
    rows, subcarriers = np.vstack([x, x.conj(), np.ones(200)]), np.r_[-12:0, 1:13]
    for symbol, start in enumerate(starts):
        t = round(start - 4) + np.arange(32)
        waves = np.exp(-2j * np.pi * (cfo * t[:, None] + np.outer(t - start, subcarriers) / 32))
        assert_allclose(grid[:, symbol], rows[:, t] @ waves, atol=1e-3)


def test_pilots_are_gathered():
    grid, inverse, elements = single(0, 3, 40), single(1, 2, 5), np.arange(20).reshape(2, 5, 2) * 2
    plain = grid.T[elements] * inverse[..., None, None]
    assert_allclose(synchronisation.gather_pilots(grid, elements, inverse), plain, atol=1e-6)


def test_correlations_between_blocks_and_neighbours():
    g = single(0, 2, 8, 3, 4)
    plain = np.vecdot(g[:, :, :-1, :2], g[:, :, 1:, :2])
    assert_allclose(synchronisation.correlate_blocks(g, 2), plain, atol=1e-5)
    x = g.reshape(2, 2, -1)
    correlation, energy = synchronisation.correlate_neighbours(x, 12)
    assert_allclose(correlation, np.vecdot(x[..., :-12], x[..., 12:]).sum(axis=1), atol=1e-4)
    assert_allclose(energy, (abs(x) ** 2).sum(axis=(1, 2)), rtol=1e-5)


def test_the_middle_phase_leaves_out_weak_and_incoherent_devices():
    sizes, phases = np.array([9, 1, 1, 0.001]), np.array([0.1, -0.2, 0.4, -0.45])
    correlation = (sizes * np.exp(2j * np.pi * phases)).astype(np.complex64)
    energy = np.float32([10, 1, 5, 0.001])
    assert synchronisation.middle_phase(correlation, energy, 0.6, 3e-3) == pytest.approx(-0.05)


def test_the_line_through_the_combs_phases():
    subcarriers = np.float32([[-8, -4, 4, 8], [-7, -3, 1, 5]])
    steps = np.exp(2j * np.pi * (0.005 * subcarriers + [[0.1], [-0.3]])) * [1, 2, 3, 4]
    found = synchronisation.fit_phase_line(steps[..., None].astype(np.complex64), subcarriers)
    assert_allclose(found, (cycles(steps.sum()), 0.005), atol=1e-6)


def test_phases_are_interpolated_and_removed():
    g, shares = single(0, 2, 8, 3, 4), single(1, 2, 7).real.copy()
    phases, steps = (
        synchronisation.interpolate_phases(g, 4, shares),
        np.vecdot(g[:, :, :-1], g[:, :, 1:]),
    )
    assert_allclose(phases, cycles(steps.sum(axis=1)) @ shares, atol=1e-6)
    gains, symbols = single(2, 2, 8, 3, 4), np.arange(48).reshape(2, 8, 3) % 7
    aligned, rotation = synchronisation.remove_phases(gains, phases, symbols)
    assert_allclose(rotation, np.exp(2j * np.pi * phases), atol=1e-6)
    own = rotation[np.arange(2)[:, None, None], symbols, None]
    assert_allclose(aligned, gains / own, atol=1e-5)


def test_each_device_gets_its_combs_matrix():
    matrices, x = single(0, 4, 5, 8).real.copy(), single(1, 6, 10, 2, 3)
    plain = np.einsum("kji,kibn->kjbn", matrices[np.arange(6) % 4], x[:, 2:])
    assert_allclose(pilots.multiply_by_comb(matrices, x, 2), plain, atol=1e-5)


def test_the_mean_over_the_blocks_is_subtracted():
    x = single(0, 2, 8, 3, 5)
    mean, residual, energy, mean_energy = pilots.subtract_block_mean(x, 6, 2)
    plain = x.mean(axis=2, keepdims=True) * (np.arange(8) < 6)[:, None, None]
    assert_allclose(mean, plain[:, :6, :, :2], atol=1e-6)
    assert mean_energy == pytest.approx((abs(mean) ** 2).sum(), rel=1e-5)
    assert_allclose(residual, x - plain, atol=1e-6)
    assert_allclose(energy, (abs(x - plain)[..., :2] ** 2).sum(axis=(0, 2, 3)), rtol=1e-5)


def test_the_scatter_matrix():
    rows = single(0, 40, 7)
    plain = rows[:, :3].T @ rows[:, :3].conj()
    scatter, *sums = pilots.scatter_matrix(rows, 3)
    assert_allclose(scatter, plain, atol=1e-4)
    assert_allclose(sums, [plain.trace().real, (abs(plain) ** 2).sum()], rtol=1e-5)


def test_the_regression_for_dc_and_the_image():
    residual = single(0, 50, 3)
    fit, largest = pilots.regress_dc_and_image(residual)
    (image, dc, dc_of_image), shares = fit[:3, 0], fit[3:].real
    assert largest == pytest.approx((abs(fit[:2]) ** 2 * shares).max(), rel=1e-4)
    plain = np.linalg.lstsq(residual[:, 1:], residual[:, 0])[0]
    assert_allclose([image, dc - image * dc_of_image], plain, atol=1e-5)
    energy = (abs(residual) ** 2).sum(axis=0)
    apart = np.linalg.lstsq(residual[:, 2:], residual[:, 1])[1][0]
    assert_allclose(shares[:, 0], np.array([apart, energy[2]]) / energy[0], rtol=1e-4)


def test_the_power_in_null_resource_elements():
    grid, outside = single(0, 2, 3, 8), single(1, 2, 2, 3, 5)
    unused, combs = np.float32(np.arange(24).reshape(3, 8) % 3 == 0), np.array([[0, 4], [1, 5]])
    power, total = pilots.null_power(grid, unused, outside, combs, 2.0)
    plain = (abs(grid) ** 2 * unused).sum(axis=(0, 1))
    plain[combs] += 2 * (abs(outside[..., :2]) ** 2).sum(axis=(2, 3))
    assert_allclose([*power, total], [*plain, (abs(grid) ** 2).sum()], rtol=1e-5)


def test_levels_relative_to_one_of_them():
    levels, weights, floor = np.random.default_rng(0).random((3, 50), np.float32)
    plain = levels * weights / (0.7 * np.sort(levels * weights)[40] + floor)
    assert pilots.relative_levels(levels, weights, 0.7, floor, 40) == pytest.approx(plain.max())
    assert_allclose(levels, plain, rtol=1e-5)


def test_the_channels_power():
    x = single(0, 2, 6, 3, 4)
    excess = (abs(x) ** 2).sum(axis=(1, 2, 3)) - 72 * 0.1
    plain = excess / (8 * 3 * 4), excess / (72**0.5 * 0.1)
    assert_allclose(pilots.channel_power(x, 0.1, 8), plain, rtol=1e-5)


def test_the_offsets_of_known_gains():
    subcarriers = np.float32([[-8, -4, 4, 8]])
    phase = 0.02 * subcarriers[..., None] + (0.1 + 0.001 * subcarriers[..., None]) * [-1, 0, 1]
    gains = np.exp(2j * np.pi * phase)[..., None].astype(np.complex64)
    found = synchronisation.measure_offsets(gains, subcarriers, 0.3, 0.0)
    assert_allclose(found, [0.08, 0.1, 0.001], atol=1e-5)


def test_the_devices_measurements():
    H, phases, ones = single(0, 2, 4, 9), single(1, 2, 5).real.copy(), np.ones(2)
    heard, scales = np.array([True, False]), np.array([2.0, 3, 50])
    found = synchronisation.measure_devices(H, phases, 2 * ones, 7 * ones, heard, 4, scales)
    delay = 2 * cycles(np.vdot(H[0, :, :-4], H[0, :, 4:]))
    assert_allclose(found[:, 0], [delay, 3 * (phases[0, -1] - phases[0, 0]), 20, 7], atol=1e-5)
    assert np.isnan(found[:, 1]).all()


def test_the_wiener_filter_and_what_it_explains():
    rng, x = np.random.default_rng(0), single(0, 5, 6, 2, 3)
    gain, delays, times, squares = (rng.random(s) for s in (5, (4, 6), (5, 2), (4, 6, 9)))
    explained = pilots.wiener_filter(filtered := x.copy(), gain, delays, times, 0.1, squares)
    P, comb = gain[:, None, None], np.arange(5) % 4
    plain = P / (P * delays[comb, :, None] * times[:, None] + 0.1)
    assert_allclose(filtered, plain[..., None] * x, atol=1e-5)
    assert_allclose(explained, (P * plain).mT @ squares[comb])


def test_soft_bits_of_a_word_that_repeats():
    grid, terms, basis = single(0, 3, 2, 8), single(1, 1, 2, 3, 8), single(2, 1, 2, 2)
    symbols, combs = np.array([[[0, 1, 0, 1]]]), np.array([[0, 2, 4, 6]])
    H = np.einsum("tj,jnc->ntc", basis[0], terms[0])
    matched = (H.conj() * grid).sum(axis=0)[symbols[0, 0], combs[0]].astype(np.complex64)
    plain = matched.view(np.float32).reshape(2, 4).sum(axis=0)
    assert_allclose(header.soft_bits(grid, terms, basis, symbols, combs, 4)[0, 0], plain, atol=1e-5)


def test_the_agreement_with_the_header():
    soft, bits = single(0, 3, 48).real.copy(), np.arange(48) % 3 == 0
    plain = (soft * (1 - 2 * bits) / abs(soft).mean(axis=1, keepdims=True)).clip(-1.5, 1.5)
    total, word = header.add_copies(soft, np.array([5.0, 1, 9]), 4.5)
    assert_allclose(total, soft[0] + soft[2])
    assert word == int("".join("01"[int(x < 0)] for x in total), 2)
    scores, lowest = header.header_agreement(soft, int("100" * 16, 2), 1.5)
    assert_allclose(scores, plain.sum(axis=1) / np.linalg.norm(plain, axis=1), atol=1e-5)
    assert lowest == pytest.approx(plain.min())
