"""The command `qotac convert`, which copies a recording to SigMF."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import require
from . import options
from .capture_flags import CaptureFlags, capture_and_profile, with_capture_flags
from .console import progress_bar, say


@with_capture_flags
def command(
    captures: options.Captures,
    out: Annotated[
        Path | None,
        Option(
            "--out",
            "--to",
            metavar="NAME.sigmf-meta",
            help="The name of the copy. The default is the recording's own name.",
        ),
    ] = None,
    profile: Annotated[Path | None, Option(help="A profile to store in the copy.")] = None,
    *,
    opening: CaptureFlags,
) -> None:
    """Make a SigMF recording of raw samples, .npy, .mat, IQ WAV or several files."""
    from ..files.output import check_outputs
    from ..files.recordings.recording import recording_paths
    from ..runs.replay import convert

    capture, link = capture_and_profile(captures, profile, opening)
    if out is None:
        require(str(captures[0]) != "-", "name the copy with --out")
        out = captures[0].with_suffix(".sigmf-meta")
        require(
            not any(p.exists() for p in recording_paths(out)),
            f"{out}: exists; name the copy with --out",
        )
    check_outputs(recording_paths(out), [profile])
    with progress_bar("converting") as progress:
        convert(capture, out, link, progress=progress)
    say(f"wrote {recording_paths(out)[0]}")
