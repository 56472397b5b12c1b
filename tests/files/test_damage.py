"""Every reader gives a result or a one-line error, whatever has happened to its file."""

import io
import json
import tarfile
import tempfile
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
from hypothesis import given
from hypothesis import strategies as st

from qotac_phy import InputError, inspect, line_up, load_bench, load_profile, load_readings, replay
from qotac_phy.files.arrays import load_matrices
from qotac_phy.files.profiles import checked_profile
from qotac_phy.profile import Profile, Stream, profile_to_tables
from tests.support import PROFILE_TEXT, ROOT, over_air, profile, readings, waveforms

LINK = profile(values_per_burst=100)
SAMPLES = over_air(waveforms(LINK, *readings(LINK, 100)))
DATA = SAMPLES.T.tobytes()
DOCUMENT = {
    "global": {
        "core:datatype": "cf32_le",
        "core:sample_rate": 2e6,
        "core:num_channels": 2,
        "qotac:profile": profile_to_tables(LINK),
    },
    "captures": [
        {"core:sample_start": 0, "core:frequency": 2.45e9},
        {"core:sample_start": 90, "core:global_index": 90},
    ],
}
META = json.dumps(DOCUMENT).encode()


def saved(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def tarred(stream, mode="w"):
    with tarfile.open(fileobj=stream, mode=mode) as archive:
        for name, content in (("a.sigmf-meta", META), ("a.sigmf-data", DATA)):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


def zipped(stream):
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo("a.sigmf-meta"), META, zipfile.ZIP_DEFLATED)
        archive.writestr(zipfile.ZipInfo("a.sigmf-data"), DATA, zipfile.ZIP_DEFLATED)


def replays(path):
    rows = replay(path, LINK).results
    assert np.isfinite(rows.f + rows.g + rows.f_std + rows.g_std).all()


FILES = {
    "a.toml": (PROFILE_TEXT.encode(), load_profile),
    "bench.toml": ((ROOT / "hardware/pluto-bench.toml").read_bytes(), load_bench),
    "a.csv": (b'title\nf;g\n1,5;"1"\n2;0,5\n', lambda path: load_readings(path, LINK)),
    "long.csv": (
        b'id,"t (CET)",f,g\n,,K,%\n'
        + b"".join(b"%d,25.10.2026 02:%d0,1.5,1\n" % (n % 2, n // 2) for n in range(12)),
        lambda path: line_up(
            path,
            LINK,
            time=2,
            device_column="id",
            missing="hold",
            timezone="Etc/GMT-1",
            max_hold=600,
        ),
    ),
    "serial.txt": (
        b"12:00:00.1 -> f,g\n" + b"".join(b"12:00:0%d.1 -> 1,1\n" % n for n in range(9)),
        lambda path: load_readings(path, LINK, time="time", missing="hold"),
    ),
    "values.npy": (
        saved(lambda s: np.save(s, np.ones((3, 2)))),
        lambda path: load_readings(path, LINK),
    ),
    "h.mat": (saved(lambda s: scipy.io.savemat(s, {"H": np.ones((3, 2, 2))})), load_matrices),
    "a.sigmf-meta": (META, replay),
    "a.sigmf-data": (DATA, inspect),
    "a.sigmf-collection": (b'{"collection": {"core:streams": [{"name": "a"}]}}', replays),
    "b.sigmf": (saved(tarred), replays),
    "b.sigmf.xz": (saved(lambda s: tarred(s, "w:xz")), replays),
    "b.sigmf.zip": (saved(zipped), replays),
    "a.npy": (saved(lambda s: np.save(s, SAMPLES)), replays),
    "a.wav": (
        saved(lambda s: scipy.io.wavfile.write(s, 2000000, SAMPLES.T.copy().view(np.float32))),
        replays,
    ),
    "a_2ch.cf32": (DATA, replays),
}
EDITS = st.lists(
    st.tuples(
        st.integers(-200, 700) | st.integers(0, 10**5),
        st.sampled_from([0, 1, 4, 10**6]) | st.just(1),
        st.binary(max_size=4)
        | st.sampled_from([b"9" * 30, b"-", b'"', b"\n", b"[", b"\xff\xff\xff\x7f", b"\0"]),
    ),
    min_size=1,
    max_size=3,
)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-3, 70)
    | st.integers()
    | st.floats()
    | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=1)
    ),
    max_leaves=4,
)


@contextmanager
def result_or_one_line():
    try:
        yield
    except InputError as error:
        assert "\n" not in str(error)
        assert 0 < len(str(error)) < 500


def read(name, content):
    with tempfile.TemporaryDirectory() as folder:
        whole = {"a.sigmf-meta": META, "a.sigmf-data": DATA, "profile.toml": PROFILE_TEXT.encode()}
        for file, data in (whole | {name: content}).items():
            Path(folder, file).write_bytes(data)
        FILES[name][1](Path(folder, name))


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_damaged_bytes(name):
    read(name, FILES[name][0])

    @given(EDITS)
    def damaged(edits):
        content = bytearray(FILES[name][0])
        for position, length, replacement in edits:
            position %= len(content) + 1
            content[position : position + length] = replacement
        with result_or_one_line():
            read(name, content)

    damaged()


@pytest.mark.slow
@pytest.mark.parametrize(
    "key",
    [
        "datatype",
        "sample_rate",
        "num_channels",
        "offset",
        "trailing_bytes",
        "dataset",
        "sha512",
        "sample_start",
        "global_index",
        "header_bytes",
        "frequency",
    ],
)
@given(value=VALUES)
def test_any_value_in_the_metadata(key, value):
    document = json.loads(META)
    document["global"][f"core:{key}"] = document["captures"][1][f"core:{key}"] = value
    with result_or_one_line():
        read("a.sigmf-meta", json.dumps(document).encode())


@pytest.mark.slow
@pytest.mark.parametrize(("table", "settings"), [("link", Profile), ("f", Stream)])
@given(data=st.data())
def test_any_value_in_a_profile(table, settings, data):
    tables = profile_to_tables(LINK)
    tables["f"]["function"] = data.draw(
        st.sampled_from(["mean", "polynomial", "p_norm", "max", "weighted_mean", "histogram"])
    )
    tables[table] |= data.draw(
        st.dictionaries(
            st.sampled_from(list(settings.__dataclass_fields__)), VALUES, min_size=1, max_size=2
        )
    )
    with result_or_one_line():
        checked_profile(tables)
