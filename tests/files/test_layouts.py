"""Tables as data loggers, R, Arduino and spreadsheets lay them out."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from qotac_phy import InputError, Profile, Stream, load_readings
from qotac_phy.files.readings.load import stream_readings
from qotac_phy.files.readings.reading_options import ReadingOptions

LINK = Profile(devices=1, f=Stream("mean", (0, 50)), g=Stream("mean", (0, 100)))
EXPECTED = [[20.5, 21, 22], [45, 46, 47]]
ROWS = list(enumerate(zip(*EXPECTED, strict=True), start=1))
TIMED = {"time": "time", "columns": "temp,hum"}
pytestmark = pytest.mark.usefixtures("folder")

LAYOUTS = {
    "units": ("f,g\n°C,%\n", "{f},{g}", {}),
    "campbell": (
        '"TOA5","mast","CR300"\n"TIME","RECORD","Temp_Avg","Hum"\n"TS","RN","Deg C","%"\n'
        '"","","Avg","Smp"\n',
        '"2026-01-01 00:0{n}:00",{n},{f},{g}',
        TIMED,
    ),
    "many spaced columns": (
        "Readings of temp and hum in the time of the thaw\nn time a b temp hum c d e\n",
        "{n}   {n}0 1 1  {f} {g} 0 0 0",
        TIMED,
    ),
    "spaced date and time": ("time temp hum\n", "2026-01-01 12:0{n} {f} {g}", TIMED),
    "r": ('"f" "g"\n', '"{n}" {f} {g}', {}),
    "r with commas": ('"time","temp","hum"\n', '"r{n}",{n},{f},{g}', TIMED),
    "r without quotes": ("f\tg\n", "{n}\t{f}\t{g}", {}),
    "r with times": ('"time" "temp" "hum"\n', '"{n}" 2026-01-01 12:0{n}:00 {f} {g}', TIMED),
    "arduino": ("", "12:00:0{n}.123 -> {f},{g}", {}),
    "arduino by number": ("", "12:00:0{n}.123 -> {f},{g},7", {"time": 1, "columns": "2,3"}),
    "arduino with a header": (
        "11:59:59.000 -> DHT22 ready\n11:59:59.001 -> temp, hum\n",
        "12:00:0{n}.123 -> {f}, {g}",
        TIMED,
    ),
    "arduino with labels": ("", "12:00:0{n}.123 -> hum:{g} temp:{f}", TIMED),
    "influx": (
        "#group,false,false,false,false\n#datatype,long,dateTime:RFC3339,double,double\n"
        ",table,_time,f,g\n",
        ",0,2026-01-01T00:0{n}:00Z,{f},{g}",
        {"time": "_time"},
    ),
    "a cell of two lines": ("note,f,g\n", '"two\nlines",{f},{g}', {}),
    "no header, with text": ("", "12:0{n},ok,{f},{g}", {"time": 1, "columns": "3,4"}),
    "no header or time": ("", "ok,{f},{g}", {"columns": "2,3"}),
    "commas in titles": (
        '"#","Date Time, GMT+01:00","Temp, °C","RH, %"\n',
        "{n},01/13/26 01:0{n}:00 PM,{f},{g}",
        {"time": "Date Time, GMT+01:00", "columns": "Temp, °C,RH, %"},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_layouts(name, encoding, newline):
    header, row, options = LAYOUTS[name]
    text = header + "".join(row.format(n=n, f=f, g=g) + "\n" for n, (f, g) in ROWS)
    Path("a.txt").write_bytes(text.replace("\n", newline).encode(encoding))
    assert load_readings("a.txt", LINK, **options).tolist() == EXPECTED


def test_an_error_message_in_a_serial_monitor_can_be_held():
    Path("a.txt").write_text("12:00:00 -> 1,2\n12:00:02 -> Read failed!\n12:00:04 -> 3,4\n")
    with pytest.raises(InputError, match=r"line 2.*--missing-values='Read failed!'"):
        load_readings("a.txt", LINK)
    held = load_readings("a.txt", LINK, missing="hold", missing_values="Read failed!")
    assert held.tolist() == [[1, 1, 3], [2, 2, 4]]


def test_a_blank_line_in_a_single_column_is_a_missing_reading():
    Path("a.csv").write_text("f\n1\n\n3\n\n")
    link = Profile(devices=1, f=LINK.f)
    assert load_readings("a.csv", link, missing="hold").tolist() == [[1, 1, 3]]


def test_a_full_burst_is_sent_while_the_pipe_is_still_open(monkeypatch):
    link = Profile(devices=1, f=LINK.f, g=LINK.g, values_per_burst=2)
    read_end, write_end = os.pipe()
    os.set_blocking(read_end, False)  # so that reading too far ends the input, and does not hang
    with open(read_end) as stdin, open(write_end, "wb", buffering=0) as sensor:
        monkeypatch.setattr(sys, "stdin", stdin)
        sensor.write(b"f,g\n1,2\n3,4\n")
        batches = stream_readings("-", link, ReadingOptions())
        assert next(batches).tolist() == [[1, 3], [2, 4]]
        sensor.write(b"5,6\n7,8\n")
        assert next(batches).tolist() == [[5, 7], [6, 8]]


def test_a_serial_monitor_can_be_piped_in(monkeypatch):
    text = "".join(f"12:00:0{n}.000 -> {f},{g}\n" for n, (f, g) in ROWS)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert load_readings("-", LINK).tolist() == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("f,g\nerr,err\n1,2\n", "line 2: f = 'err'"),
        ("f,g\n1,5,2\n2,5,2\n3,5,2\n", "line 2: 3 cells under 2 columns"),
        ("f,g\n20.5,45\n2", "line 3: 1 cells under 2 columns"),
    ],
)
def test_a_damaged_row_is_not_taken_for_a_layout(text, cause):
    Path("a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_readings("a.csv", LINK, missing="hold")


def test_line_numbers_hold_in_a_long_file_with_odd_lines():
    lines = ["f,g,note", *["1,2,a"] * 150_000]
    lines[70_000:70_000] = ["# a comment", "", "f,g,note", '1,2,"two', 'lines"']
    Path("a.csv").write_text("\n".join([*lines, "1,200,a"]))
    with pytest.raises(InputError, match=rf"row 150001 \(line {len(lines) + 1}\): g = 200"):
        load_readings("a.csv", LINK)


def test_the_sheet_with_the_columns_is_read():
    book = openpyxl.Workbook()
    for n in range(30):
        book.active.append([f"Note {n}"])
    for title, extra in (("Monday", 0), ("Tuesday", 1)):
        sheet = book.create_sheet(title)
        for row in (("f", "g"), *(np.transpose(EXPECTED) + extra).tolist()):
            sheet.append(row)
        book.save(f"{title}.xlsx")
    assert load_readings("Monday.xlsx", LINK).tolist() == EXPECTED
    with pytest.raises(InputError, match=r"Monday.*Tuesday.*--sheet"):
        load_readings("Tuesday.xlsx", LINK)
    assert load_readings("Tuesday.xlsx", LINK, sheet="tuesday")[0, 0] == 21.5
    with pytest.raises(InputError, match="unknown sheet 'Friday'"):
        load_readings("Tuesday.xlsx", LINK, sheet="Friday")


@pytest.mark.slow
def test_plain_numbers_are_read_without_pandas():
    Path("a.csv").write_text("time,f,g\n2026-01-01 12:00,1,1\n")
    code = (
        "import sys, qotac_phy as q, qotac_phy.cli\n"
        "for name in ('a.csv', '-'): q.load_readings(name, q.load_profile('link.toml'))\n"
        "sys.exit('pandas' in sys.modules)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", code], input=b"1,1\n", env=environment)
    assert done.returncode == 0
