"""When the compiler is loaded, and what it leaves behind."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qotac_phy.kernels.jit import kernel


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "--help",
        "transmit link.toml --device 0 --values v.csv --to sent.sigmf-meta",
        "join --help",
    ],
)
def test_a_device_needs_no_compiler(folder, line):
    (folder / "v.csv").write_text("f,g\n1,1\n")
    code = f"""
import sys
from qotac_phy import join
from qotac_phy.cli import main
try:
    main({line.split()})
except SystemExit as ended:
    print(ended.code or 0, "numba" in sys.modules)
"""
    assert run(code).stdout.split()[-2:] == ["0", "False"]


@pytest.mark.slow
def test_after_the_warm_up_no_burst_waits_for_a_kernel():
    code = """
import sys
from dataclasses import replace
from qotac_phy import Channel, simulate
from qotac_phy.metrics.synthetic import DEMO_PROFILE
from qotac_phy.runs.warm_up import warm_up

def count():
    modules = [m for name, m in sys.modules.items() if name.startswith("qotac_phy.")]
    kernels = {x for m in modules for x in vars(m).values() if hasattr(type(x), "signatures")}
    return sum(len(x.signatures) for x in kernels)

for keys in ({}, {"spreading": 2}, {"precoding": "joint"}, {"scheme": "conventional"}):
    warm_up(link := replace(DEMO_PROFILE, **keys))
    before = count()
    for faults in (
        {},
        {"antennas": 1},
        {"doppler_hz": 80, "leak_db": -15},
        {"tone_db": 0, "silent_devices": [1], "offset_hz": 90},
    ):
        simulate(link, Channel(**faults), bursts=3)
    print(before, count())
"""
    counts = [tuple(map(int, line.split())) for line in run(code).stdout.splitlines()]
    assert len(counts) == 4 and all(before == after > 0 for before, after in counts)


@pytest.mark.slow
def test_the_kernels_also_run_as_python_for_a_debugger(monkeypatch):
    code = """
from dataclasses import replace
from qotac_phy import Channel, simulate
from qotac_phy.metrics.synthetic import DEMO_PROFILE

for split, faults in ((0.5, {}), (0.4, {"doppler_hz": 70, "leak_db": -15, "dc_db": -10})):
    link = replace(DEMO_PROFILE, devices=2, power_split=split)
    rows = simulate(link, Channel(antennas=3, **faults), bursts=1).results
    print(*rows.f, *rows.f_std, *rows.g_high)
"""
    compiled = np.array(run(code).stdout.split(), float)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert len(compiled) > 1000
    np.testing.assert_allclose(
        np.array(run(code).stdout.split(), float), compiled, rtol=1e-3, atol=1e-3
    )


@pytest.mark.slow
def test_a_change_to_a_helper_in_another_file_is_noticed(tmp_path):
    start = "from qotac_phy.kernels.jit import helper, kernel\n"
    (tmp_path / "outer.py").write_text(
        f"{start}from inner import factor\n@kernel\ndef scale(x):\n    return factor() * x\n"
    )
    code = f"import sys; sys.path.append({str(tmp_path)!r}); import outer; print(outer.scale(5))"
    for factor in (2, 30):
        (tmp_path / "inner.py").write_text(f"{start}@helper\ndef factor():\n    return {factor}\n")
        assert int(run(code).stdout) == 5 * factor


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_cache_is_compiled_again(tmp_path, suffix, kept):
    def load():
        namespace = {"__name__": __name__}
        exec(compile(source.read_text(), source, "exec"), namespace)
        return kernel(namespace["double"])

    source = tmp_path / "mine.py"
    source.write_text("def double(x):\n    return 2 * x\n")
    assert load()(1) == 2
    (file,) = Path(load().stats.cache_path).glob(f"*{suffix}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert load()(2) == 4
    repaired = load()
    assert (repaired(3), repaired.stats.cache_hits.total()) == (6, 1)
