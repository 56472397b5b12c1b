"""Run each release's own tests, examples and manual against today's package.

    python tests/promises/run_releases.py [VERSION] [PYTEST ARGUMENTS ...]

The tests are taken from git as they were released. `releases/left_out.toml` names each test that
is left out, and gives the reason. It also says where today's package keeps the few private helpers
that the other tests import to prepare their input.
"""

import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
SETTINGS = tomllib.loads((Path(__file__).parent / "releases/left_out.toml").read_text("utf-8"))

# A private name that no longer exists must fail only the tests that use it, and not the whole file.
GUARDED_IMPORT = """\
try:
    from {module} import {name}
except ImportError:
    {name} = None
"""
# The driver fixtures are replaced, so that no released test can open a radio.
NO_DRIVERS = """

@pytest.fixture(scope="session")
def pluto_driver():
    pytest.fail("this test needs a driver: add it to left_out.toml")


soapy_driver = pytest.fixture(scope="session", name="soapy_driver")(pluto_driver.__wrapped__)
"""
PRIVATE_IMPORT = re.compile(r"^from ((?:qotac_phy|emulators)\.[\w.]+) import ([\w, ]+)$", re.M)


def todays_imports(statement):
    """Return an import from a submodule as one guarded import for each name."""
    module, names = statement[1], statement[2].split(", ")
    return "".join(
        GUARDED_IMPORT.format(module=SETTINGS["moved"].get(f"{module}.{name}", module), name=name)
        for name in names
    )


def unpack(commit, folder):
    """Write everything of a release except its package into a folder."""
    command = ["git", "-C", CHECKOUT, "archive", commit, ".", ":!qotac_phy"]
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    for path in folder.glob("tests/**/*.py"):
        text = PRIVATE_IMPORT.sub(todays_imports, path.read_text("utf-8"))
        path.write_text(text + NO_DRIVERS * (path.name == "conftest.py"), "utf-8")


def run(version, arguments):
    """Run the tests of one release, and return pytest's exit status."""
    print(f"The tests of release {version}, against today's package", flush=True)
    left_out = [
        f"--deselect=tests/{test}" if "::" in test else f"--ignore=tests/{test}"
        for group in SETTINGS["left_out"]
        if version in group.get("releases", SETTINGS["commits"])
        for test in group["tests"]
    ]
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT), "FLWR_TELEMETRY_ENABLED": "0"}
    with tempfile.TemporaryDirectory() as folder:
        unpack(SETTINGS["commits"][version], Path(folder))
        command = [sys.executable, "-m", "pytest", "-q", *left_out, *arguments]
        return subprocess.run(command, cwd=folder, env=environment).returncode


if __name__ == "__main__":
    arguments = sys.argv[1:]
    chosen = arguments and arguments[0] in SETTINGS["commits"]
    versions = [arguments.pop(0)] if chosen else SETTINGS["commits"]
    sys.exit(max([run(version, arguments) for version in versions]))
