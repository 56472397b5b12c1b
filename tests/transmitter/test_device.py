import numpy as np
import pytest

from qotac_phy import InputError, Stream, Transmitter
from qotac_phy.frame import training
from qotac_phy.schemes import layout_of
from qotac_phy.transmitter.device import placed_burst
from qotac_phy.transmitter.modulate import Placement
from tests.support import db, decode, over_air, profile, readings, rms, rows_of, waveforms

PLAIN = {"f": Stream("mean", (-1, 1)), "g": Stream("mean", (-1, 1))}


def length(link):
    return len(Transmitter(link, 0).burst([], []))


@pytest.mark.parametrize(("devices", "most"), [(1, 3), (4, 3), (20, 5)])
def test_burst_length(devices, most):
    assert length(profile(devices)) <= most * 960


@pytest.mark.parametrize(("devices", "repeats"), [(2, 2), (4, 4), (8, 4), (20, 10), (4, 64)])
def test_spreading_grows_a_burst_by_no_more_than_its_repeats(devices, repeats):
    assert length(profile(devices, spreading=repeats)) <= repeats * length(profile(devices))


def test_the_values_go_out_at_minus_13_dbfs():
    link = profile(**PLAIN)
    f, g = readings(link, 9600)
    values = waveforms(link, f, g) - waveforms(link, 0 * f, 0 * g)
    samples_with_values = 2 * 10 * 10 * 144
    assert db(np.sum(np.abs(values) ** 2) / samples_with_values) == pytest.approx(-13, abs=0.2)


@pytest.mark.parametrize("devices", [1, 5, 20, 32, 45, 128])
def test_no_sample_exceeds_full_scale(devices):
    link = profile(devices, **PLAIN)
    for k in range(0, devices, 3):
        assert np.abs(Transmitter(link, k).burst(np.ones(960), np.ones(960), number=k)).max() <= 1


def test_readings_that_undo_the_cover_stay_inside_full_scale_and_right():
    link = profile(**PLAIN)
    spike = training.scrambling_sequence(layout_of(link)).ravel()[layout_of(link).value_elements]
    f = np.array([spike, 0 * spike])
    sent = waveforms(link, f, f)
    assert np.abs(sent).max() <= 1
    assert rms(rows_of(decode(link, over_air(sent, snr_db=60))).f - spike / 2) < 0.02


@pytest.mark.parametrize("device", [-1, 2, 0.5])
def test_a_device_out_of_range_is_refused(device):
    with pytest.raises(InputError, match="devices 0 to 1"):
        Transmitter(profile(), device)


@pytest.mark.parametrize(("at", "ppm"), [(10.3, 0), (-7.5, 40), (1e9 + 0.9, -280)])
def test_a_placed_burst_is_the_burst_resampled(at, ppm):
    link = profile(1, **PLAIN)
    f, g = readings(link, 960)
    placement = Placement(at, 1 + ppm * 1e-6, 0.02)
    placed = placed_burst(Transmitter(link, 0), np.array([f[0], g[0]]), 3, 1, placement)
    (burst,) = decode(link, np.pad(placed.samples, 300))
    assert burst.position - 300 + placed.position == pytest.approx(at, abs=0.1)
    assert burst.offset_hz == pytest.approx(0.02 * 2e6, abs=1)
    assert burst.measurement.clock_ppm == pytest.approx(ppm, abs=3)
    assert db(rms(burst.results.f - f[0]) ** 2 * 3) < -50
