"""The flags that say how a recording is read. Every command that opens a recording shares them."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..errors import require
from .option_groups import Command, with_option_group

if TYPE_CHECKING:
    from ..files.recordings.capture import Capture
    from ..profile import Profile

#: The flags' values, as keyword arguments of `open_capture`.
CaptureFlags = Mapping[str, Any]


def _option(kind: Any, default: Any, flag: str, text: str, metavar: str | None = None) -> Any:
    return Annotated[kind, Option(flag, metavar=metavar, help=text)], default


_FLAGS = {
    "format": _option(
        str | None, None, "--format", "A raw file's samples: cf32, cs16, cs8, cu8 or a SigMF type."
    ),
    "sample_rate": _option(float | None, None, "--rate", "The recording's sample rate in Hz."),
    "channels": _option(int | None, None, "--channels", "The number of antennas in a raw file."),
    "center_frequency": _option(
        float | None, None, "--frequency", "The centre frequency of the recording in Hz."
    ),
    "header": _option(
        int, 0, "--header", "The number of bytes before a raw file's samples.", "BYTES"
    ),
    "planar": _option(
        bool, False, "--planar", "A raw file's antennas are stored one after another."
    ),
    "parts": _option(bool, False, "--parts", "The files follow each other in time."),
    "skip": _option(
        str | None,
        None,
        "--skip",
        "How many samples to drop at the start of each antenna.",
        "N,N,...",
    ),
    "variable": _option(
        str | None,
        None,
        "--variable",
        "The variable of a .mat file that holds the samples.",
        "NAME",
    ),
    "skip_hash": _option(bool, False, "--skip-hash", "Read a recording whose hash does not match."),
}


def _collect(given: dict[str, Any]) -> CaptureFlags:
    skips = given["skip"].split(",") if given["skip"] else []
    require(all(x.strip().isdecimal() for x in skips), "--skip takes whole numbers, as 0,1020")
    given["check_hash"] = not given.pop("skip_hash")
    return given | {"skip": list(map(int, skips))}


def with_capture_flags(command: Command) -> Command:
    """Put the flags for recordings in the place of a command's parameter `opening`."""
    return with_option_group(command, "opening", _FLAGS, _collect)


def capture_and_profile(
    captures: list[Path], profile: Path | None, opening: CaptureFlags
) -> "tuple[Capture, Profile | None]":
    """Open the recording and load the profile that a command's arguments name."""
    from ..files.profiles import load_profile
    from ..files.recordings.opening import open_capture

    loaded = None if profile is None else load_profile(profile)
    return open_capture(captures, **opening), loaded
