"""The spur canceller alone, on bursts with known timing and a channel in plain NumPy."""

import numpy as np
import pytest

from qotac_phy.receiver.impairments.spurs import cancel_spurs
from qotac_phy.receiver.ofdm import Sync
from qotac_phy.schemes import layout_of
from tests.support import gaussian, profile, readings, waveforms

LEAD, CFO = 64, 0.0031
# The power of one device's data, and the noise at an SNR of about 30 dB.
SIGNAL, NOISE = 0.05, 5e-5
LEAK = np.sqrt(SIGNAL * 10**-1.9)


class Scene:
    """One burst from every device, over a new random channel in each call of `burst`."""

    def __init__(self, antennas, devices, **settings):
        link = profile(devices, **settings)
        self.layout, self.antennas, self.rng = layout_of(link), antennas, np.random.default_rng(0)
        sent = waveforms(link, *readings(link, link.values_per_burst))[:, 0]
        self.sent = np.pad(sent, ((0, 0), (LEAD, 0)))
        self.time = np.arange(self.sent.shape[1])

    def burst(self, noise=NOISE):
        signal = gaussian(self.rng, self.antennas, len(self.sent)) @ self.sent
        signal = signal * np.exp(2j * np.pi * CFO * self.time)
        return signal + np.sqrt(noise) * gaussian(self.rng, *signal.shape)

    def spurs(self, positions, amplitude=LEAK):
        """Spurs at these positions, in subcarrier spacings, each with random phases."""
        gains = amplitude * np.exp(2j * np.pi * self.rng.random((self.antennas, len(positions))))
        frequencies = CFO + np.array(positions) / self.layout.fft_size
        return gains @ np.exp(2j * np.pi * np.outer(frequencies, self.time))

    def cancel(self, samples):
        rotation = np.ones((self.layout.devices, self.layout.symbols), np.complex64)
        samples = samples.astype(np.complex64, copy=False)
        return cancel_spurs(samples, self.layout, Sync(float(LEAD), CFO, 0.0), rotation)

    def levels(self, samples):
        """The power on each subcarrier over the noise, averaged over the antennas."""
        size = self.layout.fft_size
        shifted = samples * np.exp(-2j * np.pi * CFO * self.time)
        windows = shifted[:, : len(self.time) // size * size].reshape(-1, size)
        spectra = np.fft.fft(windows)[:, self.layout.subcarriers]
        return np.mean(np.abs(spectra) ** 2, axis=0) / (size * NOISE)


@pytest.mark.parametrize(("antennas", "devices"), [(1, 1), (2, 2), (8, 4), (2, 9)])
def test_a_burst_without_spurs_is_returned_as_it_is(antennas, devices):
    scene = Scene(antennas, devices)
    for interferer in (0, 0.2) * 5:
        other = gaussian(scene.rng, antennas, 1) * gaussian(scene.rng, len(scene.time))
        samples = (scene.burst() + interferer * other).astype(np.complex64)
        cleaned, residual = scene.cancel(samples)
        assert cleaned is samples
        assert not np.any([residual.remaining, residual.removed])
        # At the edges of the band, a little of the pilots remains and may pass for a weak spur.
        assert residual.possibly_missed[np.abs(scene.layout.subcarriers) < 36].max() < 1
        assert residual.possibly_missed.max() < 200


@pytest.mark.parametrize(("antennas", "devices"), [(1, 1), (4, 2), (2, 9)])
@pytest.mark.parametrize("scale", [0, 1])
def test_a_burst_without_noise_has_no_spur(antennas, devices, scale):
    scene = Scene(antennas, devices)
    samples = (scale * scene.burst(noise=0)).astype(np.complex64)
    cleaned, residual = scene.cancel(samples)
    assert cleaned is samples
    assert np.isfinite(residual).all()


@pytest.mark.parametrize("settings", [{}, {"max_delay_us": 12}, {"values_per_burst": 8000}])
@pytest.mark.parametrize("position", [-47.6, -5.0, 0.3, 1.5, 20.27, 49.4])
def test_a_strong_spur_is_cancelled_and_its_power_is_reported(position, settings):
    scene = Scene(2, 2, **settings)
    clean, spur = scene.burst(), scene.spurs([position], np.sqrt(SIGNAL))
    samples = (clean + spur).astype(np.complex64)
    original = samples.copy()
    cleaned, residual = scene.cancel(samples)
    assert np.array_equal(samples, original)
    assert scene.levels(cleaned - clean).max() < 3
    assert residual.removed.max() == pytest.approx(2 * scene.levels(spur).max(), rel=0.5)
    assert all(part.dtype == np.float32 for part in residual)


def test_a_spur_is_found_under_an_interferer_and_beside_a_dead_antenna():
    scene, alive = Scene(4, 2), np.array([[1], [0], [1], [1]])
    other = 0.5 * gaussian(scene.rng, 4, 1) * gaussian(scene.rng, len(scene.time))
    clean, spur = alive * (scene.burst() + other), alive * scene.spurs([2.4], 0.2)
    cleaned, _ = scene.cancel(clean + spur)
    assert scene.levels(cleaned - clean).max() < 0.01 * scene.levels(spur).max()


def test_multipath_does_not_disturb_the_cancellation():
    scene, errors = Scene(2, 2), []
    for _ in range(20):
        early, late = np.roll(scene.burst(), -7, axis=1), np.roll(scene.burst(0), 7, axis=1)
        clean = 2 * (early + late)
        cleaned, _ = scene.cancel(clean + scene.spurs(scene.rng.uniform(-3, 3, 2)))
        errors.append(scene.levels(cleaned - clean).max() / 4)
    assert np.percentile(errors, 90) < 5


def test_the_reported_error_covers_the_real_one():
    scene, real, reported = Scene(2, 2), 0, 0
    for _ in range(40):
        clean = scene.burst()
        cleaned, residual = scene.cancel(clean + scene.spurs(scene.rng.uniform(-3, 3, 2)))
        real += scene.levels(cleaned - clean).sum()
        reported += residual.remaining.sum()
    assert 0.1 * reported < real < reported


@pytest.mark.parametrize(("antennas", "devices", "spreading"), [(8, 4, 1), (2, 8, 4)])
def test_many_spurs_are_all_cancelled(antennas, devices, spreading):
    scene, errors = Scene(antennas, devices, spreading=spreading), []
    for _ in range(20):
        clean = scene.burst()
        cleaned, residual = scene.cancel(clean + scene.spurs(scene.rng.uniform(-3, 3, devices)))
        left = scene.levels(cleaned - clean)
        assert np.all(left < 5 * (1 + residual.remaining + residual.possibly_missed))
        errors.append(left.max())
    # Before the cancellation, a leak is about 1600 times as strong as the noise.
    assert np.percentile(errors, 75) < 5


@pytest.mark.parametrize(("antennas", "warned"), [(4, True), (8, False)])
def test_many_spurs_without_spare_antennas_may_hide_another(antennas, warned):
    scene = Scene(antennas, 4)
    _, residual = scene.cancel(scene.burst() + scene.spurs([-2.7, -1.2, 1.6, 2.9]))
    among = residual.possibly_missed[np.abs(scene.layout.subcarriers) <= 3]
    assert np.all((among > 0.5 * residual.removed.max()) == warned)


def test_a_spur_that_is_too_weak_to_subtract_is_reported():
    scene = Scene(2, 2)
    spur = scene.spurs([14.0], np.sqrt(4 * NOISE / 128))
    samples = (scene.burst() + spur).astype(np.complex64)
    cleaned, residual = scene.cancel(samples)
    assert cleaned is samples
    assert scene.layout.subcarriers[residual.possibly_missed.argmax()] == 14
    assert residual.possibly_missed.max() > scene.levels(spur).max()


def test_narrowband_interference_that_is_no_spur_is_reported():
    scene = Scene(2, 2)
    clean = scene.burst()
    cleaned, residual = scene.cancel(clean + scene.spurs(scene.rng.uniform(10, 16, 200), 0.005))
    left, reported = scene.levels(cleaned - clean), residual.remaining + residual.possibly_missed
    band = (scene.layout.subcarriers >= 10) & (scene.layout.subcarriers <= 16)
    # The receiver cannot tell the mean of what is left from noise.
    assert reported[band].sum() * (1 + left.mean()) > left[band].sum()
    assert reported[band].mean() > 10 * np.median(reported)
