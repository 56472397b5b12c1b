import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qotac_phy import InputError, Receiver
from qotac_phy.dsp import Block
from qotac_phy.receiver import stream, windows
from qotac_phy.receiver.decode import Options
from qotac_phy.schemes import layout_of
from tests.support import decode, over_air, profile, readings, rms, rows_of, waveforms

LINK = profile()
F, G = readings(LINK, 5 * 960 + 17)
SENT = waveforms(LINK, F, G)
SAMPLES = over_air(SENT)
SAMPLES[:, 6000:12000] += 0.02


@pytest.mark.parametrize("chunk", [1, 7, 1000, 1024, 2817, 9999])
def test_any_chunking_gives_the_same_result(chunk):
    whole, pieces = (rows_of(decode(LINK, SAMPLES, size)) for size in (None, chunk))
    assert len(whole) == F.shape[1]
    for name, column in whole.columns().items():
        np.testing.assert_array_equal(pieces.columns()[name], column)


def test_threads_give_the_same_rows_in_the_same_order(monkeypatch):
    monkeypatch.setattr(stream, "_ANTENNAS_FOR_THREADS", 1)
    decoder = stream.StreamDecoder(LINK, Options())
    blocks = [Block(SAMPLES[:, i : i + 3000], i) for i in range(0, SAMPLES.shape[1], 3000)]
    rows = rows_of(b for batch in decoder.decode_blocks(blocks, threads=3) for b in batch)
    np.testing.assert_array_equal(rows.to_array(), rows_of(decode(LINK, SAMPLES)).to_array())


@settings(max_examples=25)
@given(st.integers(0, 3000), st.floats(-12, 9))
def test_samples_may_start_anywhere_and_have_any_scale(lead, exponent):
    samples = over_air(SENT[:, :1], lead=lead)[:, :-264] * 10**exponent
    (burst,) = decode(LINK, samples)
    assert burst.position == pytest.approx(lead, abs=0.1)
    assert rms(burst.results.f - F[:, :960].mean(0)) < 0.6


def test_lost_bursts_shift_no_row_and_padding_gives_none():
    rows = rows_of(decode(LINK, over_air(SENT[:, [0, 2, 5]])[:, 1000:]))
    assert rows.index.tolist() == [*range(1920, 2880), *range(4800, 4817)]
    assert set(rows.burst) == {2, 5}
    assert rms(rows.f - F.mean(0)[rows.index]) < 0.6


def test_adding_the_devices_samples_is_an_ideal_channel():
    rows = rows_of(decode(LINK, SENT.sum(axis=0).ravel()))
    np.testing.assert_allclose(rows.f, F.mean(0), atol=0.15)
    np.testing.assert_allclose(rows.g, np.sqrt(G.prod(0)), rtol=4e-3)
    assert not rows.flagged.any()


def test_burst_numbers_count_on_past_their_wrap():
    first = 2**32 // 961 - 2
    rows = rows_of(decode(LINK, over_air(waveforms(LINK, F, G, first))))
    assert rows.index.tolist() == list(range(first * 960, first * 960 + F.shape[1]))


def test_swapped_i_and_q_is_recognised():
    bursts = decode(LINK, SAMPLES.imag + 1j * SAMPLES.real)
    assert all(flag.code == "swapped" for burst in bursts for flag in burst.flags[:1])
    assert rms(rows_of(bursts).f - F.mean(0)) < 0.7


def test_a_reused_buffer_is_safe():
    receiver, buffer, bursts = Receiver(LINK), np.empty((2, 100), np.complex64), []
    for start in range(0, SAMPLES.shape[1] - 100, 100):
        buffer[:] = SAMPLES[:, start : start + 100]
        bursts += receiver.feed(buffer)
    assert len(rows_of(bursts + receiver.finish())) == F.shape[1]


def test_only_a_bursts_worth_of_samples_is_kept():
    run = windows._Stretch(layout_of(LINK), 2, 0)
    for _ in range(20):
        assert list(run.extend(SAMPLES))
        assert sum(chunk.shape[1] for chunk in run._chunks) < 6000


def test_samples_with_time_first_are_refused():
    with pytest.raises(InputError, match=r"\[antenna, time\]"):
        Receiver(LINK).feed(SAMPLES.T)


def test_bursts_with_no_silence_between_them_and_levels_far_apart():
    sent = SENT[..., :-64] * 10.0 ** -np.array([0, 1, 0, 1.25, 0, 1])[:, None]
    assert len(rows_of(decode(LINK, over_air(sent, snr_db=50)))) == F.shape[1]
