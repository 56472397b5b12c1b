"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..errors import require
from .code import load_scheme

if TYPE_CHECKING:
    from ..channel.model import Channel
    from ..profile import Profile

ProfileArgument = Annotated[Path, Argument(metavar="PROFILE", help="The link's profile.")]
OptionalProfile = Annotated[
    Path | None,
    Argument(metavar="[PROFILE]", help="The link's profile. The default is a built-in example."),
]
ProfileOption = Annotated[
    Path | None, Option("--profile", help="The link's profile, if the recording does not hold one.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Seed = Annotated[int, Option(help="The same seed gives the same numbers.")]
Workers = Annotated[
    int | None, Option(help="The number of processes. The default is one per core.")
]
Out = Annotated[
    str | None,
    Option(metavar="FILE", help="Write the results to a .csv, .jsonl, .npy or .mat file."),
]
Reports = Annotated[Path | None, Option(help="Write each burst's report as a JSON line.")]
Record = Annotated[
    Path | None, Option(metavar="CAPTURE", help="Save the antennas' samples as SigMF.")
]

Captures = Annotated[
    list[Path],
    Argument(metavar="CAPTURE...", help="A recording, one file per antenna, or - for a pipe."),
]

Device = Annotated[int, Option(help="This device's number, counted from 0.")]
Gain = Annotated[float | None, Option(metavar="DB", help="The radio's gain.")]
Antenna = Annotated[
    str | None, Option(metavar="PORT", help="The antenna port, by the driver's name.")
]
ClockSource = Annotated[
    str | None, Option(help="The radio's reference clock, such as internal or external.")
]
TimeSource = Annotated[str | None, Option(help="The source of the radio's pulse per second (PPS).")]
TxChannel = Annotated[int, Option("--channel", help="Which of the radio's channels transmits.")]
Timing = Annotated[
    str | None, Option(metavar="beacon", help="Let the devices follow a beacon, with no network.")
]

Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Set a profile or channel key; may be repeated."),
]
Scheme = Annotated[
    str | None,
    Option(metavar="NAME", help="qotac, conventional, tdma, vote, icc, or file.py:Class."),
]
Combiner = Annotated[
    str | None, Option(metavar="NAME", help="mmse, zero_forcing, matched, or file.py:function.")
]
Precoder = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="joint, uniform_forcing, optimal_power, inversion, none, or file.py:function.",
    ),
]
Matrices = Annotated[
    Path | None, Option(help="Measured channels [draw, antenna, device], as .npy or .mat.")
]
DrawsLast = Annotated[
    bool, Option("--draws-last", help="The matrices are [antenna, device, draw].")
]


def assignments(texts: list[str] | None) -> dict[str, str]:
    """Parse arguments of the form KEY=VALUE."""
    pairs = [text.partition("=") for text in texts or []]
    for name, equals, _ in pairs:
        require(equals, f"{name!r} is not KEY=VALUE")
    named = {name.strip(): value for name, _, value in pairs}
    require(len(named) == len(pairs), "a key is given twice")
    return named


def simulated_link(
    profile: Path | None,
    settings: list[str] | None,
    matrices: Path | None,
    draws_last: bool,
    **flags: Any,
) -> "tuple[Profile, Channel]":
    """Return the profile and the channel that a command's arguments describe.

    By default there are 8 antennas, or one for each device if that is more. With `matrices`, all of
    their antennas are used.
    """
    from ..channel.model import Channel
    from ..experiments.settings import apply_settings
    from ..files.arrays import load_matrices
    from ..files.profiles import load_profile
    from ..files.text import parse_value
    from ..metrics.synthetic import DEMO_PROFILE
    from ..profile import MAX_ANTENNAS

    loaded = DEMO_PROFILE if profile is None else load_profile(profile)
    given = {name: parse_value(text) for name, text in assignments(settings).items()}
    given |= {name: value for name, value in flags.items() if value is not None}
    if "scheme" in given:
        given["scheme"] = load_scheme(given["scheme"])
    measured = None if matrices is None else load_matrices(matrices, draws_last)
    if measured is not None:
        given.setdefault("antennas", min(measured.shape[1], MAX_ANTENNAS))
        given.setdefault("devices", measured.shape[2] if profile is None else loaded.devices)
    elif isinstance(devices := given.get("devices", loaded.devices), int):
        given.setdefault("antennas", min(max(devices, 8), MAX_ANTENNAS))
    return apply_settings(loaded, Channel(antennas=1, matrices=measured), given)
