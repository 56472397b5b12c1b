import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import signal
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from qotac_phy import RadioError
from qotac_phy.cli import main
from qotac_phy.emulation.soapy.emulator import build_plugin
from qotac_phy.radio import pluto, soapy
from tests.support import PROFILE_TEXT

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=120,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def refuses(self, *words):
        """Bad input: status 2, and one line that holds the words. A first run also compiles."""
        lines = [line for line in self.err.splitlines() if not line.startswith("compiling ")]
        return self.status == 2 and len(lines) == 1 and all(word in lines[0] for word in words)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory, with a profile in it."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.toml").write_text(PROFILE_TEXT)
    return tmp_path


@pytest.fixture
def usual_signals():
    """Let Ctrl-C and a hang-up work, even if the tests run under `nohup` or in the background."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGHUP: signal.SIG_DFL}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture
def qotac(folder, capfd):
    def run(line, *more):
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([*line.split(), *map(str, more)])
        return Outcome(ended.value.code or 0, *capfd.readouterr())

    return run


def _needs(prepare):
    try:
        prepare()
    except RadioError as error:
        (pytest.fail if os.environ.get("QOTAC_REQUIRE_DRIVERS") else pytest.skip)(str(error))


@pytest.fixture(scope="session")
def pluto_driver():
    _needs(pluto.load_driver)


@pytest.fixture(scope="session")
def soapy_driver(tmp_path_factory):
    plugins = tmp_path_factory.mktemp("plugins")
    os.environ["SOAPY_SDR_PLUGIN_PATH"] = str(plugins)
    _needs(soapy.load_driver)
    _needs(lambda: build_plugin(plugins))


@pytest.fixture(params=[pytest.param(name, marks=pytest.mark.slow) for name in ("pluto", "soapy")])
def kind(request):
    """Each kind of radio, with its real driver."""
    request.getfixturevalue(f"{request.param}_driver")
    return request.param


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Every test that runs a radio's driver is slow."""
    for item in items:
        if {"pluto_driver", "soapy_driver"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
