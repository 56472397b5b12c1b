"""The manual's commands and snippets run, its links and names hold, and it misses no option."""

import csv
import os
import pkgutil
import re
import runpy
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import typer

import qotac_phy
from qotac_phy.cli import app
from qotac_phy.flags import TABLE, Severity
from tests.support import ROOT, free_port

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("[ch]*/README.md"))]
# The steps of a guide build on each other, so they run in order and in one folder.
GUIDES = ("sensor-logs", "own-combiner", "own-scheme", "first-bench")
GRCC = os.environ.get("QOTAC_GRCC") or shutil.which("grcc")
COMMANDS = typer.main.get_command(app).commands


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(language):
    return [
        pytest.param(code, id=f"{page.relative_to(ROOT)}-{i}")
        for page in PAGES
        if page.stem not in GUIDES or language == "console"
        for i, code in enumerate(re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL))
    ]


def options(command):
    return {
        name for parameter in COMMANDS[command].params for name in parameter.opts if name[0] == "-"
    }


def run(language, code):
    """Run a block of shell or Python code, and return what it printed."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["sh", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def follow(guide, wanted=lambda code: True):
    """Save the files that a guide shows, run its wanted blocks, and return what they printed."""
    pattern = r"(?:Save this as `([^`]+)`:\n\n)?```(\w+)\n(.*?)```"
    printed = ""
    for name, language, code in re.findall(pattern, text_of(f"docs/{guide}.md"), re.DOTALL):
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif language in ("sh", "python") and wanted(code):
            printed += run(language, code)
    return printed


def needs_driver(code):
    return "qotac rehearse" in code


def rows_of(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


@pytest.fixture
def checkout(folder):
    shutil.copytree(ROOT / "captures", folder / "captures")
    (folder / "link.toml").unlink()


@pytest.mark.slow
@pytest.mark.parametrize("code", blocks("sh"))
def test_commands_run(checkout, code):
    run("sh", code)


@pytest.mark.slow
@pytest.mark.parametrize("code", blocks("python"))
def test_snippets_run(checkout, code):
    run("python", code)


@pytest.mark.slow
def test_the_guide_to_sensor_logs_gives_the_mean_of_the_rooms(checkout):
    printed = follow("sensor-logs")
    assert re.search(r"```text\n(.*?)```", text_of("docs/sensor-logs.md"), re.DOTALL)[1] in printed
    assert re.search(r"cheapest first.*\n.*\n *spreading = 3 ", printed)
    readings = np.genfromtxt("rooms.csv", delimiter=",", skip_header=1)[:, 1:]
    readings[2, 1], readings[3, 2] = readings[1, 1], readings[2, 2]  # The two held readings.
    for row, mean in zip(rows_of("results.csv"), readings.mean(axis=1), strict=True):
        assert float(row["true_f"]) == pytest.approx(mean)
        assert mean - 2 < float(row["f_low"]) < mean < float(row["f_high"]) < mean + 2


@pytest.mark.slow
def test_the_guides_combiner_beats_zero_forcing_only_at_a_low_snr(checkout):
    follow("own-combiner", lambda code: not needs_driver(code))
    nmse = {(r["combiner"], r["snr_db"]): float(r["nmse_db"]) for r in rows_of("mine.csv")}
    assert nmse["mmse", "0"] < nmse["three_steps", "0"] < nmse["zero_forcing", "0"]
    assert nmse["three_steps", "20"] > nmse["zero_forcing", "20"] + 3


@pytest.mark.slow
def test_the_guides_scheme_separates_four_devices_with_three_antennas(checkout):
    follow("own-scheme", lambda code: not needs_driver(code))
    rows = rows_of("mirror.csv")
    nmse = {(r["scheme"], r["model"], r["snr_db"]): float(r["nmse_db"]) for r in rows}
    assert nmse["qotac", "chain", "30"] == pytest.approx(-6, abs=1.5)  # 1 − N / K
    assert nmse["mirror", "chain", "30"] < nmse["mirror", "chain", "20"] - 8 < -25


@pytest.mark.slow
@pytest.mark.parametrize("guide", ["own-combiner", "own-scheme"])
def test_the_guides_algorithms_run_on_emulated_radios(pluto_driver, checkout, guide):
    assert "50 of 50 bursts" in follow(guide, needs_driver)


@pytest.mark.slow
def test_the_guide_to_a_first_bench_locks_both_devices(pluto_driver, checkout):
    printed = follow("first-bench")
    assert "50 of 50 bursts: 50 whole" in printed
    assert "48000 rows from 50 bursts" in printed
    shown = re.search(r"```text\n(.*)", text_of("docs/first-bench.md"))[1]
    assert shown.split() in [line.split() for line in printed.splitlines()]


@pytest.mark.slow
@pytest.mark.skipif(not GRCC, reason="GNU Radio is not installed: grcc was not found")
def test_the_guide_to_gnu_radio_delivers_every_row(checkout, folder):
    """The page's commands, on free ports and with a receiver that ends by itself."""
    block = re.search(r"```console\n(.*?)```", text_of("docs/streams.md"), re.DOTALL)[1]
    flowgraph = text_of("examples/two_devices.grc")
    for port in "5550", "5551", "5552", "8000":
        free = str(free_port())
        block, flowgraph = (re.sub(rf"\b{port}\b", free, text) for text in (block, flowgraph))
    Path("examples").mkdir()
    Path("examples/two_devices.grc").write_text(flowgraph, encoding="utf-8")
    init, build, start, receive, *transmit = re.findall(r"^\$ (.*)", block, re.MULTILINE)

    run("sh", init)
    # GNU Radio has its own Python, and writes its caches into the home folder.
    environment = {"HOME": str(folder), "PATH": f"{Path(GRCC).parent}{os.pathsep}{os.defpath}"}
    subprocess.run(build.split(), env=environment, check=True)
    commands = [f"{receive} --bursts 1 --seconds 60", *transmit]
    with ThreadPoolExecutor() as pool, subprocess.Popen(start.split(), env=environment) as radio:
        try:
            list(pool.map(lambda command: run("sh", command), commands, timeout=300))
        finally:
            radio.kill()

    sent = [[float(row["f"]) for row in rows_of(f"device{k}.csv")] for k in range(2)]
    for row, mean in zip(rows_of("results.csv"), np.mean(sent, axis=0), strict=True):
        assert float(row["f_low"]) < mean < float(row["f_high"])


def test_the_functions_for_the_papers_equations_exist():
    section = text_of("docs/how-it-works.md").split("## From the paper's equations")[1]
    names = re.findall(r"`(\w+(?:\.\w+)+)`", section)
    assert len(names) > 15
    for name in names:
        assert callable(pkgutil.resolve_name(f"qotac_phy.{name}")), name


@pytest.mark.parametrize("page", ["architecture", "contributing", "theory"])
def test_the_files_and_functions_that_a_page_names_exist(page):
    text = text_of(f"docs/{page}.md")
    for name in re.findall(r"`(?!build/)([\w./]+(?:\.pyi?|/))`", text):
        assert (ROOT / name).exists() or (ROOT / "qotac_phy" / name).exists(), name
    files = [*ROOT.glob("qotac_phy/**/*.py"), *ROOT.glob("tests/receiver/*.py")]
    words = set(re.findall(r"\w+", " ".join(map(text_of, files))))
    assert set(re.findall(r"`(\w+)`", text)) <= words


@pytest.mark.slow
def test_the_picture_of_the_resource_grid_agrees_with_the_frame_format(tmp_path):
    draw = runpy.run_path(str(ROOT / "docs/draw.py"))
    draw["main"](tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"block-diagram.png", "resource-grid.png"}
    layout, kind = draw["example_layout"](), draw["KIND"]
    senders, kinds = draw["used_elements"](layout).sum(axis=0), draw["kinds_of_elements"](layout)
    assert (senders[kinds == kind["pilot"]] == 1).all()
    assert (senders[kinds == kind["data"]] == 4).sum() == 960
    assert (senders[kinds == kind["check value"]] == 4).sum() == 11 * 8


@pytest.mark.parametrize("code", blocks("toml"))
def test_profiles_load(folder, code):
    Path("shown.toml").write_text(code)
    assert qotac_phy.load_profile("shown.toml").devices == 4


def test_commands_for_radios_use_real_options():
    lines = [
        found
        for block in blocks("console")
        for found in re.findall(r"qotac (\w+)(.*)", block.values[0])
    ]
    assert lines
    for command, rest in lines:
        assert set(re.findall(r"--[\w-]+", rest)) <= options(command)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_hold(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_option_key_and_name_is_in_the_manual():
    def missing(names, page, pattern="`{}`"):
        text = (ROOT / page).read_text()
        return {name for name in names if pattern.format(name) not in text}

    def keys(*classes):
        return [field.name for settings in classes for field in fields(settings)]

    given = {option for name in COMMANDS for option in options(name)}
    assert not missing(missing(given, "docs/commands.md", "{}"), "docs/files.md", "{}")
    assert missing(keys(qotac_phy.Channel), "docs/commands.md") == {"matrices", "paths"}
    assert missing(keys(qotac_phy.Profile, qotac_phy.Stream), "docs/profile.md") <= {
        "f",
        "g",
        "custom_scheme",
    }
    assert missing(keys(qotac_phy.Bench, qotac_phy.BenchDevice), "hardware/README.md") == {
        "access_point",
        "devices",
    }
    assert not missing(qotac_phy.__all__, "docs/python.md")


def test_the_table_of_flags_agrees_with_the_code():
    table = (
        (ROOT / "docs/files.md").read_text().split("| flag | meaning | rows |\n|---|---|---|\n")[1]
    )
    rows = [line.strip("| ").split(" | ") for line in table.split("\n\n")[0].splitlines()]
    documented = [
        (code, re.match(r"withheld|dropped|flagged|unaffected|", effect)[0])
        for names, _, effect in rows
        for code in re.findall(r"`(\w+)`", names)
    ]
    words = {
        Severity.WITHHELD: "withheld",
        Severity.FLAGGED: "flagged",
        Severity.NOTE: "unaffected",
    }
    expected = {code: words[entry.severity] for code, entry in TABLE.items()}
    assert sorted(documented) == sorted((expected | {"duplicate": "dropped"}).items())
