"""The commands that work on files, as a user runs them."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import sigmf

from qotac_phy import load_profile
from tests.support import H2, PROFILE_TEXT, gaussian, profile, readings, rms

F, G = readings(profile(), 250)


def validate(name):
    subprocess.run([Path(sys.executable).with_name("sigmf_validate"), name], check=True)
    return sigmf.fromfile(name)


@pytest.fixture
def air(qotac):
    """Two devices' files, and their sum at two antennas as `air_2ch.cf32`."""
    for k in range(2):
        np.savetxt(f"d{k}.csv", np.column_stack([F[k], G[k]]), delimiter=",", header="f,g")
        assert (
            qotac(f"transmit link.toml --device {k} --values d{k}.csv --to d{k}.sigmf-meta").status
            == 0
        )
    samples = H2 @ [np.fromfile(f"d{k}.sigmf-data", np.complex64) for k in range(2)]
    samples = (samples + 0.003 * gaussian(np.random.default_rng(0), *samples.shape)).astype(
        np.complex64
    )
    samples.T.tofile("air_2ch.cf32")
    return samples


def test_simulate_prints_the_same_object_for_a_seed(qotac):
    first, again, other = (
        json.loads(qotac(f"simulate --bursts 3 --json --seed {s}").out) for s in (1, 1, 2)
    )
    assert first == again != other
    assert first["bursts_sent"] == first["bursts_received"] == 3
    assert first["bound_db"] < first["nmse_f_db"] < first["bound_db"] + 2


def test_simulate_exits_with_1_when_nothing_arrives(qotac):
    outcome = qotac("simulate --snr -40 --bursts 2 --json")
    assert (outcome.status, json.loads(outcome.out)["nmse_g_db"]) == (1, 0)


@pytest.mark.slow
def test_transmit_files_are_valid_and_line_up(air):
    first, second = (validate(f"d{k}.sigmf-meta") for k in range(2))
    assert first.get_annotations() == second.get_annotations()
    samples, marks = first.read_samples(), first.get_annotations()
    assert (len(marks), samples.shape, first.get_global_field("core:datatype")) == (
        3,
        air[0].shape,
        "cf32_le",
    )
    for mark in marks:
        samples[mark["core:sample_start"] :][: mark["core:sample_count"]] = 0
    assert not samples.any()


def test_readings_from_standard_input(qotac, air, monkeypatch):
    lines = "".join(f"{f!r} {g!r}\n" for f, g in zip(F[0].tolist(), G[0].tolist(), strict=True))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(lines.encode())))
    assert qotac("transmit link.toml --device 0 --values - --to piped.sigmf-meta").status == 0
    assert Path("piped.sigmf-data").read_bytes() == Path("d0.sigmf-data").read_bytes()


def test_results_in_every_format(qotac, air):
    for name in ("r.csv", "r.jsonl", "r.npy"):
        assert (
            qotac(f"replay air_2ch.cf32 --profile link.toml --reports b.jsonl --out {name}").status
            == 0
        )
    array, lines = np.load("r.npy"), Path("r.csv").read_text().splitlines()
    table = np.genfromtxt(lines, delimiter=",", names=True, dtype=None)
    assert table.dtype == array.dtype
    assert lines[0] == "index,burst,f,g,f_std,g_std,devices,flagged,f_low,f_high,g_low,g_high"
    assert table["index"].tolist() == list(range(250))
    assert (
        table["f"].tolist()
        == array["f"].tolist()
        == [json.loads(x)["f"] for x in Path("r.jsonl").read_text().splitlines()]
    )
    np.testing.assert_allclose(table["g_std"], array["g_std"], rtol=1e-3)
    assert rms(table["f"] - F.mean(0)) < 0.3
    assert [json.loads(x)["rows"] for x in Path("b.jsonl").read_text().splitlines()] == [
        100,
        100,
        50,
    ]
    assert qotac("replay air_2ch.cf32 --profile link.toml").out.splitlines() == lines


def test_a_histogram_has_a_column_per_bin(qotac):
    Path("link.toml").write_text(PROFILE_TEXT.replace('"mean"', '"histogram"\nbins = 3'))
    assert qotac("simulate link.toml --bursts 1 --out r.csv").status == 0
    table = np.genfromtxt("r.csv", delimiter=",", names=True)
    assert set(table["f_0"] + table["f_1"] + table["f_2"]) == {2}


def test_a_converted_recording_is_valid_and_needs_no_profile(qotac, air):
    assert qotac("convert air_2ch.cf32").refuses("--rate")
    assert qotac("convert air_2ch.cf32 --profile link.toml").status == 0
    np.testing.assert_array_equal(validate("air_2ch.sigmf-meta").read_samples().T, air)
    assert "250 rows" in qotac("replay air_2ch --out r.csv").err


def test_no_output_replaces_an_input(qotac, air):
    Path("alias.csv").symlink_to("air_2ch.cf32")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for line in (
        "replay air_2ch.cf32 --profile link.toml --out alias.csv",
        "replay air_2ch.cf32 --profile link.toml --out link.toml",
        "replay d0 --reports d0.sigmf-data",
        "convert d0 --out d0.sigmf-meta",
        "inspect d0 --annotate d0",
        "fit link.toml d0.csv d1.csv --out d1.csv",
        "simulate link.toml --out link.toml",
    ):
        assert qotac(line).refuses("is also an input"), line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failed_run_leaves_earlier_results(qotac, air, monkeypatch):
    Path("r.csv").write_text("earlier")
    Path("other.toml").write_text(PROFILE_TEXT.replace("50]", "60]"))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = qotac("replay air_2ch.cf32 --profile other.toml --out r.csv")
    assert outcome.status == 1
    assert "another profile" in outcome.err.splitlines()[-1]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"1,1\n" * 150 + b"1,x\n")))
    assert qotac("transmit link.toml --device 0 --values - --to d0.sigmf-meta").refuses("line 151")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "words"),
    [
        (
            "transmit link.toml --device 2 --values d0.csv --to x.sigmf-meta",
            ["link.toml", "device 2"],
        ),
        (
            "transmit link.toml --device 0 --values none.csv --to x.sigmf-meta",
            ["none.csv", "No such file"],
        ),
        ("transmit link.toml --device 0 --values d0.csv --to x.txt", ["NAME.sigmf-meta"]),
        (
            "transmit link.toml --device 0 --values d0.csv --to no/x.sigmf-meta",
            ["folder does not exist"],
        ),
        ("transmit link.toml --device 0 --values d0.csv --to pluto:", ["in full"]),
        ("receive link.toml --from pluto:ip:", ["in full"]),
        ("receive link.toml --from soapy:", ["name the driver"]),
        ("receive link.toml --from lime", ["pluto:URI or soapy:ARGS"]),
        ("replay air_2ch.cf32", ["--profile"]),
        ("replay d0.csv --profile link.toml", ["is text"]),
        ("replay d0 --channels 2", ["states 1 channel"]),
        ("replay d0 --out r.xlsx", [".jsonl"]),
        ("simulate --devices 1000000", ["devices", "128"]),
        ("simulate --antennas 0", ["antennas"]),
        ("simulate --bursts 0", ["bursts"]),
        ("simulate --snr nan", ["finite"]),
        ("simulate --seed -1", ["seed"]),
        ("simulate --set delay=2", ["delay_us"]),
        ("fit link.toml d0.csv", ["2 devices"]),
    ],
)
def test_bad_input_gets_one_line(qotac, air, line, words):
    assert qotac(line).refuses(*words)


@pytest.mark.slow
def test_a_files_name_stays_text(qotac, air):
    name = "[red]$x^{$\x1b_2ch.cf32"
    Path("air_2ch.cf32").rename(name)
    outcome = qotac("inspect --profile link.toml --plot page.svg", name)
    assert outcome.status == 0
    assert "[red]$x^{$\\x1b_2ch.cf32" in outcome.err


@pytest.mark.slow
def test_inspect_draws_and_annotates(qotac, air):
    outcome = qotac(
        "inspect air_2ch.cf32 --profile link.toml --plot page.png --annotate copy --json"
    )
    summary = json.loads(outcome.out)
    assert (summary["rows"], summary["findings"]) == (250, [])
    assert Path("page.png").read_bytes().startswith(b"\x89PNG")
    assert (
        validate("copy.sigmf-meta").get_annotations()
        == sigmf.fromfile("d0.sigmf-meta").get_annotations()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "finding"),
    [
        (np.zeros_like, "no signal"),
        (lambda x: gaussian(np.random.default_rng(0), 2, 10**5), "no signal"),
        (lambda x: np.clip(x.view(np.float32), -0.2, 0.2).view(np.complex64), "clipping"),
        (lambda x: scipy.signal.resample_poly(x, 6, 5, axis=1), "--rate 2400000"),
        (lambda x: x[:1], "decode with --channels 1"),
        (
            lambda x: H2 @ [np.roll(row, 40 * k) for k, row in enumerate(np.linalg.solve(H2, x))],
            "out of step",
        ),
    ],
)
def test_inspect_says_why(qotac, air, spoil, finding):
    spoil(air).astype(np.complex64).T.tofile("air_2ch.cf32")
    assert finding in qotac("inspect air_2ch.cf32 --profile link.toml --plot page.png").out


def test_inspect_with_a_wrong_profile_or_none(qotac, air):
    Path("other.toml").write_text(PROFILE_TEXT.replace("= 2\n", "= 3\n"))
    assert "wrong profile" in qotac("inspect air_2ch.cf32 --profile other.toml").out
    assert "3 bursts were found; give --profile" in qotac("inspect air_2ch.cf32").out


def test_fit_writes_a_profile(qotac, air):
    assert qotac("fit link.toml d0.csv d1.csv --out fitted.toml").status == 0
    fitted = load_profile("fitted.toml")
    assert (fitted.f.mean, fitted.g.phi_std) == pytest.approx((F.mean(), np.log(G).std()), rel=1e-3)


@pytest.mark.slow
def test_help_and_transmit_import_nothing_heavy(air):
    script = (
        "import sys, qotac_phy.cli as c\ntry: c.main(sys.argv[1:])\nfinally: print(*sys.modules)"
    )
    for line, absent in (
        ("--help", "numpy"),
        ("transmit link.toml --device 0 --values d0.csv --to x.sigmf-meta", "scipy"),
    ):
        modules = subprocess.check_output(
            [sys.executable, "-c", script, *line.split()], text=True
        ).split()
        assert not {absent, "matplotlib", "adi"} & set(modules)


def test_simulate_prints_the_rms_error_in_the_functions_units(qotac):
    for k, own in enumerate(np.random.default_rng(0).uniform(0.5, 2, (2, 300, 2))):
        np.savetxt(f"own{k}.csv", own, delimiter=",", header="f,g", comments="")
    out = qotac("simulate link.toml --values own0.csv --values own1.csv --out r.csv").out
    rows = np.genfromtxt("r.csv", delimiter=",", names=True)
    f, g = (np.sqrt(np.mean((rows[x] - rows[f"true_{x}"]) ** 2)) for x in "fg")
    assert f"own units: f {f:.3g}, g {g:.3g}." in out
