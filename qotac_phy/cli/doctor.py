"""The command `qotac doctor`, which checks the drivers and the radios."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from . import options
from .console import plain


def command(
    targets: Annotated[
        list[str] | None,
        Argument(
            metavar="[BENCH.toml | RADIO]...", help="A bench file, or radios to receive with."
        ),
    ] = None,
    to: Annotated[
        list[str] | None, Option(metavar="RADIO", help="A radio to check as a transmitter.")
    ] = None,
    profile: Annotated[
        Path | None, Option(help="The rate and frequency to try; 2 MS/s at 2.45 GHz if not given.")
    ] = None,
    gain: options.Gain = None,
    seconds: Annotated[float, Option(help="How long to stream each radio.")] = 1.0,
) -> None:
    """Check the drivers, the named radios and this host, and say how to fix each fault."""
    from ..bench.config import REMOTE, load_bench
    from ..bench.doctor import doctor
    from ..errors import require
    from ..files.profiles import load_profile
    from ..metrics.synthetic import DEMO_PROFILE
    from ..radio.base import RadioSettings
    from ..radio.connect import is_radio, is_stream

    for name in (*(targets or []), *(to or [])):
        require(not is_stream(name), f"{name}: is a stream, and doctor checks only real radios")
    link, receivers = replace(DEMO_PROFILE, devices=1), []
    timing, duty = "free", None
    transmitters = [RadioSettings(radio=radio) for radio in to or []]
    for target in targets or []:
        if is_radio(target):
            receivers.append(RadioSettings(radio=target, gain_db=gain))
        else:
            bench = load_bench(target)
            link, timing, duty = bench.profile, bench.timing, bench.duty
            receivers.append(bench.access_point)
            transmitters += [device for device in bench.devices if device.radio != REMOTE]
    link = load_profile(profile) if profile else link
    checks = doctor(link, receivers, transmitters, seconds=seconds, timing=timing, duty=duty)
    for check in checks:
        print(plain(f"{check.outcome:5}  {check.subject}: {check.text}"))
    raise typer.Exit(int(any(check.outcome == "fault" for check in checks)))
