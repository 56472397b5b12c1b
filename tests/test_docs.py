"""The manual's commands and snippets run, its links hold, and it misses no flag or key."""

import csv
import os
import re
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
import typer

import qotac_phy
from qotac_phy.cli import app
from qotac_phy.flags import TABLE, Severity
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("[ch]*/README.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"
COMMANDS = typer.main.get_command(app).commands


def blocks(language):
    return [
        pytest.param(code, id=f"{page.relative_to(ROOT)}-{i}")
        for page in PAGES
        if page != TUTORIAL
        for i, code in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
        )
    ]


def flags(command):
    return {
        name for parameter in COMMANDS[command].params for name in parameter.opts if name[0] == "-"
    }


@pytest.fixture
def checkout(folder):
    shutil.copytree(ROOT / "captures", folder / "captures")
    (folder / "link.toml").unlink()


@pytest.mark.parametrize("code", blocks("sh"))
def test_commands_run(checkout, code):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", code], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("code", blocks("python"))
def test_snippets_run(checkout, code):
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.fixture
def tutorial(checkout):
    """The commands of each of its two parts, in a folder that holds its files."""
    parts = TUTORIAL.read_text().split("\n## ")[1:]
    for name, text in zip(("mine.py", "mirror.py"), parts, strict=True):
        Path(name).write_text(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1])
    return [re.findall(r"^(?:\$ )?qotac (.*)", text, re.MULTILINE) for text in parts]


def test_the_tutorial_draws_what_it_says(tutorial, qotac):
    assert [qotac(line).status for line in tutorial[0][:-1]] == [0, 0, 0]
    rows = csv.DictReader(Path("mine.csv").read_text().splitlines())
    nmse = {(r["combiner"], r["snr_db"]): float(r["nmse_db"]) for r in rows}
    assert nmse["mmse", "0"] < nmse["three_steps", "0"] < nmse["zero_forcing", "0"]
    assert nmse["three_steps", "20"] > nmse["zero_forcing", "20"] + 3


def test_the_tutorials_scheme_separates_four_devices_with_three_antennas(tutorial, qotac):
    assert [qotac(line).status for line in tutorial[1][:-1]] == [0, 0, 0]
    rows = csv.DictReader(Path("mirror.csv").read_text().splitlines())
    nmse = {(r["scheme"], r["model"], r["snr_db"]): float(r["nmse_db"]) for r in rows}
    assert nmse["qotac", "chain", "30"] == pytest.approx(-6, abs=1.5)  # 1 − N / K
    assert nmse["mirror", "chain", "30"] < nmse["mirror", "chain", "20"] - 8 < -25


@pytest.mark.parametrize("part", [0, 1])
def test_the_tutorial_ends_on_a_bench(pluto_driver, tutorial, qotac, part):
    assert "50 of 50 bursts" in qotac(tutorial[part][-1]).out


@pytest.mark.parametrize("code", blocks("toml"))
def test_profiles_load(folder, code):
    Path("shown.toml").write_text(code)
    assert qotac_phy.load_profile("shown.toml").devices == 4


def test_commands_for_radios_use_real_flags():
    lines = [
        found
        for block in blocks("console")
        for found in re.findall(r"qotac (\w+)(.*)", block.values[0])
    ]
    assert lines
    for command, rest in lines:
        assert set(re.findall(r"--[\w-]+", rest)) <= flags(command)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_hold(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_flag_key_and_name_is_in_the_manual():
    def missing(names, page, pattern="`{}`"):
        text = (ROOT / page).read_text()
        return {name for name in names if pattern.format(name) not in text}

    def keys(*classes):
        return [field.name for settings in classes for field in fields(settings)]

    assert not missing(
        [flag for name in COMMANDS for flag in flags(name)], "docs/commands.md", "{}"
    )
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
