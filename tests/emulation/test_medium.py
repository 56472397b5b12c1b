"""The emulated medium against closed forms. Its clock is the test's, so nothing here is timed."""

import numpy as np
import pytest

from qotac_phy.emulation.medium import BufferedRealTimeMedium, Medium, RealTimeMedium
from qotac_phy.emulation.radio import PERFECT, Analogue, Chain, Radio
from tests.support import db, rms

TIME = np.arange(2**15)


def through(samples, analogue=None, **settings):
    medium = Medium(0)
    sender = medium.add(Radio(analogue=analogue or Analogue(), tx=Chain(**settings)))
    receiver = medium.add(Radio(analogue=PERFECT, tx=Chain(powered=False)))
    medium.burst(sender, samples.astype(np.complex64), 0)
    medium.start_receiving(receiver)
    return medium.receive(receiver, 1, len(samples), len(samples))[0][0]


def line_db(samples, frequency):
    return db(abs(np.mean((samples * np.exp(-2j * np.pi * frequency * TIME))[100:-100])) ** 2)


@pytest.mark.parametrize(("gain_db", "leak_db"), [(0, -50), (-20, -41), (-40, -32)])
def test_the_carrier_leaks_more_under_more_attenuation(gain_db, leak_db):
    received = through(0 * TIME, gain_db=gain_db, nominal_gain_db=gain_db, frequency=2.45001e9)
    assert line_db(received, 0.01) == pytest.approx(leak_db, abs=0.05)


def test_the_image_and_the_phase_noise():
    tone = np.exp(2j * np.pi * 0.125 * TIME)
    assert line_db(through(tone), -0.125) == pytest.approx(-35, abs=0.2)
    received = through(tone, Analogue((-300, -300), 1.0, -300))
    assert np.degrees(rms(np.angle(received / tone)[100:-100])) == pytest.approx(1, rel=0.05)


def test_the_filters_are_flat_to_045_and_stop_what_a_shift_moves_past_them():
    def gain_db(frequency, offset=0.0, **settings):
        tone = np.exp(2j * np.pi * frequency * TIME)
        received = through(tone, frequency=2.45e9 + 1e6 * offset, **settings)
        return line_db(received, frequency + offset)

    assert gain_db(0.45) == pytest.approx(0, abs=0.1)
    assert gain_db(0.48) == pytest.approx(-6, abs=0.2)
    assert gain_db(-0.4, 0.15) == pytest.approx(0, abs=0.1)
    assert gain_db(0.4, 0.15) < -45
    assert gain_db(0.3, bandwidth=0.4e6) < -45


def test_real_time_air_waits_for_neither_side():
    clock = [0.0]
    medium = RealTimeMedium(0, clock=lambda: clock[0])
    sender = medium.add(Radio(analogue=PERFECT, start_delay_s=0))
    receiver = medium.add(Radio(analogue=PERFECT))
    medium.start_receiving(receiver)
    medium.stream(sender, np.ones(1000, np.complex64), 4000)
    clock[0] = 0.003
    medium.stream(sender, np.ones(1000, np.complex64), 4000)
    assert sender.dry_s == pytest.approx(0.002)
    clock[0] = 0.006
    lit = abs(medium.receive(receiver, 1, 5000, 20000)[0][0]) > 0.5
    assert np.flatnonzero(np.diff(lit)).tolist() == [999, 2999, 3999]
    assert not receiver.overflowed
    clock[0] = 0.1
    assert medium.receive(receiver, 1, 5000, 20000)[1] == pytest.approx(0.08, abs=0.0051)
    assert receiver.overflowed


def test_a_buffer_that_was_filled_ahead_never_overruns_a_smaller_read():
    medium = BufferedRealTimeMedium(1e-6)
    radio = medium.add(Radio(rx=Chain(rate=1e6)))
    medium.start_receiving(radio)
    reads = [medium.receive(radio, 1, count, 10**9) for count in (1000, 300, 300, 1000)]
    medium.stop_receiving(radio)
    assert [samples.shape[1] for samples, _ in reads] == [1000, 300, 300, 400]
    assert np.allclose(np.diff([start for _, start in reads]), [1e-3, 3e-4, 3e-4])
