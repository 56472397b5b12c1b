"""One row per index, in recordings whose bursts are laid out here."""

import numpy as np
import pytest

from qotac_phy import inspect, replay
from tests.support import assert_calibrated, over_air, profile, readings, waveforms

LINK = profile(values_per_burst=100)
F, G = readings(LINK, 800)
SENT = waveforms(LINK, F, G)
OTHER = waveforms(LINK, *readings(LINK, 800, seed=1))


def only(device, number):
    return SENT[:, number] * (np.arange(2) == device)[:, None]


@pytest.fixture
def replayed(folder):
    def run(*bursts):
        sent = np.stack([SENT[:, b] if isinstance(b, int) else b for b in bursts], axis=1)
        np.save("air.npy", over_air(sent))
        reception = replay("air.npy", LINK)
        assert inspect("air.npy", LINK).reception.rows == reception.rows
        return reception

    return run


@pytest.mark.parametrize(
    "bursts",
    [
        [0, 1, 1, 2, 3],
        [0, 0, 1, 2, 3],
        [0, 1, 2, 0, 3],
        [0, 1, only(0, 2), only(1, 2), 3, 2],
        [only(0, 0), only(0, 1), 2, 0, 1, 3],
        [0, 0.1 * SENT[:, 1], 2, 1, 3],
        [0, 1, 0.1 * SENT[:, 1], 2, 3],
    ],
)
def test_the_better_copy_is_kept_in_its_place(replayed, bursts, caplog):
    reception = replayed(*bursts)
    rows = reception.results
    assert rows.index.tolist() == list(range(400))
    assert set(rows.devices) == {2}
    assert rows.f_std.max() < 1
    assert_calibrated(rows, F, G)
    assert (reception.bursts_received, reception.bursts_withheld) == (4, 0)
    assert reception.flags["duplicate"] == len(bursts) - 4
    assert "is dropped" in caplog.text
    assert "new run" not in caplog.text


def test_a_device_that_lags_by_whole_bursts_gives_each_index_once(replayed):
    reception = replayed(only(0, 0), only(0, 1), only(1, 0), only(0, 2), only(1, 1), only(1, 2))
    assert reception.results.index.tolist() == list(range(300))


def test_a_lost_burst_that_comes_later_is_put_in_order(replayed):
    reception = replayed(1, 3, 0, 2, 4)
    assert reception.results.index.tolist() == list(range(500))
    assert reception.bursts_missing == 0


@pytest.mark.parametrize(
    ("bursts", "numbers"),
    [
        ([0, 1, 2, 0, 1, 2, 3], None),
        ([0, 1, 2, 0], None),
        ([0, 1, 2, 3, 1, 2, 3], None),
        ([5, 6, 7, 0, 1], None),
        ([0, OTHER[:, 0], OTHER[:, 1]], [0, 0, 1]),
        ([only(0, 0), 1, 2, 0, 1, 2], [0, 1, 2, 0, 1, 2]),
        ([only(0, n) for n in (0, 1, 0, 1)], [0, 1, 0, 1]),
    ],
)
def test_senders_that_start_over_keep_all_their_rows(replayed, bursts, numbers, caplog):
    assert replayed(*bursts).results.burst[::100].tolist() == (numbers or bursts)
    assert "a new run begins at sample" in caplog.text
