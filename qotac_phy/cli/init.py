"""The command `qotac init`, which writes the first files for a new user."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import require
from . import options
from .ready import Ready


def command(
    folder: Annotated[Path, Argument(metavar="[FOLDER]", help="Where to write.")] = Path(),
    bench: Annotated[
        Ready,
        Option(
            metavar="NAME",
            case_sensitive=False,
            help="The radios: two-plutos, three-plutos, rtl-sdr, pluto (two channels) or soapy.",
        ),
    ] = Ready.pluto,
    timing: options.Timing = None,
) -> None:
    """Write a first profile, a bench file and readings to start from."""
    from ..files.starter import FIRST_COMMAND, write_starter

    require(timing is None or timing.lower() == "beacon", "--timing must be beacon, or be left out")
    names = write_starter(folder, bench.value, beacon=timing is not None)
    there = "" if folder == Path() else " in that folder"
    print(
        f"Wrote {', '.join(names)}. The readings are synthetic. Next, run{there}:\n\n"
        + FIRST_COMMAND
    )
