"""Start a virtual bench and run `qotac bench` on it."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from qotac_phy import InputError, RadioError, load_profile
from qotac_phy.files.output import check_outputs
from qotac_phy.files.recording import recording_paths

from .bench import HARDWARE, VirtualBench
from .soapy import build_plugin


class Kind(StrEnum):
    pluto = "pluto"
    soapy = "soapy"


def _run_bench(
    virtual: VirtualBench, kind: Kind, arguments: list[str]
) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as folder:
        search = os.pathsep.join(filter(None, [str(HARDWARE.parent), os.environ.get("PYTHONPATH")]))
        environment = os.environ | {"PYTHONPATH": search}
        if kind == "soapy":
            build_plugin(Path(folder))
            environment["SOAPY_SDR_PLUGIN_PATH"] = folder
        command = [sys.executable, "-m", "qotac_phy", "bench", str(virtual.write(Path(folder)))]
        # Ctrl-C is for the bench, which needs the air until it has closed its radios.
        signal.signal(signal.SIGINT, lambda *_: None)
        return subprocess.run(
            [*command, *arguments], env=environment, stdout=subprocess.PIPE, text=True, check=False
        )


def rehearse(
    kind: Annotated[
        Kind, Argument(help="Free-running Plutos, or SoapySDR radios with timed bursts.")
    ],
    bursts: Annotated[int, Option(min=1)] = 200,
    snr: Annotated[float, Option(metavar="DB", min=-20, max=60)] = 20.0,
    ppm: Annotated[float, Option(min=0, max=100, help="The outermost crystals' error.")] = 20.0,
    drift: Annotated[float, Option(min=-10, max=10, help="Their drift, in ppm per second.")] = 0.01,
    dropout: Annotated[
        bool, Option("--dropout", help="Unplug the last device from 1.5 s to 1.8 s.")
    ] = False,
    real_time: Annotated[
        bool, Option("--real-time", help="Let the air run by the wall clock.")
    ] = False,
    profile: Annotated[Path | None, Option(help="In place of hardware/profile.toml.")] = None,
    seed: Annotated[int, Option(min=0)] = 0,
    out: Annotated[Path | None, Option(help="Results as .csv, .jsonl or .npy.")] = None,
    record: Annotated[
        Path | None, Option(help="Save the emulated antennas' samples as SigMF.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Rehearse a bench on emulated radios, through their real drivers."""
    arguments = [f"--bursts={bursts}", *["--json"] * as_json]
    arguments += [f"--{name}={path}" for name, path in (("out", out), ("record", record)) if path]
    try:
        check_outputs([out, *recording_paths(record)], [profile])
        link = None if profile is None else load_profile(profile)
        with VirtualBench(
            kind,
            profile=link,
            snr_db=snr,
            ppm=ppm,
            drift_ppm_per_s=drift,
            seed=seed,
            real_time=real_time,
        ) as virtual:
            if dropout:
                virtual.emulators[-1].radio.unplugged = (1.5, 1.8)
            done = _run_bench(virtual, kind, arguments)
    except (InputError, RadioError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    if done.stdout and as_json:
        print(
            json.dumps(json.loads(done.stdout) | {"bound_db": virtual.bound_db, "emulated": True})
        )
    elif done.stdout:
        print(f"{done.stdout}Emulated radios. Their channel's bound: {virtual.bound_db:.1f} dB.")
    raise typer.Exit(done.returncode)


def main() -> None:
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command()(rehearse)
    app()
