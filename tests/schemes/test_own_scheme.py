"""A user's own scheme: what it gets, what becomes of its output, and how mistakes are reported."""

import csv
import inspect
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import qotac_phy
from qotac_phy import (
    Channel,
    InputError,
    Receiver,
    Scheme,
    Stream,
    StreamMapping,
    Transmitter,
    replay,
    simulate,
    sweep,
)
from tests.support import H2, db, over_air, profile, readings, rms

LINK = profile(f=Stream("sum", (-1, 1)), g=Stream("sum", (-1, 1)), values_per_burst=200)


class Twice(Scheme):
    """Each symbol is sent twice at unit power, and the receiver uses zero forcing."""

    name = "twice"
    elements = 2

    def transmit(self, readings, device, rng):
        s = np.sqrt(1.5) * (readings["f"] + 1j * readings["g"])
        return np.stack([s, s], axis=1)

    def receive(self, received):
        s = (np.linalg.pinv(received.H) @ received.y[..., None]).mean(axis=1)[..., 0] / np.sqrt(1.5)
        return {"f": s.real.sum(axis=1), "g": s.imag.sum(axis=1), "each": s.real}

    def expected(self, readings):
        f, g = readings["f"], readings["g"]
        return {"f": f.sum(axis=0), "g": g.sum(axis=0), "each": f.T}


def variant(**members):
    return type("Variant", (Twice,), members)()


@pytest.fixture
def source(folder):
    Path("mine.py").write_text(
        "import numpy as np\nfrom qotac_phy import Scheme\n" + inspect.getsource(Twice)
    )
    Path("link.toml").write_text(
        "[link]\ndevices = 2\nvalues_per_burst = 200\n"
        + "".join(f'[{name}]\nfunction = "sum"\nrange = [-1, 1]\n' for name in "fg")
    )
    return "mine.py:Twice"


def test_it_works_over_a_channel_made_in_plain_numpy():
    f, g = readings(LINK, 200)
    sent = np.array([Transmitter(LINK, k, scheme=Twice()).burst(f[k], g[k]) for k in range(2)])
    receiver = Receiver(LINK, scheme=Twice())
    (burst,) = receiver.feed(over_air(sent, snr_db=40)) + receiver.finish()
    columns = burst.results.columns()
    assert not burst.flags
    assert rms(columns["g"] - g.sum(axis=0)) < 0.02
    assert rms(columns["each_1"] - f[1]) < 0.02
    assert np.isnan([columns[name] for name in ("f_std", "f_low", "g_high")]).all()
    assert list(columns)[-2:] == ["each_0", "each_1"]
    json.dumps(burst.summary(), allow_nan=False)


@pytest.mark.parametrize(
    "faults",
    [{}, {"echo_us": 1.5, "delay_us": 2, "offset_hz": 100, "clock_ppm": 50}, {"doppler_hz": 100}],
)
def test_the_stated_variances_are_those_of_y_minus_h_s(faults):
    f, g = readings(LINK, 2000)
    s, ratios, done = np.sqrt(1.5) * (f + 1j * g).T, [], 0

    def receive(self, received):
        nonlocal done
        own, done = s[done : done + len(received.y)], done + len(received.y)
        rest = received.y - (received.H @ own[:, None, :, None])[..., 0]
        variance = received.noise_variance + received.channel_error_variance
        ratios.append(np.mean(np.abs(rest) ** 2 / variance[..., None]))
        assert received.active.tolist() == [True, True]
        return Twice.receive(self, received)

    simulate(LINK, Channel(antennas=4, **faults), f=f, g=g, scheme=variant(receive=receive))
    assert done == 2000
    assert db(np.mean(ratios)) == pytest.approx(0, abs=0.5)


@pytest.mark.slow
def test_a_sweep_meets_the_closed_form_of_zero_forcing():
    """Zero forcing has the error variance σ² / (N − K), and two copies halve it."""
    grid = {"model": ["ideal", "true_channel", "chain"]}
    rows = sweep(LINK, Channel(antennas=8), grid, scheme=Twice(), trials=60, workers=1)
    assert [row["stream"] for row in rows[:4]] == ["f", "g", "each_0", "each_1"]
    assert {(row["scheme"], row["bound_db"]) for row in rows} == {("twice", None)}
    ideal, true_channel, chain = (row["nmse_db"] for row in rows if row["stream"] == "f")
    assert ideal == pytest.approx(db(0.01 / 6 / 2), abs=0.6)
    assert true_channel - ideal == pytest.approx(db(144 / 128), abs=0.25)
    assert true_channel < chain < ideal + 1.5


def test_a_large_burst_arrives_in_pieces_with_their_row_numbers():
    calls = []

    def receive(self, received):
        calls.append(len(received.row))
        return {"position": received.row}

    link = replace(LINK, devices=16, values_per_burst=1500)
    scheme = variant(receive=receive, expected=Scheme.expected)
    run = simulate(link, Channel(antennas=16), bursts=1, scheme=scheme)
    assert len(calls) > 1
    assert run.results.extra["position"].tolist() == list(range(1500))
    assert run.summary()["nmse_f_db"] is None


def test_setup_runs_once_for_each_profile_and_may_set_the_elements():
    calls = []

    class Repeats(Twice):
        def setup(self, profile):
            calls.append(profile.devices)
            self.elements = profile.devices

        def transmit(self, readings, device, rng):
            return super().transmit(readings, device, rng)[:, :1].repeat(self.elements, axis=1)

    scheme = Repeats()
    for devices in (2, 3, 2):
        run = simulate(replace(LINK, devices=devices), bursts=1, scheme=scheme)
        assert run.summary()["nmse_f_db"] < -20
    assert calls == [2, 3]


class Labelled(Twice):
    inputs = ("label",)
    input_ranges = {"label": range(2)}  # noqa: RUF012

    def transmit(self, readings, device, rng):
        return np.stack([1 - 2 * readings["label"]] * 2, axis=1)

    def receive(self, received):
        s = (np.linalg.pinv(received.H) @ received.y[..., None]).mean(axis=1)[..., 0]
        return {"ones": np.sum(s.real < 0, axis=1)}

    def expected(self, readings):
        return {"ones": readings["label"].sum(axis=0)}


def test_other_inputs_reach_the_scheme_and_are_checked():
    run = simulate(LINK, inputs={"label": [[0, 1, 1], [0, 0, 1]]}, scheme=Labelled())
    assert run.results.extra["ones"].tolist() == [0, 1, 2]
    assert run.summary()["error_rate"] == {"ones": 0}
    for inputs, message in (
        ({"label": [[0, 1], [0, 2]]}, "device 1: row 1: label = 2 is not one of"),
        ({"lable": [[0], [0]]}, "has no input 'lable'"),
    ):
        with pytest.raises(InputError, match=message):
            simulate(LINK, inputs=inputs, scheme=Labelled())
    with pytest.raises(InputError, match="label are missing"):
        simulate(LINK, f=[[0], [0]], g=[[0], [0]], scheme=Labelled())


def test_without_pilots_the_scheme_gets_no_channel_and_y_keeps_its_scale():
    def receive(self, received):
        assert received.H is None and received.active is None
        return {"energy": np.mean(np.abs(received.y) ** 2, axis=(1, 2))} | {
            "noise": received.noise_variance[:, 0]
        }

    scheme = variant(coherent=False, receive=receive, expected=Scheme.expected)
    rows = simulate(LINK, Channel(antennas=2, matrices=H2), bursts=10, scheme=scheme).results
    assert rows.extra["energy"].mean() == pytest.approx(np.sum(np.abs(H2) ** 2) / 2, rel=0.05)
    assert db(rows.extra["noise"].mean()) == pytest.approx(db(0.01 * 144 / 128), abs=0.5)
    assert not rows.devices.any()


def sends(function):
    return {"transmit": lambda self, x, k, rng: function(Twice.transmit(self, x, k, rng))}


def gives(**columns):
    return {"receive": lambda self, r: {k: make(len(r.y)) for k, make in columns.items()}}


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (sends(lambda s: s[:, 0]), r"transmit returned the shape \(200,\).*\(200, 2\)"),
        (sends(lambda s: s / 0), "transmit returned NaN or infinity"),
        (sends(lambda s: 1.1 * s), "transmit uses too much power.* is 1.2"),
        (sends(lambda s: 1e200 * s), "transmit uses too much power"),
        (sends(lambda s: None), "transmit returned NoneType"),
        (sends(lambda s: s[0, 0, 0]), r"transmit raised IndexError.*test_own_scheme.py, line \d+"),
        ({"receive": lambda self, r: r.y}, "receive returned ndarray.*dict"),
        ({"receive": Scheme.receive}, "receive .*must define"),
        (gives(), "receive returned no columns"),
        (gives(f=lambda n: np.zeros(n + 1)), r"receive returned the shape \(201,\)"),
        (gives(f=lambda n: np.full(n, np.nan)), "receive returned NaN"),
        (gives(f=lambda n: np.zeros(n, complex)), "receive returned complex"),
        (gives(index=np.zeros), "receive .*index, which is a reserved name"),
        (gives(**{"=a,b": np.zeros}), "receive returned the column '=a,b'"),
        (gives(a=lambda n: np.zeros((n, 2)), a_1=np.zeros), "receive .*both written as a_1"),
        (gives(f=np.zeros), "expected returned the column g, which receive does not"),
        ({"expected": lambda self, x: {"f": x["f"]}}, "expected returned the shape"),
        ({"setup": lambda self, link: 1 / 0}, "setup raised ZeroDivisionError"),
        ({"elements": 0}, "elements must be a whole number"),
        ({"inputs": "data"}, "inputs must be a tuple"),
        ({"inputs": ("f", "g", "x")}, "random readings of its input x need a range"),
    ],
)
def test_a_mistake_names_the_scheme_and_the_method(members, message):
    with pytest.raises(InputError, match=f"scheme twice: {message}"):
        simulate(LINK, bursts=1, scheme=variant(**members))


def test_the_columns_may_not_change_between_bursts():
    names = iter("ab")
    scheme = variant(receive=lambda self, r: {next(names): r.row}, expected=Scheme.expected)
    with pytest.raises(InputError, match="scheme twice: receive changed the column a"):
        simulate(LINK, bursts=2, scheme=scheme)


def test_a_burst_of_extreme_readings_may_be_stronger_than_the_mean():
    ones = np.ones((2, 200))
    assert rms(simulate(LINK, f=ones, g=ones, scheme=Twice()).results.f - 2) < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate(LINK, scheme=Twice), r"write scheme=Twice\(\)"),
        (lambda: simulate(LINK, scheme="mine.py:Twice"), "only the command line"),
        (lambda: simulate(LINK, scheme=variant(name="")), "needs a name"),
        (lambda: simulate(LINK, scheme=variant(elements=10**12)), "a burst would be"),
        (lambda: simulate(replace(LINK, spreading=2), scheme=Twice()), "takes no spreading"),
        (lambda: simulate(LINK, scheme=Twice(), combiner="matched"), "only with the linear"),
        (lambda: simulate(LINK, scheme=Twice(), keep_cells=True), "only with the linear"),
        (lambda: qotac_phy.plan(replace(LINK, scheme="icc"), 2, 20), "only with the linear"),
        (
            lambda: sweep(LINK, Channel(), {}, scheme=variant(expected=Scheme.expected)),
            "needs its method expected",
        ),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_a_recording_says_which_scheme_it_needs(source, qotac):
    assert qotac(f"simulate link.toml --scheme {source} --bursts 2 --record air --out a.csv").out
    for more in ("", "--profile link.toml", "--scheme qotac"):
        assert qotac(f"replay air {more}").refuses("scheme twice", "--scheme")
    assert qotac(f"replay air --scheme {source} --out b.csv").status == 0
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
    table = np.genfromtxt("b.csv", delimiter=",", names=True)
    assert rms(table["f"] - table["each_0"] - table["each_1"]) < 1e-9
    assert np.isnan(table["f_low"]).all()
    for name in ("b.jsonl", "b.npy", "b.mat"):
        assert replay("air", scheme=Twice(), out=name).rows == 400
    assert np.array_equal(np.load("b.npy")["each_1"], table["each_1"])
    assert json.loads(Path("b.jsonl").read_text().splitlines()[0])["f_std"] is None
    assert qotac(f"inspect air --scheme {source} --plot page.png").status == 0


def test_a_profile_cannot_load_code(source, qotac):
    text = Path("link.toml").read_text()
    Path("link.toml").write_text(text.replace("[link]", f'[link]\nscheme = "{source}"'))
    assert qotac("simulate link.toml").refuses("only the command line")


def test_the_name_enters_the_fingerprint():
    f, g = readings(LINK, 200)
    sent = np.array([Transmitter(LINK, k, scheme=Twice()).burst(f[k], g[k]) for k in range(2)])
    receiver = Receiver(LINK, scheme=variant(name="another"))
    (burst,) = receiver.feed(over_air(sent)) + receiver.finish()
    assert [flag.code for flag in burst.flags] == ["other_profile"]


@pytest.mark.slow
def test_the_command_line_sweeps_it_against_q_otac(source, qotac):
    line = f"sweep link.toml --vary scheme=qotac,{source} --model ideal --trials 50 --out s.csv"
    assert qotac(f"{line} --workers 1").status == 0
    rows = csv.DictReader(Path("s.csv").read_text().splitlines())
    nmse = {row["scheme"]: float(row["nmse_db"]) for row in rows if row["stream"] == "f"}
    assert nmse["qotac"] - nmse["twice"] == pytest.approx(3, abs=0.3)
    assert Path("s.png").stat().st_size


@pytest.mark.parametrize(
    ("stream", "exact"),
    [
        (Stream("product", (0.5, 2)), lambda d: d.prod(axis=0)),
        (Stream("weighted_mean", (0, 1), weights=(1, 3)), lambda d: (d[0] + 3 * d[1]) / 4),
        (Stream("histogram", (0, 3), bins=3), lambda d: (d[..., None] // 1 == [0, 1, 2]).sum(0)),
        (Stream("sum", (0, 100), resolution=1), lambda d: d.round().sum(axis=0)),
    ],
)
def test_the_mapping_computes_the_functions_from_weighted_sums(stream, exact):
    link = profile(f=stream)
    mapping, (f, g) = StreamMapping(link), readings(link, 50)
    values = np.stack([mapping.encode({"f": f[k], "g": g[k]}, k) for k in range(2)], axis=-1)
    assert np.all(np.abs(values) <= mapping.limits + 1e-9)
    output = mapping.decode(np.sum(values * mapping.weights, axis=-1))
    np.testing.assert_allclose(output["f"], exact(f))
    np.testing.assert_allclose(output["g"], np.sqrt(g.prod(axis=0)))
