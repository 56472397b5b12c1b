"""Recordings laid out byte by byte here, and then replayed."""

import hashlib
import json
import tarfile
import wave
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import scipy.signal
import sigmf

from qotac_phy import InputError, convert, open_capture, replay
from tests.support import db, gaussian, over_air, profile, readings, rms, waveforms

LINK = profile()
F, G = readings(LINK, 3 * 960)
SENT = waveforms(LINK, F, G)
SAMPLES = over_air(SENT) / 2
PERIOD = SENT.shape[-1]


def encode(samples, datatype="cf32_le"):
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    rails = np.ascontiguousarray(np.atleast_2d(samples).T, complex).view(float)
    if kind != "f":
        rails = np.rint((rails + (kind == "u")) * 2 ** (bits - 1))
    return rails.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tobytes()


def write(stem, data, captures=({},), **fields):
    def core(table):
        return {f"core:{key}": value for key, value in table.items()}

    defaults = {"datatype": "cf32_le", "sample_rate": 2e6, "num_channels": 2, "version": "1.0.0"}
    document = {
        "global": core(defaults | fields),
        "captures": [core({"sample_start": 0} | capture) for capture in captures],
        "annotations": [],
    }
    Path(f"{stem}.sigmf-meta").write_text(json.dumps(document))
    Path(f"{stem}.sigmf-data").write_bytes(data)


def assert_replays(capture, bursts=(0, 1, 2)):
    rows = replay(capture, LINK).results
    assert rows.index.tolist() == [i for b in bursts for i in range(960 * b, 960 * b + 960)]
    assert rms(rows.f - F.mean(0)[rows.index]) < 0.8


@pytest.mark.parametrize(
    "datatype",
    [
        "ci8",
        "cu8",
        *(f"c{t}_{e}" for t in ("f32", "f64", "i16", "u16", "i32", "u32") for e in ("le", "be")),
    ],
)
def test_every_sigmf_datatype(folder, datatype):
    write("a", encode(SAMPLES, datatype), datatype=datatype)
    np.testing.assert_allclose(next(open_capture("a").blocks())[0].samples, SAMPLES, atol=0.006)
    assert_replays("a")


@pytest.mark.parametrize("name", ["a.1", "a.1.sigmf-meta", "a.1.sigmf-data"])
def test_any_of_a_pairs_names(folder, name):
    write("a.1", data := encode(SAMPLES), sha512=hashlib.sha512(data).hexdigest())
    assert_replays(name)


@pytest.mark.parametrize(
    "form", ["files", "collection", "tuples", "x.sigmf", "x.sigmf.gz", "x.sigmf.xz", "x.sigmf.zip"]
)
def test_one_file_per_antenna(folder, form):
    for name, row in zip("ab", SAMPLES, strict=True):
        write(name, encode(row), num_channels=1)
    streams = [[n, hashlib.sha512(Path(f"{n}.sigmf-meta").read_bytes()).hexdigest()] for n in "ab"]
    streams = streams if form == "tuples" else [{"name": n, "hash": h} for n, h in streams]
    Path("c.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    members = sorted(Path().glob("[ab].sigmf-*"))
    if form.endswith("zip"):
        with zipfile.ZipFile(form, "w", zipfile.ZIP_DEFLATED) as archive:
            for member in members:
                archive.write(member)
    elif form.startswith("x"):
        with tarfile.open(form, "w:" + form[8:]) as archive:
            for member in members:
                archive.add(member, f"{member.stem}/{member}")
    assert_replays(
        {"files": ["a", "b"], "collection": "c.sigmf-collection", "tuples": "c"}.get(form, form)
    )


def test_an_archive_from_the_sigmf_library(folder):
    write("a", encode(SAMPLES))
    sigmf.fromfile("a.sigmf-meta").archive("packed.sigmf")
    assert_replays("packed")


def test_headers_and_trailing_bytes_inside_bursts(folder):
    data = b"H" * 7 + encode(SAMPLES[:, :4000]) + b"H" * 13 + encode(SAMPLES[:, 4000:]) + b"T" * 5
    captures = [
        {"sample_start": 100, "header_bytes": 7},
        {"sample_start": 4100, "header_bytes": 13},
    ]
    write("a", data, captures, trailing_bytes=5, offset=100, dataset="other.bin")
    Path("a.sigmf-data").rename("other.bin")
    assert_replays("a")


def test_a_gap_between_segments(folder, caplog):
    captures = [{"global_index": 50}, {"sample_start": 4000, "global_index": 4550}]
    write("a", encode(np.delete(SAMPLES, slice(4000, 4500), axis=1)), captures)
    assert_replays("a", (0, 2))
    assert "lost 500 samples" in caplog.text
    convert("a", "b")
    assert replay("b", LINK).bursts[-1].position == pytest.approx(300 + 2 * PERIOD, abs=0.1)


@pytest.mark.parametrize(
    ("name", "datatype", "options"),
    [
        ("a.cf32", "cf32_le", {"channels": 2}),
        ("a_2ch_2Msps.cfile", "cf32_le", {}),
        ("a.cs16", "ci16_le", {"channels": 2, "sample_rate": 2e6}),
        ("a_2ch.CS8", "ci8", {}),
        ("a_2ch.cu8", "cu8", {}),
        ("a.bin", "ci16_le", {"channels": 2, "format": "cs16"}),
    ],
)
def test_raw_files(folder, name, datatype, options):
    Path(name).write_bytes(encode(SAMPLES, datatype))
    assert_replays(open_capture(name, **options))


@pytest.mark.parametrize(
    "array",
    [
        SAMPLES,
        SAMPLES.T,
        SAMPLES.T.copy(),
        np.asfortranarray(SAMPLES),
        SAMPLES.astype(">c16"),
        np.stack([SAMPLES.real, SAMPLES.imag], -1),
        SENT.sum(0).ravel(),
    ],
)
def test_npy(folder, array):
    np.save("a.npy", array)
    assert_replays("a.npy")


@pytest.mark.parametrize("dtype", ["int16", "float32", "uint8", "int24"])
def test_wav(folder, dtype):
    if dtype == "int24":
        with wave.open("a.wav", "wb") as out:
            out.setparams((4, 3, 2000000, 0, "NONE", ""))
            out.writeframes(
                np.frombuffer(encode(SAMPLES, "ci32_le"), np.uint8).reshape(-1, 4)[:, 1:].tobytes()
            )
    else:
        data = encode(SAMPLES, {"int16": "ci16_le", "float32": "cf32_le", "uint8": "cu8"}[dtype])
        scipy.io.wavfile.write("a.wav", 2000000, np.frombuffer(data, dtype).reshape(-1, 4))
    assert open_capture("a.wav").sample_rate == 2e6
    assert_replays("a.wav")


@pytest.mark.parametrize(
    ("up", "down", "off_hz", "swap"),
    [
        (6, 5, 0, False),
        (128, 125, 1e5, False),
        (5, 1, -3e6, False),
        (9, 10, 0, False),
        (2, 1, 7e5, True),
    ],
)
def test_another_rate_and_tuning_cost_under_half_a_db(folder, up, down, off_hz, swap):
    samples, rate = over_air(SENT, snr_db=20, lead=500)[:, :9000], 2e6 * up / down
    recorded = scipy.signal.resample(samples, 9000 * up // down, axis=1)
    recorded = recorded * np.exp(-2j * np.pi * off_hz / rate * np.arange(recorded.shape[1])) + 0.05
    write("plain", encode(samples))
    write(
        "a",
        encode(1j * recorded.conj() if swap else recorded),
        [{"frequency": 2.45e9 + off_hz}],
        sample_rate=rate,
    )
    plain, other = (rms(replay(name, LINK).results.f - F.mean(0)) for name in ("plain", "a"))
    assert db(other**2 / plain**2) < 0.5


def test_a_file_cut_in_mid_sample_gives_its_whole_bursts(folder, caplog):
    data = encode(SAMPLES)
    write("a", data[: 16 * 7000 + 3], sha512=hashlib.sha512(data).hexdigest())
    assert_replays("a", (0, 1))
    assert "cut short" in caplog.text


@pytest.mark.parametrize("ratio", [1, 2])
def test_a_stretch_of_nan_costs_only_its_burst(folder, caplog, ratio):
    samples = scipy.signal.resample(SAMPLES, ratio * SAMPLES.shape[1], axis=1)
    samples[1, 4000 * ratio :][:50] = np.nan
    write("a", encode(samples), sample_rate=2e6 * ratio)
    assert_replays("a", (0, 2))
    assert "50 samples are NaN" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": b""}, "data file .* is empty"),
        ({"datatype": "rf32_le"}, "real samples"),
        ({"datatype": "ci16"}, "byte order"),
        ({"num_channels": 10**9}, "from 1 to 64"),
        ({"sample_rate": "fast"}, "core:sample_rate"),
        ({"sample_rate": 1e6}, "sample rate 1e.06 must be"),
        ({"sha512": "0" * 128}, "hash"),
        ({"captures": [{"sample_start": 9}, {"sample_start": 3}]}, "not in the order"),
        (
            {"captures": [{"global_index": 9}, {"sample_start": 5, "global_index": 9}]},
            "runs backwards",
        ),
        ({"trailing_bytes": 10**9}, "more bytes than there are"),
        ({"description": "x" * 2**24}, "limit of 16 MB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_recordings_name_the_cause(folder, arguments, message):
    write("a", **{"data": encode(gaussian(np.random.default_rng(0), 2, 100))} | arguments)
    with pytest.raises(InputError, match=f"^a.*{message}"):
        replay("a", LINK)


def test_missing_files_are_named(folder):
    write("a", b"")
    Path("a.sigmf-data").rename("b.sigmf-data")
    for name, message in (
        ("a", "'a.sigmf-data' is missing"),
        ("b", "b.sigmf-meta is missing"),
        ("c", "No such file"),
    ):
        with pytest.raises(InputError, match=message):
            open_capture(name)
