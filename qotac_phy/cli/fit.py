"""qotac fit"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import require
from . import options


def command(
    profile: options.ProfileArgument,
    values: Annotated[
        list[Path],
        Argument(metavar="VALUES...", help="Sample readings: one file per device, in order."),
    ],
    out: Annotated[Path | None, Option(help="The new profile; printed if not given.")] = None,
    columns: options.Columns = "f,g",
    decimal: options.Decimal = None,
) -> None:
    """Learn the readings' mean, spread and correlation, and give a profile that states them."""
    from ..files.output import check_outputs, replacing
    from ..files.profiles import load_profile, profile_text
    from ..files.readings import load_readings
    from ..study.fit import fit

    link = load_profile(profile)
    require(
        len(values) == link.devices,
        f"{profile}: has {link.devices} devices, so give as many files, not {len(values)}",
    )
    check_outputs([out], [profile, *values])
    f, g = zip(
        *(
            load_readings(path, link, columns=options.column_names(columns), decimal=decimal)
            for path in values
        ),
        strict=True,
    )
    text = profile_text(fit(link, f, g))
    if out is None:
        print(text, end="")
    else:
        with replacing(out) as scratch:
            scratch.write_text(text, encoding="utf-8")
