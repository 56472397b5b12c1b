"""Each kernel between the samples and the channel estimate, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qotac_phy.kernels import arrays, header, ofdm, pilots, search, synchronisation
from qotac_phy.kernels.arrays import all_finite
from qotac_phy.kernels.fft import twiddle_factors
from qotac_phy.receiver import doppler, measurement, synchronise
from qotac_phy.receiver.noise import WHITE
from tests.kernels.support import real, single


def cycles(x):
    return np.angle(x) / (2 * np.pi)


def test_lagged_sums_over_two_calls():
    x, recent = single(0, 2, 512), np.zeros((2, 32), np.complex64)
    products, energies = np.zeros((4, 16), np.complex64), np.zeros((4, 4), np.float32)
    for first in (0, 2):
        some = slice(first, first + 2)
        search.lagged_sums(x, 128 * first, 30.0, recent, products[some], energies[some])
    lagged = (np.pad(x, ((0, 0), (32, 0)))[:, :-32].conj() * x).sum(axis=0)
    assert_allclose(products.ravel(), lagged.reshape(-1, 8).sum(axis=1), atol=1e-5)
    assert_allclose(energies.ravel(), (abs(x) ** 2).reshape(2, -1, 32).sum(axis=(0, 2)), rtol=1e-5)


def test_the_match_with_a_pattern():
    products, pattern = single(0, 40), np.float32([1, -1, -1])
    sums = np.convolve(products, np.ones(4), "valid")
    parts = np.array([sums[4 * (i + 1) :][:20] for i in range(3)])
    match, size = np.zeros(20, np.complex64), np.zeros((2, 20))
    search.match_pattern(products, pattern, 4, match, size)
    assert_allclose(match, pattern @ parts, atol=1e-5)
    assert_allclose(size, [abs(pattern @ parts), (abs(parts) ** 2).sum(axis=0)], rtol=1e-5)


def test_only_peaks_that_are_high_even_and_the_highest_nearby_count():
    sizes = np.zeros((2, 60))
    sizes[0, [5, 8, 20, 30, 40, 43]] = 3, 4, 0.5, 3, 2, 2
    sizes[1, 30] = 100
    assert search.highest_peaks(sizes, np.ones(15, np.float32), 4, 0.5, 5).tolist() == [8, 40]


def test_a_window_loses_only_an_obvious_dc_offset():
    x = single(0, 2, 300) + np.complex64([[3], [0]])
    window, rms = search.cut_normalised(x, 20, 200, 30.0)
    plain = x[:, 20:220] - [[x[0, 20:220].mean()], [0]]
    assert rms == pytest.approx(np.sqrt(np.mean(abs(plain) ** 2)), rel=1e-5)
    assert_allclose(window, plain / rms, atol=1e-5)


def test_extremes_are_counted():
    x = single(0, 2, 100).view(np.float32).clip(-1, 0.8)
    expected = ((x[:, 10:190] == -1) | (x[:, 10:190] == np.float32(0.8))).sum(axis=1)
    assert search.most_extremes(x.view(np.complex64), 5, 90) == expected.max()


@pytest.mark.parametrize("x", [abs(real(0, 23)), np.float32([2, 0, 2, 1, 0, 2])])
def test_the_value_of_each_rank(x):
    assert [arrays.value_of_rank(x, rank) for rank in range(len(x))] == np.sort(x).tolist()


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_found_in_either_row(value):
    good, bad = np.full(40, 1e308), np.append(np.ones(20), value)
    assert all_finite(good, good)
    assert not all_finite(good, bad) and not all_finite(bad, good)


def test_the_spectra_of_the_preamble():
    x, signs = single(0, 2, 200), np.float32([1, -1, 1])
    spectra, autocorrelation = ofdm.preamble_spectra(x, 5.2, 0.1, signs, 2, twiddle_factors(32))
    plain = x[:, 5:101] * np.exp(-0.2j * np.pi * np.arange(96)) * signs.repeat(32)
    assert_allclose(spectra, np.fft.fft(plain.reshape(2, 3, 32).sum(axis=1)), atol=1e-4)
    assert_allclose(autocorrelation, np.vdot(plain[:, :32], plain[:, 64:]), atol=1e-4)


def test_the_best_pattern_of_bins():
    spectra, patterns = single(0, 3, 16), np.eye(4, dtype=np.float32).repeat(4, axis=1)
    inside = abs(spectra) ** 2 @ patterns.T
    shares = inside.sum(axis=0) / inside.sum()
    expected = shares.argmax(), shares.max(), (inside[:, shares.argmax()] / inside.sum(1)).min()
    assert_allclose(ofdm.best_bin_pattern(spectra, patterns), expected, 1e-5)


def test_pairs_of_subcarriers_are_compared():
    symbol, on, off = single(0, 3, 8), np.array([0, 3, 4]), np.array([1, 2, 5])
    power = (abs(symbol) ** 2).sum(axis=0)
    plain = (power[on] - power[off]) / (power[on] + power[off])
    pairs, *means = ofdm.compare_pairs(symbol, on, off)
    assert_allclose(pairs, plain, atol=1e-6)
    assert_allclose(means, [plain.mean(), abs(plain).mean(), power[off].mean()], atol=1e-5)


@pytest.mark.parametrize("size", [64, 128, 256, 1024, 4096])
def test_demodulation_is_a_dft_at_fractional_times(size):
    """This covers the FFT, at every depth that a profile may ask for."""
    x, nominal, cfo = single(0, 2, size + 200), np.array([20.0, 90.0]), 0.013
    twiddles, edge = twiddle_factors(size), 3 * size // 8
    grid = ofdm.demodulate_symbols(x, nominal, 1.005, 0.2, 4.0, cfo, 0.5, twiddles, True)
    rows, subcarriers = np.vstack([x, x.conj(), np.ones(size + 200)]), np.r_[-edge:0, 1 : edge + 1]
    for symbol, start in enumerate(1.005 * nominal + 0.2):
        first = round(start - 4)
        t = first + np.arange(size)
        spectra = np.fft.fft(rows[:, t] * np.exp(-2j * np.pi * cfo * t))[:, subcarriers]
        plain = 0.5 * spectra * np.exp(2j * np.pi * (start - first) * subcarriers / size)
        assert_allclose(grid[:, symbol], plain, atol=1e-6 * size)


def test_pilots_are_gathered():
    grid, inverse = single(0, 3, 4, 20), single(1, 2, 8)
    elements = np.arange(32).reshape(2, 2, 8) * 2
    plain = (grid.reshape(3, -1)[:, elements] * inverse[:, None]).transpose(1, 2, 0, 3)
    assert_allclose(synchronisation.gather_pilots(grid, elements, inverse), plain, atol=1e-6)


@pytest.mark.parametrize("lag", [1, 4])
def test_neighbours_are_correlated_within_each_run(lag):
    x = single(0, 6, 12)
    found = synchronisation.correlate_neighbours(x.ravel(), 12, lag)
    assert_allclose(found, np.vdot(x[:, :-lag], x[:, lag:]), atol=1e-4)


def test_the_middle_step_leaves_out_weak_and_incoherent_devices():
    sizes, steps = np.c_[[3, 1, 1, 0.01]], np.c_[[0.1, -0.2, 0.4, -0.45]]
    gains = (sizes * np.exp(2j * np.pi * steps * np.arange(24))).astype(np.complex64)
    gains[2] += 2 * single(0, 24)
    assert synchronisation.middle_step(gains[:, None, None], 0.6, 3e-3) == pytest.approx(-0.05)


def test_the_line_through_the_combs_phases():
    subcarriers = np.arange(-16, 16, 4, dtype=np.float32) + np.float32([[0], [1]])
    steps = np.exp(2j * np.pi * (0.005 * subcarriers + [[0.1], [-0.3]])) * np.arange(1, 9)
    gains = np.stack([np.ones((2, 8)), steps], axis=1)[:, :, None].astype(np.complex64)
    found = synchronisation.fit_phase_line(gains, subcarriers)
    assert_allclose(found, (cycles(steps.sum()), 0.005), atol=1e-6)


def test_the_offsets_of_known_gains():
    subcarriers = np.arange(-48, 48, 4, dtype=np.float32)[None]
    phase = 0.02 * subcarriers + (0.1 + 0.001 * (subcarriers + 2)) * np.c_[[-1, 0, 1]]
    grid, inverse = np.exp(2j * np.pi * phase)[None], np.ones((1, 24), np.complex64)
    elements = np.arange(72).reshape(1, 3, 24)
    found = synchronise._phase_steps(grid.astype("c8"), elements, inverse, subcarriers, WHITE)
    assert_allclose(found, [0.08, 0.1, 0.001], atol=1e-5)


def test_phases_are_interpolated_and_removed():
    gains, shares = single(0, 2, 3, 4, 8), real(1, 2, 7)
    phases = synchronisation.interpolate_phases(gains, 3, shares)
    steps = np.vecdot(gains[:, :-1, :3], gains[:, 1:, :3]).sum(axis=2)
    assert_allclose(phases, cycles(steps) @ shares, atol=1e-6)
    symbols = np.arange(48).reshape(2, 3, 8) % 7
    rotation = synchronisation.remove_phases(aligned := gains.copy(), phases, symbols)
    assert_allclose(rotation, np.exp(2j * np.pi * phases), atol=1e-6)
    own = rotation[np.arange(2)[:, None, None], symbols]
    assert_allclose(aligned, gains / own[:, :, None], atol=1e-5)


def test_gains_are_interpolated_to_the_middles_of_the_blocks():
    gains, filters, hops = single(0, 2, 3, 4, 8), real(1, 2, 3, 3), np.arange(16).reshape(2, 8) % 2
    plain = np.einsum("ktmb,kbnt->kmnt", filters[hops], gains)
    assert_allclose(doppler.at_block_middles(gains, filters, hops), plain, atol=1e-5)


def test_each_device_gets_its_combs_matrix():
    matrices, x = real(0, 4, 8, 48), single(1, 6, 2, 5, 10)
    plain = x[:, :, :3, 2:] @ matrices[np.arange(6) % 4, None]
    assert_allclose(pilots.multiply_by_comb(x, 3, 2, matrices), plain, atol=1e-5)


def test_the_antennas_are_mixed():
    x, matrix = single(0, 2, 3, 5, 8), single(1, 4, 4)
    assert_allclose(pilots.mix_antennas(x, matrix, 2.0), 2 * matrix @ x[:, :, :4], atol=1e-5)
    assert_allclose(pilots.mix_antennas(x, WHITE, 2.0), 2 * x)


@pytest.mark.parametrize("moving", [0, 3])
def test_the_channel_is_split_off(moving):
    x, used = single(0, 2, 3, 5, 8), np.float32(np.arange(8) < 6)
    channel, energy, mean_energy = pilots.split_off_channel(residual := x.copy(), used, 2, moving)
    mean = x.mean(axis=1, keepdims=True) * used
    assert_allclose(channel, (x * used if moving else mean)[:, :, :2], atol=1e-6)
    assert mean_energy == pytest.approx((abs(mean[:, :, :2]) ** 2).sum(), rel=1e-5)
    assert_allclose(residual, (x - mean) * (np.arange(8) >= moving), atol=1e-6)
    assert_allclose(energy, (abs(x - mean)[:, :, :2] ** 2).sum(axis=(0, 1, 2)), rtol=1e-5)


def test_the_scatter_matrix():
    x = single(0, 2, 3, 7, 8)
    plain = 0.5 * (x[:, :, :3] @ x[:, :, :3].conj().mT).sum(axis=(0, 1))
    scatter, *sums = pilots.scatter_matrix(x, 3, 0.5)
    assert_allclose(scatter, plain, atol=1e-4)
    assert_allclose(sums, [plain.trace().real, (abs(plain) ** 2).sum()], rtol=1e-5)


def test_the_regression_for_dc_and_the_image():
    x = single(0, 2, 3, 3, 8)
    fit, largest = pilots.regress_dc_and_image(x)
    (image, dc, dc_of_image), shares, residual = fit[:3, 0], fit[3:].real, x.mT.reshape(-1, 3)
    assert largest == pytest.approx((abs(fit[:2]) ** 2 * shares).max(), rel=1e-4)
    plain = np.linalg.lstsq(residual[:, 1:], residual[:, 0])[0]
    assert_allclose([image, dc - image * dc_of_image], plain, atol=1e-5)
    energy = (abs(residual) ** 2).sum(axis=0)
    apart = np.linalg.lstsq(residual[:, 2:], residual[:, 1])[1][0]
    assert_allclose(shares[:, 0], np.array([apart, energy[2]]) / energy[0], rtol=1e-4)


def test_the_power_in_null_resource_elements():
    grid, outside = single(0, 5, 3, 16), single(1, 2, 3, 2, 8)
    unused, combs = np.float32(np.arange(48).reshape(3, 16) % 3 == 0), np.arange(16).reshape(8, 2).T
    power, total = pilots.null_power(grid, unused, outside, combs.copy(), 2.0)
    plain = (abs(grid[:2]) ** 2 * unused).sum(axis=(0, 1))
    plain[combs] += 2 * (abs(outside) ** 2).sum(axis=(1, 2))
    assert_allclose([*power, total], [*plain, (abs(grid[:2]) ** 2).sum()], rtol=1e-5)


def test_the_channels_power():
    x = single(0, 2, 3, 4, 8) * (np.arange(8) < 6)
    excess = (abs(x) ** 2).sum(axis=(1, 2, 3)) - 72 * 0.1
    plain = excess / (8 * 3 * 4), excess / (72**0.5 * 0.1)
    assert_allclose(pilots.channel_power(x, 0.1, 6), plain, rtol=1e-5)


def test_the_wiener_filter_and_what_it_explains():
    rng, x = np.random.default_rng(0), single(0, 5, 2, 3, 8)
    gain, delays, times, squares = (rng.random(s) for s in (5, (4, 8), (5, 2), (4, 6, 16)))
    explained = pilots.wiener_filter(filtered := x.copy(), gain, delays, times, 0.1, squares)
    P, comb = gain[:, None, None], np.arange(5) % 4
    plain = P / (P * delays[comb, None] * times[..., None] + 0.1)
    assert_allclose(filtered, plain[:, :, None] * x, atol=1e-5)
    assert_allclose(explained, (P * plain)[..., :6] @ squares[comb])


def test_the_misfit_of_the_outermost_pilots_is_their_leave_one_out_error():
    rng, x, noise = np.random.default_rng(0), single(0, 2, 1, 3, 8), 0.1
    vectors = np.linalg.qr(rng.normal(size=(2, 8, 8)))[0].astype(np.float32)
    gain, eigenvalues = np.array([2.0, 5.0]), rng.uniform(0, 2, (2, 8))
    variances, expected = gain[:, None] * eigenvalues + noise, np.zeros(2)
    for k in range(2):
        gains, C = vectors[k] @ x[k, 0].T, (vectors[k] * variances[k]) @ vectors[k].T
        for edge, t in enumerate((0, 7)):
            rest = np.delete(np.arange(8), t)
            predictor = np.linalg.solve(C[np.ix_(rest, rest)], C[rest, t])
            error = np.mean(abs(gains[t] - predictor @ gains[rest]) ** 2)
            expected[edge] += error / (C[t, t] - predictor @ C[rest, t]) / 2
    filtered = (x * (gain[:, None] / variances)[:, None, None]).astype(np.complex64)
    edges = vectors[:, [0, -1]].copy()
    found = pilots.edge_misfits(filtered, gain, eigenvalues, np.ones((2, 1)), noise, edges)
    assert_allclose(found, expected, rtol=1e-4)


def test_the_devices_measurements():
    H, phases, ones = single(0, 2, 1, 2, 24), real(1, 2, 5), np.ones(2)
    heard = np.array([True, False])
    found = measurement._by_device(H, phases, 2 * ones, 7 * ones, heard, (2.0, 3.0, 50.0))
    halves = H[0].reshape(4, 12)
    delay = 2 * cycles(np.vdot(halves[:, :-4], halves[:, 4:]))
    assert_allclose(found[:, 0], [delay, 3 * (phases[0, -1] - phases[0, 0]), 20, 7], atol=1e-5)
    assert np.isnan(found[:, 1]).all()


def test_soft_bits_of_a_word_that_repeats():
    grid, terms, basis = single(0, 3, 2, 8), single(1, 1, 2, 3, 8), single(2, 1, 2, 2)
    symbols, combs = np.array([[[0, 1, 0, 1]]]), np.array([[0, 2, 4, 6]])
    H = np.einsum("tj,jnc->ntc", basis[0], terms[0])
    matched = (H.conj() * grid).sum(axis=0)[symbols[0, 0], combs[0]].astype(np.complex64)
    plain = matched.view(np.float32).reshape(2, 4).sum(axis=0)
    assert_allclose(header.soft_bits(grid, terms, basis, symbols, combs, 4)[0, 0], plain, atol=1e-5)


def test_the_copies_of_the_header_are_added():
    soft = real(0, 3, 48)
    word = header.add_copies(soft, np.array([5.0, 1, 9]), 4.5)
    assert word == int("".join("01"[int(x < 0)] for x in soft[0] + soft[2]), 2)


@pytest.mark.parametrize(("margin", "second_is_heard"), [(-0.01, True), (0.01, False)])
def test_a_device_is_heard_if_it_agrees_with_the_header(margin, second_is_heard):
    signs = 1 - 2 * (np.arange(48) % 3 == 0)
    soft = (real(0, 3, 48) + np.c_[[5, 0.3, 5]] * signs).astype(np.float32)
    plain = (soft * signs / abs(soft).mean(axis=1, keepdims=True)).clip(-1.5, 1.5)
    least = 4.5, float(plain[1].sum() / np.linalg.norm(plain[1]) + margin)
    heard, lowest = header.heard_devices(soft, int("100" * 16, 2), 1.5, np.r_[9.0, 9, 4], least)
    assert heard.tolist() == [True, second_is_heard, False]
    assert lowest == pytest.approx(plain.min())
