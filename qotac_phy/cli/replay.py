"""The command `qotac replay`, which computes the functions from a recording."""

import os
from pathlib import Path
from textwrap import shorten
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..errors import InputError, require
from . import options
from .capture_flags import CaptureFlags, capture_and_profile, with_capture_flags
from .code import code_files, load_hook, load_scheme
from .console import fail, number, output_scores, print_json, progress_bar, say
from .reading_flags import NO_FLAGS, ReadingFlags, with_reading_flags
from .views import Plot, open_views

if TYPE_CHECKING:
    from ..runs.collect import Reception


def _summary(reception: "Reception") -> dict[str, Any]:
    counts = "rows", "bursts_received", "bursts_withheld", "bursts_missing", "lost_samples"
    return {name: getattr(reception, name) for name in counts} | {
        "flags": dict(reception.flags),
        **reception.scores,
    }


def _scores(scores: dict[str, Any], names: str) -> str:
    if scores["predicted_db"] is None:  # Only the linear schemes predict their NMSE.
        return output_scores(scores) or "This scheme does not say what its right output is."
    errors = ", ".join(f"{name} {number(scores[f'nmse_{name}_db'])} dB" for name in names)
    return f"NMSE: {errors}; the receiver predicts {scores['predicted_db']:.1f} dB."


def _prepare_for_pipe(captures: list[Path], profile: Path | None, scheme: Any) -> None:
    """Load the kernels before a pipe's first samples arrive, so that its first rows are prompt."""
    from ..files.profiles import load_profile
    from ..runs.warm_up import warm_up
    from ..schemes import with_scheme

    if profile is not None and (str(captures[0]) == "-" or captures[0].is_fifo()):
        warm_up(with_scheme(load_profile(profile), scheme))


@with_reading_flags
@with_capture_flags
def command(
    captures: options.Captures,
    profile: options.ProfileOption = None,
    out: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Write the results to a .csv, .jsonl, .npy or .mat file. The default is -, "
            "which is stdout.",
        ),
    ] = None,
    values: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="Score the rows against the readings that were sent. Give it once for each "
            "device, or once for all.",
        ),
    ] = None,
    reading: ReadingFlags = NO_FLAGS,
    plot: Plot = None,
    reports: options.Reports = None,
    scheme: options.Scheme = None,
    combiner: options.Combiner = None,
    *,
    opening: CaptureFlags,
    as_json: options.Json = False,
) -> None:
    """Compute the functions from a recording."""
    from ..files.output import check_outputs
    from ..files.readings.load import line_up
    from ..runs.collect import mostly_bad
    from ..runs.missed_bursts import explain_missed_bursts
    from ..runs.replay import profile_for, replay

    require(not (as_json and out == "-"), "--json prints to stdout, so give --out a file")
    require(values or not reading, "the flags for readings have no effect without --values")
    check_outputs([out, reports, plot], [profile, *(values or []), *code_files(scheme, combiner)])
    scheme_choice = load_scheme(scheme)
    _prepare_for_pipe(captures, profile, scheme_choice)
    capture, given = capture_and_profile(captures, profile, opening)
    check_outputs([plot], capture.paths)
    if (link := profile_for(capture, given, scheme_choice)) is None:
        raise InputError(f"{capture.name}: carries no profile; give one with --profile")
    sent = line_up(values, link, **reading) if values else None
    title = f"{capture.name}: {capture.description or 'a recording'}"
    with (
        open_views(link, shorten(title, 120), plot) as views,
        progress_bar("replaying") as progress,
    ):
        reception = replay(
            capture,
            link,
            out=out or (os.devnull if as_json else "-"),
            reports=reports,
            combiner=load_hook(combiner),
            progress=progress,
            values=sent,
            on_burst=views.on_burst if plot else None,
        )
    if as_json:
        print_json(_summary(reception))
    if not reception.rows:
        cause = reception.describe()
        if not reception.bursts_withheld:
            cause = explain_missed_bursts(capture, link) or cause
        fail(f"{capture.name}: {cause}. For details, run qotac inspect")
    say(reception.describe())
    if sent is not None:
        say(_scores(reception.scores, "fg"[: len(link.streams)]))
    if mostly_bad(reception):
        say("warning: most bursts are flagged or withheld. For the cause, run qotac inspect")
