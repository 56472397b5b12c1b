"""When the compiler is loaded, and what it leaves behind."""

import subprocess
import sys
from pathlib import Path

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
from qotac_phy.metrics.synthetic import DEMO_PROFILE as link
from qotac_phy.runs.warm_up import warm_up

def count():
    modules = [m for name, m in sys.modules.items() if name.startswith("qotac_phy.kernels.")]
    return sum(len(getattr(x, "signatures", ())) for m in modules for x in vars(m).values())

warm_up(link)
print(count())
for keys in ({}, {"spreading": 2}, {"precoding": "joint"}, {"scheme": "conventional"}):
    for faults in ({}, {"antennas": 1}, {"tone_db": 0, "silent_devices": [1], "offset_hz": 90}):
        simulate(replace(link, **keys), Channel(**faults), bursts=3)
print(count())
"""
    before, after = map(int, run(code).stdout.split())
    assert before == after > 0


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
