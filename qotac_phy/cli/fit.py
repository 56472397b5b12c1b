"""The command `qotac fit`, which learns a profile's priors from sample readings."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options


def command(
    profile: options.ProfileArgument,
    values: Annotated[
        list[Path],
        Argument(metavar="VALUES...", help="Sample readings: one file per device, in order."),
    ],
    out: Annotated[
        Path | None, Option(help="Write the new profile here, and do not print it.")
    ] = None,
    columns: options.Columns = "f,g",
    decimal: options.Decimal = None,
    time: options.Time = None,
    date_order: options.DateOrder = None,
    missing: options.Missing = "refuse",
    outside: options.Outside = "refuse",
) -> None:
    """Learn the mean, spread and correlation of readings, and add them to a profile."""
    from ..experiments.fit import fit
    from ..files.output import check_outputs, replacing
    from ..files.profiles import load_profile, profile_text
    from ..files.readings.load import line_up

    link = load_profile(profile)
    check_outputs([out], [profile, *values])
    readings = line_up(values, link, **options.reading(locals()))
    text = profile_text(fit(link, readings.f, readings.g))
    if out is None:
        print(text, end="")
    else:
        with replacing(out) as scratch:
            scratch.write_text(text, encoding="utf-8")
