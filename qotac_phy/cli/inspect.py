"""The command `qotac inspect`, which shows what a recording holds."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from . import options
from .capture_flags import CaptureFlags, capture_and_profile, with_capture_flags
from .code import load_scheme
from .console import number, plain, print_json, print_table, progress_bar, shell_command

_BURSTS_SHOWN = 10


def _per_device(burst: dict[str, Any], name: str, style: str) -> str:
    """Format one measurement of each device for a table cell. Long lists are shortened."""
    values = [number(device[name], style) for device in burst.get("devices", [])]
    return ", ".join(values if len(values) <= 4 else [*values[:3], "..."])


def _name(burst: dict[str, Any]) -> str:
    """Return a burst's number, or "sounding" for a burst without readings."""
    is_sounding = not (burst["rows"] or burst["withheld"])
    return "sounding" if is_sounding else number(burst["number"], "d")


def _print(summary: dict[str, Any]) -> None:
    rate = summary["sample_rate"]
    print(
        f"{summary['antennas']} antenna(s), {summary['samples']} samples of {summary['datatype']}",
        end="",
    )
    print(
        f" at {rate / 1e6:g} MS/s ({summary['samples'] / rate:.4g} s)"
        if rate
        else ", with no stated sample rate",
        end="",
    )
    print(f", tuned to {hz / 1e6:g} MHz" if (hz := summary["center_frequency"]) else "")
    print(f"{plain(summary['description']):.300}\n" if summary["description"] else "")
    levels = zip(summary["rms_dbfs"], summary["peak_dbfs"], summary["dc_dbfs"], strict=True)
    print_table(
        ["antenna", "RMS dBFS", "peak dBFS", "DC dBFS"], ([n, *row] for n, row in enumerate(levels))
    )
    if summary["bursts"]:
        print()
        print_table(
            ["burst", "sample", "common CFO Hz", "rows", "SNR dB", "delays", "flags"],
            (
                [
                    _name(burst),
                    number(burst["position"], ".0f"),
                    number(burst["offset_hz"], "z.0f"),
                    burst["rows"],
                    _per_device(burst, "snr_db", ".0f"),
                    _per_device(burst, "delay_samples", "z.1f"),
                    " ".join(burst["flags"]),
                ]
                for burst in summary["bursts"][:_BURSTS_SHOWN]
            ),
        )
    print(
        "\n{rows} rows from {bursts_received} bursts; {bursts_withheld} withheld.".format(**summary)
    )
    for finding in summary["findings"]:
        print(f"- {plain(finding)}")
    if summary["command"]:
        print(f"\nThis command decodes the recording:\n{plain(summary['command'])}")


@with_capture_flags
def command(
    captures: options.Captures,
    profile: options.ProfileOption = None,
    plot: Annotated[
        Path | None, Option(help="Plot the spectrum, bursts and channels to a .png, .pdf or .svg.")
    ] = None,
    annotate: Annotated[
        Path | None,
        Option(metavar="COPY", help="Write a SigMF copy with an annotation for each burst."),
    ] = None,
    scheme: options.Scheme = None,
    *,
    opening: CaptureFlags,
    as_json: options.Json = False,
) -> None:
    """Show what a recording holds, and explain why its bursts fail."""
    from ..files.output import check_outputs
    from ..files.recordings.recording import recording_paths
    from ..runs.inspect import inspect, suggested_options

    capture, link = capture_and_profile(captures, profile, opening)
    check_outputs([plot, *recording_paths(annotate)], [profile, *capture.paths])
    if plot is not None:
        from ..plots.figures import plot_format
        from ..plots.inspect_plot import plot_inspection

        plot_format(plot)
    with progress_bar("inspecting") as progress:
        found = inspect(
            capture, link, scheme=load_scheme(scheme), annotate=annotate, progress=progress
        )
    if plot is not None:  # plot first, because printing ends the run if the pipe is closed
        plot_inspection(found, plot)
    works = None
    if better := suggested_options(found):
        profile_flag = ["--profile", str(profile)] if profile else []
        profile_flag += ["--scheme", scheme] if scheme else []
        files = [f"./{x}" if x.startswith("-") and x != "-" else x for x in map(str, better.paths)]
        works = shell_command(["qotac", "replay", *files, *better.flags(), *profile_flag])
    (print_json if as_json else _print)(found.summary() | {"command": works})
