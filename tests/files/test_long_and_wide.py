"""One file that holds several sensors, with a column or with rows for each of them."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qotac_phy import InputError, Profile, Stream, line_up, load_bench, load_profile, load_readings
from qotac_phy.bench.device_pool import local_readings
from qotac_phy.files.readings.load import stream_readings
from qotac_phy.files.readings.reading_options import ReadingOptions
from tests.support import decode, over_air, rows_of

ONE = Profile(devices=2, f=Stream("mean", (0, 50)))
TWO = Profile(devices=2, f=Stream("mean", (0, 50)), g=Stream("mean", (0, 100)))
TOML = '[link]\ndevices = 2\n{}\n[f]\nfunction = "mean"\nrange = [0, 50]\n'
ROWS = np.arange(12)
BARN, SHED = 5 + ROWS / 4, 40 - ROWS / 2
pytestmark = pytest.mark.usefixtures("folder")


def write(name, header, rows):
    Path(name).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return name


def wide():
    return write("wide.csv", "t,barn,shed", zip(60 * ROWS, BARN, SHED, strict=True))


def long(title="where", names=("shed", "barn"), late=7, stacked=False, first=0):
    """The second sensor logs `late` seconds after the first, and begins with its row `first`."""
    rows = [(60 * i, names[0], SHED[i]) for i in ROWS]
    rows += [(60 * i + late, names[1], BARN[i]) for i in ROWS[first:]]
    return write("long.csv", f"t,{title},value", rows if stacked else sorted(rows))


def true_f(qotac, flags):
    Path("one.toml").write_text(TOML.format(""))
    done = qotac(f"simulate one.toml --out rows.csv {flags}")
    assert done.status == 0, done.err
    return np.genfromtxt("rows.csv", delimiter=",", names=True)["true_f"], done.err


def test_a_wide_file_serves_all_devices_and_says_what_it_read(qotac):
    mean, said = true_f(qotac, f"--values {wide()} --time t --columns barn --columns shed")
    assert np.allclose(mean, (BARN + SHED) / 2)
    assert "device 0: wide.csv, 12 rows from 0 to 660; f = 'barn' from 5 to 7.75" in said
    assert "device 1: wide.csv, 12 rows from 0 to 660; f = 'shed' from 34.5 to 40" in said
    assert qotac("fit one.toml wide.csv --columns barn --columns shed").status == 0


@pytest.mark.parametrize("columns", [[["barn"], ["shed"]], ["barn", "shed"], [[2], [3]]])
def test_each_devices_columns_from_python(columns):
    assert np.array_equal(line_up(wide(), ONE, columns=columns).f, [BARN, SHED])
    assert np.array_equal(load_readings("wide.csv", ONE, columns=columns, device=1), [SHED])


def test_two_columns_for_each_device():
    lined = line_up(wide(), TWO, columns=["barn,shed", "shed,barn"])
    assert np.array_equal([lined.f, lined.g], [[BARN, SHED], [SHED, BARN]])


def test_a_wide_file_in_which_each_sensor_writes_its_own_rows():
    write("a.csv", "t,a,b", [(0, 1, ""), (0, "", 2), (10, "", 4), (20, 5, ""), (20, "", 6)])
    lined = line_up("a.csv", ONE, columns=["a", "b"], time="t", missing="hold")
    assert lined.f.tolist() == [[1, 1, 5], [2, 4, 6]]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--values wide.csv --values wide.csv --columns barn,shed", ["'shed' is not used"]),
        ("--values wide.csv --columns barn", ["once for each device", "--device-column"]),
        ("--values wide.csv --columns barn --columns shed --columns t", ["3 times", "2 devices"]),
        ("--values wide.csv --columns barn --columns loft", ["no column 'loft'", "'shed'"]),
        ("--values wide.csv --time t --time barn", ["--time is given twice"]),
        ("--values wide.csv --missing hold --missing refuse", ["--missing is given twice"]),
        ("--values wide.csv --device-names a,b", ["needs --device-column"]),
        ("--values wide.csv --columns barn --columns shed --sheet a", ["not a workbook"]),
        ("--values wide.csv --columns barn --columns shed --max-hold 5", ["needs --time"]),
        ("--columns barn", ["without --values"]),
    ],
)
def test_flags_that_contradict_each_other_or_go_unused_are_refused(qotac, flags, words):
    wide()
    Path("one.toml").write_text(TOML.format(""))
    assert qotac(f"simulate one.toml {flags}").refuses(*words)


def test_one_column_for_all_devices_gets_a_warning(caplog):
    line_up([wide()] * 2, ONE, columns="barn")
    assert "every device sends the same readings" in caplog.text


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("late", [0, 7])
@pytest.mark.parametrize(
    ("title", "names"),
    [("where", ("shed", "barn")), ("Sensor ID", (10, 9)), ("Fühler", (2, 1)), ("node", "ba")],
)
def test_a_long_file_is_refused_until_its_column_is_named(title, names, late, stacked):
    name = long(title, names, late, stacked)
    # A column of numbers with an unknown title is not noticed if its first rows are all equal.
    cause = "--order file" if title == "Fühler" and stacked else f"{title}.*--device-column"
    with pytest.raises(InputError, match=cause):
        line_up([name] * 2, ONE, time="t", columns="value")
    assert np.array_equal(line_up(name, ONE, time="t", device_column=title).f, [BARN, SHED])


def test_a_long_file_without_times_is_refused_too():
    with pytest.raises(InputError, match="--device-column entity_id"):
        load_readings(long("entity_id", stacked=True), ONE, columns="value")
    assert len(load_readings("long.csv", ONE, columns="value", device_column="none")[0]) == 24


@pytest.mark.parametrize(
    ("title", "label"),
    [
        ("status", lambda i, x: "ok" if i % 5 else "low battery"),
        ("level", lambda i, x: "high" if x > 25 else "low"),
        ("weekday", lambda i, x: ("mo", "tu", "we", "th", "fr", "sa", "su")[i % 7]),
        ("sensor", lambda i, x: "old" if i < 30 else "new"),
        ("sensor", lambda i, x: "only"),
        ("id", lambda i, x: i),
        ("room", lambda i, x: 20 + i // 7 % 3),
        ("heater", lambda i, x: i % 2),
    ],
)
def test_a_column_of_states_is_not_taken_for_sensors(title, label):
    values = np.random.default_rng(1).uniform(0, 50, 60).round(2)
    write("a.csv", f"t,{title},f", ((i, label(i, x), x) for i, x in enumerate(values)))
    assert np.array_equal(load_readings("a.csv", ONE, time="t")[0], values)


def test_device_names_choose_and_order_the_sensors():
    with Path(long()).open("a") as stream:
        stream.write("5,door,open\n")
    with pytest.raises(InputError, match=r"3 name.*door.*--device-names"):
        line_up("long.csv", ONE, time="t", device_column="where")
    options = {"time": "t", "device_column": "where"}
    assert np.array_equal(line_up("long.csv", ONE, device_names="shed,barn", **options).f[0], SHED)
    assert np.array_equal(load_readings("long.csv", ONE, device_names="barn", **options), [BARN])
    with pytest.raises(InputError, match="has no 'loft'"):
        line_up("long.csv", ONE, device_names=["shed", "loft"], **options)
    with pytest.raises(InputError, match="give device="):
        load_readings("long.csv", ONE, **options)


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["", "start = 180\ninterval = 60"])
@pytest.mark.parametrize(
    "flags", ["long.csv --device-column where", "wide.csv --columns 2 --columns 3"]
)
def test_separate_hosts_share_one_file(qotac, flags, grid):
    """The barn's sensor begins three rows late, so its host must not count from its own start."""
    long(first=3)
    write("wide.csv", "t,barn,shed", ((60 * i, BARN[i] if i > 2 else "", SHED[i]) for i in ROWS))
    Path("one.toml").write_text(TOML.format(grid))
    for k in range(2):
        line = f"transmit one.toml --device {k} --time t --missing hold --to {k}.sigmf-meta"
        assert qotac(f"{line} --values {flags}").status == 0
    sent = np.array([np.fromfile(f"{k}.sigmf-data", "<c8") for k in range(2)])
    rows = rows_of(decode(load_profile("one.toml"), over_air(sent, snr_db=70)))
    assert np.allclose(rows.f, (BARN + SHED)[3:] / 2, atol=0.03)


def test_a_long_pipe_is_sent_burst_by_burst(monkeypatch):
    link = Profile(devices=2, f=ONE.f, g=TWO.g, values_per_burst=3)
    cells = [1, 2, 3, "", "", 6, 7]
    text = "id,f,g\n" + "".join(f"a,9,9\nb,{cell},{i}\n" for i, cell in enumerate(cells))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    options = ReadingOptions(device_column="id", device_names="a,b", missing="hold")
    batches = [batch[0].tolist() for batch in stream_readings("-", link, options, device=1)]
    assert batches == [[1, 2, 3], [3, 3, 6], [7]]


def test_dataframes_give_what_their_files_give():
    frame = pd.read_csv(long())
    lined = line_up(frame, ONE, time="t", device_column="where")
    assert np.array_equal(lined.f, [BARN, SHED])
    assert np.array_equal(load_readings(pd.read_csv(wide()), TWO, columns=(3, 2)), [SHED, BARN])
    assert np.array_equal(load_readings(pd.DataFrame(np.c_[BARN, SHED]), TWO), [BARN, SHED])


def test_dataframes_line_up_by_their_index():
    index = pd.date_range("2026-03-29 01:00", periods=4, freq="h", tz="Europe/Berlin", name="when")
    first = pd.Series([1, None, 3, 4], index, dtype="Int64")
    second = pd.DataFrame({"temp": ["6", "7", "8"]}, index[1:].tz_convert("Asia/Tokyo"))
    lined = line_up([first, second], ONE, missing="hold")
    assert lined.f.tolist() == [[1, 3, 4], [6, 7, 8]]
    assert lined.time.tolist() == [f"2026-03-29T0{hour}:00:00Z" for hour in (1, 2, 3)]
    with pytest.raises(InputError, match=r"DataFrame of device 0: .*\(row 1\).*--missing hold"):
        line_up([first, first.copy()], ONE, time="when")


def test_a_schemes_other_inputs_are_read_too():
    write("a.csv", "f,g,data,bits", [(1, 2, 3, 0), (4, 5, 0, 7)])
    lined = line_up(["a.csv"] * 2, TWO, scheme="icc")
    assert (lined.g[0].tolist(), lined.inputs["data"][0].tolist()) == ([2, 5], [3, 0])
    with pytest.raises(InputError, match=r"line 3.*bits = 7"):
        load_readings("a.csv", TWO, columns="f,g,bits", scheme="icc")


@pytest.mark.parametrize(
    ("values", "keys", "own"),
    [
        ("wide.csv", 'columns = ["barn", "shed"]', ""),
        ("wide.csv", 'columns = "barn"', 'columns = "shed"'),
        ("long.csv", 'device_column = "where"\ndevice_names = ["barn", "shed"]', ""),
    ],
)
@pytest.mark.parametrize("first", ['radio = "pluto:ip:b"\nvalues = "{}"', 'radio = "remote"'])
def test_a_bench_file_takes_the_flags_as_keys(values, keys, own, first):
    """The radios are only named here, and never opened."""
    wide(), long()
    Path("one.toml").write_text(TOML.format(""))
    Path("bench.toml").write_text(
        f'[bench]\nprofile = "one.toml"\ntiming = "FREE"\ntime = "t"\n{keys}\n'
        'missing = "hold"\nmissing_values = [-127, "err"]\nmax_hold = 600\n'
        f'[access_point]\nradio = "pluto:ip:a"\n[[device]]\n{first.format(values)}\n'
        f'[[device]]\nradio = "pluto:ip:c"\nvalues = "{values}"\n{own}\n'
    )
    readings, _ = local_readings(load_bench("bench.toml"), None, None)
    assert np.array_equal(readings[1], [SHED])
    assert readings[0] is None if "remote" in first else np.array_equal(readings[0], [BARN])
