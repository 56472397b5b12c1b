"""Zones, summer time, restarts, irregular sensors and fault codes."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from qotac_phy import InputError, Profile, Stream, line_up, load_readings

LINK = Profile(devices=2, f=Stream("mean", (0, 500)))
pytestmark = pytest.mark.usefixtures("folder")


def log(name, times, values=None, header="t;v"):
    values = range(len(times)) if values is None else values
    rows = (f"{time};{value}\n" for time, value in zip(times, values, strict=True))
    Path(name).write_text(f"{header}\n{''.join(rows)}")
    return name


def lined(*names, link=LINK, **options):
    return line_up((names * 2)[:2], link, time="t", **options)


def local_times(first_utc, step_s, count, zone, form="%Y-%m-%d %H:%M:%S"):
    first = datetime(*first_utc, tzinfo=UTC)
    times = (first + timedelta(seconds=step_s * i) for i in range(count))
    return [time.astimezone(ZoneInfo(zone)).strftime(form) for time in times]


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("t, GMT-03:30;v", "2026-07-01 08:30"),
        ("t (UTC+2);v", "01.07.2026 14:00"),
        ("t_utc;v", "2026-07-01 12:00"),
        ("t [Asia/Tokyo];v", "2026-07-01 21:00:00"),
        ("t (PDT);v", "2026-07-01 05:00"),
        ("# Time zone: Europe/Berlin\nt;v", "2026-07-01 14:00"),
        ("t;v\nUTC+05:45;K", "2026-07-01 17:45"),
        ("t;v", "2026-07-01 14:00:00 CEST"),
        ("t;v", "Wed Jul  1 08:00:00 EDT 2026"),
        ("t;v", "2026-07-01 13:00:00 Europe/London"),
        ("t;v", "2026-07-01T14:00+02:00[Europe/Paris]"),
        ("t;v", "Wed Jul 01 2026 14:00:00 GMT+0200 (Central European Summer Time)"),
        ("t (UTC+5);v", "2026-07-01T12:00:00Z"),
    ],
)
def test_a_zone_in_the_header_or_by_name(header, cell):
    assert lined(log("a.csv", [cell], header=header)).time.tolist() == ["2026-07-01T12:00:00Z"]


def test_the_offset_changes_with_summer_time():
    name = log("a.csv", ["2026-10-25T02:59:59.5+02:00", "2026-10-25T02:00:00.5+01:00"])
    assert lined(name).time.tolist() == ["2026-10-25T00:59:59.500Z", "2026-10-25T01:00:00.500Z"]


def test_an_ambiguous_zone_needs_its_name():
    log("a.csv", ["2026-01-01 20:00:00 CST"])
    with pytest.raises(InputError, match=r"line 2.*--timezone"):
        lined("a.csv")
    assert lined("a.csv", timezone="Asia/Shanghai").time[0] == "2026-01-01T12:00:00Z"
    names = [log(f"{zone}.csv", ["2026-01-01"], header=f"t {zone};v") for zone in ("CST", "IST")]
    with pytest.raises(InputError, match="CST and IST"):
        lined(*names)
    with pytest.raises(InputError, match="Europe/Berlin'"):
        lined("a.csv", timezone="Europe/Berlim")


def test_a_log_without_a_zone_meets_one_with_a_zone():
    names = log("a.csv", ["2026-01-01 13:00"]), log("b.csv", ["2026-01-01T12:00:00Z"])
    with pytest.raises(InputError, match=r"cannot be compared.*--timezone"):
        lined(*names)
    assert lined(*names, timezone="+01:00").time.tolist() == ["2026-01-01T12:00:00Z"]


@pytest.mark.parametrize("step_s", [600, 601, 3600])
@pytest.mark.parametrize("newest_first", [False, True])
def test_clocks_that_are_put_back(step_s, newest_first):
    order = slice(None, None, -1 if newest_first else 1)
    times = local_times((2026, 11, 1, 3), step_s, 40, "America/New_York")
    name = log("a.csv", times[order], range(40)[order])
    with pytest.raises(InputError, match=r"--order file.*--timezone"):
        lined(name)
    found = lined(name, timezone="America/New_York")
    assert found.f[0].tolist() == list(range(40))
    assert found.time.tolist() == local_times((2026, 11, 1, 3), step_s, 40, "UTC", "%FT%TZ")


def test_clocks_that_are_put_forward_leave_no_gap():
    name = log("a.csv", local_times((2026, 3, 29, 0), 1800, 6, "Europe/Berlin"))
    link = replace(LINK, start="2026-03-29T00:00:00Z", interval=1800)
    assert load_readings(name, link, time="t", timezone="Europe/Berlin").tolist() == [[*range(6)]]
    with pytest.raises(InputError, match=r"line 2.*does not exist.*\+01:00"):
        lined(log("b.csv", ["2026-03-29 02:30"]), timezone="Europe/Berlin")


def test_a_lone_row_in_the_repeated_hour_is_ambiguous():
    name = log("a.csv", [f"2026-10-25 0{hour}:30" for hour in (0, 2, 5)])
    with pytest.raises(InputError, match=r"line 3.*comes twice"):
        lined(name, timezone="Europe/Berlin")


def test_a_start_without_a_zone_is_read_in_the_logs_zone(caplog):
    link = replace(LINK, start="2026-01-01 13:00", interval=3600)
    times = [f"2026-01-01 {hour}:00" for hour in (12, 13, 14)]
    names = [log(f"{k}.csv", times, header=f"t UTC+{k};v") for k in (1, 2)]
    assert load_readings(names[0], link, time="t").tolist() == [[1, 2]]
    assert "start has no zone" in caplog.text
    with pytest.raises(InputError, match="Add the UTC offset to start"):
        lined(*names, link=link)


@pytest.mark.parametrize(
    "times",
    [
        [*range(0, 300, 10), *range(3, 100, 10)],
        [*range(0, 300, 10), *range(275, 900, 10)],
        [*range(0, 300, 10), *range(283, 900, 10)],
        [*range(0, 300, 30), *range(1, 29), *range(31, 59), *range(61, 89)],
        np.r_[tuple(np.random.default_rng(k).uniform(1, 60, 40).cumsum() for k in (0, 1))],
    ],
)
def test_a_restart_is_refused_until_the_order_is_given(times):
    name, line = log("a.csv", times), np.argmax(np.diff(times) < 0) + 3
    with pytest.raises(InputError, match=f"line {line}: the time goes back.*--order file"):
        lined(name)
    assert lined(name, order="file").f[0].tolist() == list(range(len(times)))
    assert np.array_equal(lined(name, order="time").f[0], np.argsort(times))


@pytest.mark.parametrize(
    "rows",
    [
        [*range(40)][::-1],
        [*range(20, 40), *range(20)],
        [*range(10), *range(20, 30), *range(10, 20), *range(30, 40)],
        [*(i for i in range(40) if i % 9 != 4), *range(4, 40, 9)],
        [*range(30), *range(15, 40)],
        [39, *range(39)],
        [i ^ 1 for i in range(40)],
        *(np.random.default_rng(seed).permutation(40) for seed in range(5)),
    ],
)
def test_rows_that_are_merely_out_of_order_are_sorted(rows):
    assert lined(log("a.csv", 10 * np.array(rows), rows)).f[0].tolist() == list(range(40))


def test_an_extra_row_adds_only_itself():
    rng = np.random.default_rng(3)
    a, b = (list(30 * np.arange(100) + rng.integers(0, 3, 100)) for _ in range(2))
    values = [*range(41), 400, *range(41, 100)]
    a.insert(41, a[40] + 1)
    found = lined(log("a.csv", a, values), log("b.csv", b), missing="hold")
    assert found.f[0].tolist() == values
    assert np.array_equal(np.delete(found.f[1], [40, 41]), np.delete(range(100), 40))
    link = replace(LINK, start=0, interval=30)
    assert load_readings("a.csv", link, time="t", missing="hold").tolist() == [[*range(100)]]


@pytest.mark.parametrize("steps", [(5, 400), (1, 20), (300, 3000)])
def test_an_irregular_sensor_gives_what_pandas_gives(steps):
    times = 1000 + np.random.default_rng(5).integers(*steps, 80).cumsum()
    link = replace(LINK, start=int(times[2]) + 1, interval=120)
    grid = pd.DataFrame({"t": np.arange(link.start, times[-1] + 1, 120).astype(int)})
    expected = pd.merge_asof(grid, pd.DataFrame({"t": times, "v": range(80)}), on="t").v
    name = log("a.csv", times)
    assert load_readings(name, link, time="t", missing="hold")[0].tolist() == expected.tolist()
    with pytest.raises(InputError, match="--missing hold"):
        load_readings(name, link, time="t")


def test_a_regular_logger_with_jitter_goes_to_the_nearest_row():
    times = 60 * np.arange(50) + np.random.default_rng(0).integers(-20, 20, 50)
    link = replace(LINK, start=0, interval=60)
    found = load_readings(log("a.csv", times), link, time="t", missing="hold")
    assert found.tolist() == [[*range(50)]]


def test_a_dead_sensor_is_not_held_for_ever(caplog):
    def minutes(rows):
        return [f"12:{minute:02}" for minute in rows]

    rows = [0, 1, 2, 8, 9]
    names = log("a.csv", minutes(range(15))), log("b.csv", minutes(rows), rows)
    assert len(lined(*names, missing="hold").time) == 15
    assert "10 missing reading(s) of v held, the longest for 300 s" in caplog.text
    found = lined(*names, missing="hold", max_hold=120)
    assert found.f.tolist() == [[0, 1, 2, 3, 4, 8, 9, 10, 11], [0, 1, 2, 2, 2, 8, 9, 9, 9]]
    assert "6 such row(s) are left out" in caplog.text
    with pytest.raises(InputError, match=r"b\.csv: at 12:05:00.*--max-hold 120"):
        lined(*names, link=replace(LINK, start="12:00", interval=60), missing="hold", max_hold=120)


def test_fault_codes():
    name = log("a.csv", range(5), ["1,5", "-999,0", "Err", "unavailable", "2,5"])
    with pytest.raises(InputError, match=r"line 4.*--missing-values=Err"):
        lined(name, missing="hold")
    for outside in ("refuse", "clip"):
        with pytest.raises(InputError, match=r"line 3.*--missing-values=-999 "):
            lined(log("b.csv", range(2), [1, -999]), outside=outside)
    assert lined("b.csv", outside="clip", missing_values="").f[0].tolist() == [1, 0]
    with pytest.raises(InputError, match=r"line 3.*--missing hold"):
        lined("b.csv", missing_values=-999)
    with pytest.raises(InputError, match="with a decimal point"):
        lined(name, missing="hold", missing_values="err,-999,0")
    for codes in ("-999,err", [-999, "ERR"]):
        assert lined(name, missing="hold", missing_values=codes).f[0].tolist() == [1.5] * 4 + [2.5]
