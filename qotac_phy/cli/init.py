"""qotac init"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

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
) -> None:
    """Write a first profile, a bench file and readings to start from."""
    from ..files.starter import FIRST_COMMAND, write_starter

    names = write_starter(folder, bench.value)
    there = "" if folder == Path() else " in that folder"
    print(
        f"Wrote {', '.join(names)}. The readings are synthetic. Next, run{there}:\n\n"
        + FIRST_COMMAND
    )
