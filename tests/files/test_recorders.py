"""Recordings that say more, or less, than they hold."""

import json
import shlex
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.signal import resample_poly

from qotac_phy import InputError, load_profile, open_capture, replay
from qotac_phy.bench.wire import shared_key
from qotac_phy.files.arrays import load_matrices
from qotac_phy.files.recordings.names import read_name
from tests.support import assert_calibrated, gaussian, over_air, readings, waveforms

ROWS = 6 * 960
QOTAC = [sys.executable, "-m", "qotac_phy"]


@pytest.fixture
def air(folder):
    """`[time, antenna]` with its peak at 0.7, and a check of what a replay gives."""
    link = load_profile("link.toml")
    f, g = readings(link, ROWS)
    x = np.pad(over_air(waveforms(link, f, g)), ((0, 0), (0, 1500))).T

    def check(capture):
        rows = replay(capture, link).results
        assert rows.index.tolist() == list(range(ROWS))
        assert not rows.flagged.any()
        assert_calibrated(rows, f, g)

    return np.ascontiguousarray(x * (0.7 / np.abs(x).max())), check


def integers(x, kind="<i2"):
    return np.round(np.stack([x.real, x.imag], -1) * np.iinfo(kind).max).astype(kind).tobytes()


def chunk(name, data, length=None):
    return name + struct.pack("<I", len(data) if length is None else length) + data


def wav(data, rate=2_000_000, bits=16, length=None, before=b"", after=b"", name="a.wav"):
    layout = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 4, rate, rate * bits // 2, bits // 2, bits))
    body = b"WAVE" + layout + before + chunk(b"data", data, length) + after
    Path(name).write_bytes(chunk(b"RIFF", body))
    return name


def sigmf(name, x, **keys):
    own = {"core:datatype": "cf32_le", "core:num_channels": x.shape[1], "core:sample_rate": 2e6}
    meta = {"global": own | {f"core:{key}": value for key, value in keys.items()}}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta))
    x.tofile(f"{name}.sigmf-data")
    return name


def mat73(name, **arrays):
    """As MATLAB writes it: HDF5 after a block of text, with the axes in reverse."""
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, array in arrays.items():
            array = np.atleast_2d(array).T
            file[key] = (
                np.rec.fromarrays([array.real, array.imag], names="real,imag")
                if np.iscomplexobj(array)
                else array
            )
    with Path(name).open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return name


def test_a_stale_wav_length_loses_nothing_and_a_trailer_is_no_samples(air, caplog):
    x, check = air
    assert open_capture(wav(integers(x), after=chunk(b"LIST", bytes(40)))).length == len(x)
    assert not caplog.text
    check(wav(integers(x), length=8000))
    assert "states 8000; reading all" in caplog.text


@pytest.mark.parametrize(
    "told",
    [
        {"before": chunk(b"auxi", bytes(32) + struct.pack("<I", 2_450_600_000) + bytes(32))},
        {"after": chunk(b"auxi", '<?xml?><D RadioCenterFreq="2450600000"/>'.encode("utf-16-le"))},
        {"name": "HDSDR_20260314_120000Z_2450600kHz_RF.wav"},
    ],
)
def test_a_wavs_tuning_is_read(air, told):
    x, check = air
    aside = resample_poly(x, 2, 1) * np.exp(-2j * np.pi * 0.15 * np.c_[: 2 * len(x)])
    check(wav(integers(aside), 4_000_000, **told))


@pytest.mark.parametrize(
    ("stem", "rate", "tuning"),
    [
        ("HackRF-20260314_120000-433_92MHz-2_5MSps-2MHz", 2.5e6, 433.92e6),
        ("g001_868.3M_1024k", 1.024e6, 868.3e6),
        ("gqrx_20260314_120000_2450000000_4000000_fc", 4e6, 2.45e9),
        ("sigdigger_20260314_120000Z_4000000_2450000000_float32_iq", 4e6, 2.45e9),
        ("baseband_2450000000Hz_12-00-00_14-03-2026", None, 2.45e9),
        ("wifi_2.4GHz_take_2_4Msps", 4e6, None),
    ],
)
def test_recorders_names(stem, rate, tuning):
    assert (read_name(stem).sample_rate, read_name(stem).frequency) == (rate, tuning)


def test_what_a_name_tells_is_said(air, qotac):
    air[0].tofile("x-2_45GHz-2MSps-2ch.complex")
    said = qotac("replay x-2_45GHz-2MSps-2ch.complex --profile link.toml --out r.csv").err
    assert "by its name, the rate is 2 MS/s" in said
    assert "tuned to 2450 MHz" in said


def test_parts_and_late_antennas_by_their_offsets(air):
    x, check = air
    check([sigmf("late", x[7000:], offset=7100), sigmf("early", x[:7000], offset=100)])
    check([sigmf("a", x[:, :1], offset=5), sigmf("b", x[200:, 1:], offset=205)])


@pytest.mark.slow
def test_parts_and_late_antennas_by_their_bursts(air, caplog):
    x, check = air
    x[:7000].tofile("1-2ch.cf32")
    x[7000:].tofile("2-2ch.cf32")
    with pytest.raises(InputError, match=r"parts of one recording.*--parts"):
        check(["1-2ch.cf32", "2-2ch.cf32"])
    check(open_capture(["1-2ch.cf32", "2-2ch.cf32"], parts=True))
    np.save("rows.npy", np.stack([x[:, 0], np.roll(x[:, 1], 777)]))
    check("rows.npy")
    assert "antenna 1 by 777 samples late" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "kind"), [(16, "<i2"), (24, "<i4")])
def test_sdrangels_files(air, caplog, bits, kind):
    x, check = air
    head = struct.pack("<IQQII", 2_000_000, 2_450_000_000, 1_773_489_600_000, bits, 0)
    head += struct.pack("<I", zlib.crc32(head))
    names = ["0.sdriq", "1.SDRIQ"]
    for name, samples in zip(names, x.T, strict=True):
        counts = np.round(np.c_[samples.real, samples.imag] * 2 ** (bits - 1))
        written(name, head + counts.astype(kind).tobytes())
    capture = open_capture(names)
    assert (capture.sample_rate, capture.center_frequency) == (2e6, 2.45e9)
    np.testing.assert_allclose(next(capture.blocks())[0].samples, x.T, atol=2**-15)
    check(capture)
    assert "checksum" not in caplog.text
    with pytest.raises(InputError, match=r"no valid \.sdriq header"):
        open_capture(written("2.sdriq", integers(x)))


@pytest.mark.parametrize("name", ["A.SIGMF-META", "A.SIGMF-DATA", "A"])
def test_sigmf_in_capitals(air, name):
    x, check = air
    for path in Path().glob(sigmf("a", x) + ".sigmf-*"):
        path.rename(path.name.upper())
    check(name)


@pytest.mark.slow
def test_the_length_of_a_header_before_planar_antennas_is_found(air, qotac):
    name = written("a.cf32", bytes(1000) + air[0].T.tobytes())
    assert "--channels 2 --header 1000 --planar" in qotac(f"inspect {name} --profile link.toml").out


def test_matlabs_files(air):
    x, check = air
    scipy.io.savemat("a.mat", {"rx": resample_poly(x, 2, 1), "Fs": 4e6, "note": "text"})
    check("a.mat")
    check(mat73("b.mat", I=x.real.T, Q=x.imag.T))
    with pytest.raises(InputError, match="--variable"):
        check(mat73("c.mat", rx=x, tx=0 * x))
    check(open_capture("c.mat", variable="rx"))
    H = gaussian(np.random.default_rng(0), 5, 3, 2)
    assert np.array_equal(load_matrices(mat73("h.mat", H=H)), H)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["raw", "wav"])
def test_a_recorder_can_be_piped_in(air, kind):
    data = integers(air[0])
    flags = ["--format=cs16", "--channels=2"] * (kind == "raw")
    data = data if kind == "raw" else Path(wav(data, length=0)).read_bytes()
    command = [*QOTAC, "replay", "-", "--profile=link.toml", *flags]
    assert subprocess.run(command, input=data, capture_output=True).stdout.count(b"\n") == ROWS + 1


def written(name, data):
    Path(name).write_bytes(data)
    return name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cause", "make"),
    [
        ("sample type", lambda x: wav(integers(x, "i1"), bits=8)),
        ("sample type", lambda x: written("my take 2ch.cfile", integers(x))),
        ("sample type", lambda x: sigmf("a", x, datatype="ci16_le")),
        ("header", lambda x: written("a-2ch.cf32", bytes(22) + x.tobytes())),
        ("one after another", lambda x: written("a.cf32", x.T.tobytes())),
        ("header, and", lambda x: written("a.cf32", b"head" * 25 + x.T.tobytes())),
        ("header, and", lambda x: written("a.cs16", bytes(4096) + integers(x.T))),
        ("header", lambda x: written("a.cf32", bytes(22) + x.tobytes())),
        ("start apart", lambda x: sigmf("a", np.c_[np.roll(x[:, 0], 900), x[:, 1]])),
    ],
)
def test_inspect_prints_the_command_that_works(air, qotac, cause, make):
    name = make(air[0])
    said = qotac("replay --profile link.toml --out r.csv", name).err
    assert "qotac inspect" in said or cause == "start apart"
    found = json.loads(qotac("inspect --profile link.toml --json", name).out)
    assert cause in found["findings"][0]
    done = qotac("", *shlex.split(found["command"])[1:], "--out", "r.npy")
    assert done.status == 0
    assert np.load("r.npy")["flagged"].tolist() == [0] * ROWS


@pytest.mark.parametrize(
    ("data", "kind"),
    [
        (b"I,Q\n0.12,-0.53\n" * 50, "is text"),
        (b"PK\x03\x04" + bytes(26) + b"xl/workbook.xml", "is a spreadsheet"),
        (b"7z\xbc\xaf\x27\x1c" + bytes(90), "archive, not a recording; unpack"),
    ],
)
def test_what_is_not_samples_is_named(qotac, data, kind):
    assert qotac(f"replay {written('a.cs16', data)} --profile link.toml").refuses(kind)


def test_transmit_files_as_antennas_get_a_warning(qotac):
    Path("v.csv").write_text("f,g\n1,1\n")
    for k in range(2):
        qotac(f"transmit link.toml --device {k} --values v.csv --to {k}.sigmf-meta")
    assert "no channel was involved" in qotac("replay 0 1").err


@pytest.mark.slow
@pytest.mark.parametrize("line", ["inspect a --plot kept.png", "replay a --reports kept.jsonl"])
def test_a_closed_pipe_does_not_cost_the_file(air, line):
    sigmf("a", air[0])
    command = [*QOTAC, *line.split(), "--profile=link.toml"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        process.stdout.close()
    assert Path(line.split()[-1]).stat().st_size > 1000


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_failed_write_names_its_file(air, qotac):
    Path("full.csv").symlink_to("/dev/full")
    done = qotac(
        f"replay {sigmf('a', air[0])} --profile link.toml --out full.csv --reports r.jsonl"
    )
    assert "error: full.csv: No space" in done.err


def test_messages_are_short_and_suggest_only_what_is_near(qotac):
    assert qotac("simulate --set sprading=2").refuses("'spreading'")
    assert "nearest" not in qotac("simulate --set colour=red").err
    with pytest.raises(InputError, match="--key-file"):
        shared_key("ap-host:7846", None)  # only reads the address


def test_quiet_samples_on_an_offset_are_not_taken_for_text(folder):
    counts = np.random.default_rng(0).normal(70, 15, 8000).astype("<i2")
    counts[5] = ord("\n")
    assert open_capture(written("a.cs16", counts.tobytes())).length == 4000
