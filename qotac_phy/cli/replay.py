"""The command `qotac replay`, which computes the functions from a recording."""

from typing import Annotated

from typer import Option

from . import options
from .code import code_files, load_hook, load_scheme
from .console import fail, progress_bar, say


def command(
    captures: options.Captures,
    profile: options.ProfileOption = None,
    out: Annotated[
        str,
        Option(
            metavar="FILE",
            help="Write the results to a .csv, .jsonl, .npy or .mat file. - is stdout.",
        ),
    ] = "-",
    reports: options.Reports = None,
    scheme: options.Scheme = None,
    combiner: options.Combiner = None,
    datatype: options.Format = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    frequency: options.Frequency = None,
    header: options.Header = 0,
    planar: options.Planar = False,
    parts: options.Parts = False,
    skip: options.Skip = None,
    variable: options.Variable = None,
    skip_hash: options.SkipHash = False,
) -> None:
    """Compute the functions from a recording."""
    from ..files.output import check_outputs
    from ..runs.collect import mostly_bad
    from ..runs.missed_bursts import explain_missed_bursts
    from ..runs.replay import profile_for, replay

    check_outputs([out, reports], [profile, *code_files(scheme, combiner)])
    capture, link = options.capture_and_profile(locals())
    scheme_choice = load_scheme(scheme)
    with progress_bar("replaying") as progress:
        reception = replay(
            capture,
            link,
            out=out,
            reports=reports,
            scheme=scheme_choice,
            combiner=load_hook(combiner),
            progress=progress,
        )
    if not reception.rows:
        cause, link = reception.describe(), profile_for(capture, link, scheme_choice)
        if link and not reception.bursts_withheld:
            cause = explain_missed_bursts(capture, link) or cause
        fail(f"{capture.name}: {cause}. For details, run qotac inspect")
    say(reception.describe())
    if mostly_bad(reception):
        say("warning: most bursts are flagged or withheld. For the cause, run qotac inspect")
