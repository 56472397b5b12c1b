"""A bench sounds its devices one at a time, and `inspect` takes that for no fault."""

import numpy as np
from matplotlib.figure import Figure

from qotac_phy import Transmitter, inspect, open_capture
from qotac_phy.plots.inspect_plot import plot_inspection
from tests.support import H2, db, over_air, profile, readings, waveforms

LINK = profile(values_per_burst=100)
DATA = waveforms(LINK, *readings(LINK, 300))


def sounding(device):
    """[device, 1, time]: a burst without data from one device."""
    sent = np.zeros_like(DATA[:, :1])
    burst = Transmitter(LINK, device).burst([], [], number=1000 + device)
    sent[device, 0, : len(burst)] = burst
    return sent


def inspected(*bursts):
    over_air(np.concatenate(bursts, axis=1)).T.copy().tofile("bench.cf32")
    return inspect(open_capture("bench.cf32", format="cf32", channels=2, sample_rate=2e6), LINK)


def test_a_good_bench_has_no_fault_and_shows_every_channel(folder, monkeypatch):
    found = inspected(sounding(0), sounding(1), DATA)
    assert found.findings == []
    assert found.reception.describe() == "300 rows from 3 bursts"
    figures = []
    monkeypatch.setattr(
        Figure, "savefig", lambda figure, path, **_: figures.append(figure) or path.touch()
    )
    plot_inspection(found, "page.png")
    gains_db = [line.get_ydata().mean() for line in figures[0].axes[2].lines]
    np.testing.assert_allclose(gains_db, db(np.mean(abs(H2) ** 2, axis=0)), atol=0.3)


def test_a_device_that_is_missing_from_the_data_is_still_named(folder):
    found = inspected(sounding(0), sounding(1), DATA * np.array([1, 0])[:, None, None])
    assert found.findings[0].startswith("3 burst(s): device 1 not heard")


def test_a_device_that_never_answers_its_sounding_is_named(folder):
    (finding,) = inspected(sounding(0), sounding(0)).findings
    assert finding.endswith("no data. Device 1 was never heard")
