"""The command `qotac fit`, which learns a profile's priors from sample readings."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options
from .reading_flags import NO_FLAGS, ReadingFlags, with_reading_flags


@with_reading_flags
def command(
    profile: options.ProfileArgument,
    values: Annotated[
        list[Path],
        Argument(
            metavar="VALUES...", help="Sample readings: one file for each device, or one for all."
        ),
    ],
    out: Annotated[
        Path | None, Option(help="Write the new profile here, and do not print it.")
    ] = None,
    reading: ReadingFlags = NO_FLAGS,
) -> None:
    """Learn the mean, spread and correlation of readings, and add them to a profile."""
    from ..experiments.fit import fit
    from ..files.output import check_outputs, replacing
    from ..files.profiles import load_profile, profile_text
    from ..files.readings.load import line_up

    link = load_profile(profile)
    check_outputs([out], [profile, *values])
    readings = line_up(values, link, **reading)
    text = profile_text(fit(link, readings.f, readings.g))
    if out is None:
        print(text, end="")
    else:
        with replacing(out) as scratch:
            scratch.write_text(text, encoding="utf-8")
