"""Loggers' and spreadsheets' files: times, gaps, outliers and the choice of columns."""

import csv
import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io

from qotac_phy import (
    Channel,
    InputError,
    Profile,
    Stream,
    Transmitter,
    line_up,
    load_bench,
    load_profile,
    load_readings,
    plan,
    simulate,
    sweep,
)
from tests.support import decode, over_air, rows_of

LINK = Profile(devices=2, f=Stream("mean", (0, 50)), g=Stream("mean", (0, 100)))
TEXT = '[link]\ndevices = 2\n{}\n[f]\nfunction = "mean"\nrange = [0, 50]\n'
BOTH = TEXT + '[g]\nfunction = "mean"\nrange = [0, 100]\n'
HEADER = "Time,Temperature (°C),Humidity (%)"
NOON = datetime(2026, 3, 14, 12)
pytestmark = pytest.mark.usefixtures("folder")


def log(name, rows, offset=0, late_s=0, changes=()):
    """Row i is at noon + 10 i s, and reads 10 + i / 10 + offset."""
    lines = {i: [NOON + timedelta(seconds=10 * i + late_s), 10 + i / 10 + offset, 50] for i in rows}
    for i, column, cell in changes:
        lines[i][column] = cell
    text = "\n".join([HEADER, *(",".join(map(str, line)) for line in lines.values())])
    Path(name).write_text(text, encoding="utf-8")
    return name


def table(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


def times_of(*cells, **options):
    Path("t.csv").write_text("t;f;g\n" + "".join(f"{cell};1;2\n" for cell in cells))
    return line_up(["t.csv"] * 2, LINK, time="t", **options).time.tolist()


@pytest.mark.slow
def test_from_an_empty_folder_to_a_picture(qotac):
    command = qotac("init new").out.splitlines()[-1]
    assert qotac("init new").refuses("link.toml", "replaces nothing")
    assert qotac("init").refuses("link.toml")
    assert not Path("bench.toml").exists()
    line = command.removeprefix("qotac ").replace(" link", " new/link").replace(" dev", " new/dev")
    assert qotac(line, "--out", "rows.csv").status == 0
    assert Path("first.png").read_bytes().startswith(b"\x89PNG")
    own = np.array([[float(row["f"]) for row in table(f"new/device{k}.csv")] for k in range(2)])
    rows = np.genfromtxt("rows.csv", delimiter=",", names=True)
    assert np.allclose(rows["true_f"], own.mean(axis=0))
    assert np.all(np.abs(rows["f"] - rows["true_f"]) < 6 * rows["f_std"])


def test_the_first_bench_file_loads(qotac):
    qotac("init new")
    assert [Path(device.values).is_file() for device in load_bench("new/bench.toml").devices] == [
        True
    ] * 2


def test_logs_with_a_gap_a_hole_and_an_outlier(qotac):
    Path("two.toml").write_text(BOTH.format(""))
    log("a.csv", [i for i in range(50) if i != 7], changes=[(20, 1, "NA"), (30, 2, 104)])
    log("b.csv", range(49, -1, -1), offset=2, late_s=1)
    line = "simulate two.toml --values a.csv --values b.csv --columns temp,3 --out rows.csv"
    assert qotac(line).refuses("a.csv", "Temperature (°C)")
    line += " --time Time --missing hold"
    assert qotac(line).refuses("line 31", "Humidity (%) = 104", "--outside clip")
    done = qotac(line + " --outside clip")
    assert "2 missing reading(s) of Temperature (°C) held" in done.err
    assert "1 reading(s) of Humidity (%) clipped" in done.err
    rows, wanted = table("rows.csv"), 11 + np.arange(50) / 10 - 0.05 * np.isin(range(50), [7, 20])
    assert np.allclose([float(row["true_f"]) for row in rows], wanted)
    assert (rows[30]["time"], float(rows[30]["true_g"])) == ("2026-03-14T12:05:00", 75)


def test_rows_before_the_last_device_begins_cannot_be_held(caplog):
    files = log("a.csv", range(10)), log("b.csv", range(3, 10))
    with pytest.raises(InputError, match=r"b\.csv: has no row for 2026-03-14T12:00:00"):
        line_up(files, LINK, time="Time")
    with pytest.raises(InputError, match=r"10 in a\.csv and 7 in b\.csv"):
        line_up(files, LINK, columns=(2, 3))
    lined = line_up(files, LINK, time=1, missing="hold")
    assert np.array_equal(lined.f[0], lined.f[1])
    assert lined.time[0] == "2026-03-14T12:00:30"
    assert "skipped 3 row(s)" in caplog.text


def test_separate_hosts_line_up_by_the_profile(qotac):
    Path("two.toml").write_text(BOTH.format("start = 2026-03-14T12:00:50\ninterval = 10"))
    log("0.csv", [i for i in range(40) if i != 9])
    log("1.csv", range(5, 40), offset=2, late_s=-2)
    for k in range(2):
        line = f"transmit two.toml --device {k} --values {k}.csv --time Time --missing hold"
        assert qotac(f"{line} --to {k}.sigmf-meta").status == 0
    sent = np.array([np.fromfile(f"{k}.sigmf-data", "<c8") for k in range(2)])
    rows = rows_of(decode(load_profile("two.toml"), over_air(sent, snr_db=70)))
    assert np.allclose(rows.f, 11.5 + np.arange(35) / 10 - 0.05 * (np.arange(35) == 4), atol=0.03)
    assert rows.time[[0, -1]].tolist() == ["2026-03-14T12:00:50", "2026-03-14T12:06:30"]


def test_a_lone_host_fills_its_gaps_and_says_what_the_others_need(caplog):
    f, _ = load_readings(log("a.csv", [0, 1, 2, 5, 6]), LINK, time="Time", missing="hold")
    assert f.tolist() == [10, 10.1, 10.2, 10.2, 10.2, 10.5, 10.6]
    assert 'start = "2026-03-14T12:00:00" and interval = 10' in caplog.text


@pytest.mark.parametrize(
    "cell",
    [
        "2026-03-14 13:05:09",
        "2026-03-14T13:05:09.000",
        "2026/3/14 13:05:09",
        "14.03.2026 13:05:09",
        "14.03.26, 13:05:09",
        "14/03/2026 13:05:09",
        "3/14/2026 1:05:09 PM",
        "14-Mar-26 13:05:09",
        "Saturday, March 14th, 2026 at 1:05:09 p.m.",
        "Sat Mar 14 13:05:09 2026",
        "20260314_130509",
    ],
)
def test_dates_as_they_are_spelt(cell):
    assert times_of(cell) == ["2026-03-14T13:05:09"]


def test_zones_numbers_and_times_of_day():
    zoned = times_of("2026-10-25T02:30+02:00", "2026-10-25 02:30:00 +0100", "2026-10-25T02:30Z")
    assert zoned == [f"2026-10-25T0{hour}:30:00Z" for hour in range(3)]
    assert times_of("1773489600", "1773489600.25") == [1773489600, 1773489600.25]
    assert times_of("12:00:01 AM", "9:30") == ["00:00:01", "09:30:00"]


def test_an_ambiguous_date_is_refused_until_something_settles_it():
    with pytest.raises(InputError, match=r"line 2: t = '03/04/2026' is ambiguous.*--date-order"):
        times_of("03/04/2026", "03/05/2026")
    assert times_of("03/04/2026", date_order="mdy") == ["2026-03-04T00:00:00"]
    assert times_of("03/04/2026", "13/04/2026")[0] == "2026-04-03T00:00:00"


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["23:59:50", "00:00:00"], "line 3: t passes midnight"),
        (["13/01/2026", "01/14/2026"], "line 3.*order of the others"),
        (["2026-03-14", "=HYPERLINK(1)"], "line 3.*not a date"),
        (["2026-02-30"], "not a date"),
        (["2026-03-14 12:00", "2026-03-14 13:00Z"], "first row's kind"),
        (["1", "inf"], "not a finite"),
    ],
)
def test_bad_times_are_refused_by_line(cells, cause):
    with pytest.raises(InputError, match=cause):
        times_of(*cells)


def test_one_time_with_two_readings_is_refused():
    name = log("a.csv", range(3), changes=[(2, 0, NOON)])
    with pytest.raises(InputError, match="lines 2 and 4 are both for"):
        line_up([name] * 2, LINK, time="Time")


def test_a_date_and_a_time_in_two_columns():
    Path("a.csv").write_text("Date;Clock;f;g\n31.12.2025;23:59;1,5;2\n01.01.2026;00:00;2,5;3\n")
    lined = line_up(["a.csv"] * 2, LINK, time="Date,Clock")
    assert (lined.time[1], lined.f[0, 1]) == ("2026-01-01T00:00:00", 2.5)


def test_a_row_of_empty_cells_is_skipped_aloud_or_held(caplog):
    Path("a.csv").write_text("f,g\n1,2\n,\n3,4\n,\n")
    assert load_readings("a.csv", LINK)[0].tolist() == [1, 3]
    assert "skipped 1 row(s) of empty cells, first at line 3" in caplog.text
    assert load_readings("a.csv", LINK, missing="hold")[0].tolist() == [1, 1, 3]


def test_columns_by_number_or_by_their_start():
    Path("a.csv").write_text("Temperatures, March\nn,temp in,temp out,gas\n1,2,3,4\n2,3,4,5\n")
    assert load_readings("a.csv", LINK, columns=("temp o", "GA"))[:, 0].tolist() == [3, 4]
    assert load_readings("a.csv", LINK, columns=(2, 3)).tolist() == [[2, 3], [3, 4]]
    with pytest.raises(InputError, match="all begin with 'temp'"):
        load_readings("a.csv", LINK, columns=("temp", "gas"))
    Path("b.csv").write_text("fan,gas\n1,2\n")
    with pytest.raises(InputError, match="no header"):
        load_readings("b.csv", LINK)
    Path("c.csv").write_text("1,2,5\n2,3,4\n")
    assert load_readings("c.csv", LINK, columns=(2, 3)).tolist() == [[2, 3], [5, 4]]


def test_a_workbook_gives_what_its_csv_does():
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("log")
    for row in (["A title"], [], HEADER.split(",")):
        sheet.append(row)
    for i in range(5):
        sheet.append([NOON + timedelta(seconds=10 * i), 10 + i / 10, 50])
    book.save("a.xlsx")
    lined = line_up(["a.xlsx", log("a.csv", range(5))], LINK, time="Time")
    assert np.array_equal(lined.f[0], lined.f[1])
    Path("cut.xlsx").write_bytes(Path("a.xlsx").read_bytes()[:2000])
    with pytest.raises(InputError, match=r"not a whole \.xlsx"):
        load_readings("cut.xlsx", LINK)


def test_every_results_format_carries_the_time(qotac):
    Path("two.toml").write_text(BOTH.format(""))
    line = f"simulate two.toml --values {log('a.csv', range(4))} --values a.csv --time Time --out"
    assert {qotac(f"{line} rows.{kind}").status for kind in ("csv", "jsonl", "npy", "mat")} == {0}
    mat, last = scipy.io.loadmat("rows.mat"), "2026-03-14T12:00:30"
    assert mat["f"].shape == (4, 1)
    assert np.array_equal(mat["f"][:, 0], np.load("rows.npy")["f"])
    assert mat["time"][3] == np.load("rows.npy")["time"][3] == table("rows.csv")[3]["time"] == last
    assert json.loads(Path("rows.jsonl").read_text().splitlines()[3])["time"] == last


@pytest.mark.parametrize("stream", [Stream("mean", (0, 1)), Stream("histogram", (0, 1), bins=3)])
def test_f_alone_has_twice_the_rows_in_the_same_burst(stream):
    alone, pair = Profile(devices=3, f=stream), Profile(devices=3, f=stream, g=stream)
    f = np.random.default_rng(0).random((3, 2001))
    assert len(Transmitter(alone, 0).burst(f[0, :1920])) == len(Transmitter(pair, 0).burst([], []))
    run = simulate(alone, Channel(snr_db=50), f=f)
    counts = (np.floor(3 * f)[..., None] == range(3)).sum(axis=0)
    assert [len(burst.results) for burst in run.bursts] == [1920, 81]
    assert np.allclose(run.results.f, counts if stream.bins else f.mean(axis=0), atol=0.005)
    assert not any(name.startswith(("g", "true_g")) for name in run.results.columns())


@pytest.mark.slow
def test_f_alone_goes_through_every_command(qotac):
    Path("one.toml").write_text(TEXT.format(""))
    Path("a.csv").write_text("f\n" + "".join(f"{x}\n" for x in range(41)))
    for line in (
        "simulate one.toml --values a.csv --values a.csv --record air --plot p.png",
        "inspect air --plot q.png",
        "fit one.toml a.csv a.csv",
        "plan one.toml --antennas 2 --snr 20 --target-f 0.5",
        "sweep one.toml --vary snr_db=0,10 --trials 2 --out s.csv",
        "transmit one.toml --device 1 --values a.csv --to sent.sigmf-meta",
    ):
        assert qotac(line).status == 0, line
    assert qotac("replay air").out.startswith(
        "index,burst,f,f_std,devices,flagged,f_low,f_high\n0,"
    )
    link = load_profile("one.toml")
    (row,) = sweep(link, Channel(), {}, trials=200)
    assert row["nmse_db"] == pytest.approx(plan(link, 8, 20).prediction.nmse_db, abs=0.5)
