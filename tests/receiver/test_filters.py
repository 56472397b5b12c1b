"""A radio's filters spoil a few subcarriers, whose error bars and intervals must show it."""

import numpy as np
import pytest
from scipy import signal

from tests.support import codes, decode, over_air, profile, readings, rms, rows_of, waveforms


def dc_blocker(frequencies):
    return signal.freqz([1, -1], [1, -0.998], frequencies, fs=1)[1]


def steep_low_pass(frequencies):
    return signal.freqs(*signal.cheby1(5, 0.4, 0.38, analog=True), frequencies)[1]


@pytest.mark.parametrize("cfo", [-0.019, 0.028])
@pytest.mark.parametrize("response", [dc_blocker, steep_low_pass])
def test_no_row_is_beyond_its_error_bars(response, cfo):
    link = profile()
    f, g = readings(link, 9600)
    samples = over_air(waveforms(link, f, g))
    count = samples.shape[1]
    samples = samples * np.exp(2j * np.pi * cfo * np.arange(count))
    bursts = decode(link, np.fft.ifft(np.fft.fft(samples) * response(np.fft.fftfreq(count))))
    rows, truth = rows_of(bursts), f.mean(axis=0)
    assert response is dc_blocker or not codes(bursts)
    trusted = rows.flagged == 0
    assert trusted.mean() >= 0.8
    assert np.all(((rows.f_low <= truth) & (truth <= rows.f_high))[trusted])
    errors = ((rows.f - truth) / rows.f_std)[trusted]
    assert np.abs(errors).max() < 6
    assert rms(errors) > 0.8
