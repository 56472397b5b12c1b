"""Plot a recording on one page: its spectrum, its bursts, each device's channel, and results."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..dsp import power, to_db
from ..files.text import StrPath
from ..profile import Profile
from ..runs.collect import faults_of
from ..runs.inspect import Inspection, survey_of
from ..schemes import layout_of
from .figures import colour, label, save

_ROWS_SHOWN = 60


def _spectrum(axes: Axes, found: Inspection, rate: float) -> None:
    frequencies, density_db = survey_of(found).spectrum()
    for n, line in enumerate(density_db):
        axes.plot(
            frequencies * rate / 1e3, line, color=colour(n), linewidth=0.8, label=f"antenna {n}"
        )
    label(axes, "frequency (kHz)", "density (dBFS over the sample rate)", "Spectrum")


def _timeline(axes: Axes, found: Inspection, rate: float) -> None:
    kinds = ("withheld", "flagged", "good")
    for level, name in enumerate(kinds):
        times = [
            1e3 * burst.position / rate
            for burst in found.bursts
            if level == (0 if burst.withheld else 1 if faults_of(burst) else 2)
        ]
        axes.vlines(times, level - 0.3, level + 0.3, color=colour((1, 4, 2)[level]), gid=name)
    axes.set_yticks(range(3), kinds)
    axes.set_ylim(-0.6, 2.6)
    label(axes, "time (ms)", "", "Bursts")


def _devices(panels: list[Axes], found: Inspection, profile: Profile) -> None:
    measured = [(burst, burst.measurement) for burst in found.bursts if burst.measurement]
    times = [1e3 * burst.position / profile.sample_rate for burst, _ in measured]
    layout = layout_of(profile)
    khz = layout.subcarriers * profile.sample_rate / layout.fft_size / 1e3
    # Prefer bursts with data: a sounding burst may come from one device, before it is synchronised.
    detailed = [
        seen
        for _, seen in sorted(measured, key=lambda pair: not len(pair[0].results))
        if seen.channel.shape[-1] > 1
    ]
    for k in range(profile.devices if detailed else 0):
        if first := next((seen for seen in detailed if seen.heard[k]), None):
            gain_db = to_db(power(first.channel[:, k]).mean(axis=0))
            panels[0].plot(khz, gain_db, color=colour(k), label=f"device {k}")
        for axes, name in zip(panels[1:], ("snr_db", "delay_samples", "offset_hz"), strict=True):
            axes.plot(
                times,
                [getattr(seen, name)[k] for _, seen in measured],
                ".-",
                color=colour(k),
                linewidth=0.5,
            )
    label(
        panels[0],
        "frequency (kHz)",
        "gain (dB)",
        "Each device's first channel, mean over the antennas",
    )
    label(panels[1], "time (ms)", "SNR (dB)", "Each device's SNR")
    label(panels[2], "time (ms)", "delay (samples)", "Each device's delay, from the burst's start")
    label(panels[3], "time (ms)", "CFO (Hz)", "Each device's CFO, without the common CFO")


def _results(panels: list[Axes], found: Inspection, profile: Profile) -> None:
    rows = next((burst.results for burst in found.bursts if len(burst.results.f)), None)
    for axes, name, stream in zip(panels, "fg", profile.streams, strict=False):
        if rows is not None:
            value, low, high = (
                getattr(rows, key).reshape(len(rows), -1)[:_ROWS_SHOWN, 0]
                for key in (name, f"{name}_low", f"{name}_high")
            )
            index = rows.index[:_ROWS_SHOWN]
            axes.vlines(index, low, high, color=colour(0), linewidth=0.8)
            axes.plot(index, value, ".", color=colour(0))
        label(
            axes,
            "row",
            name + "_0" * bool(stream.bins),
            f"{stream.name}: the first rows and their intervals",
        )


def plot_inspection(found: Inspection, path: StrPath) -> None:
    figure = Figure(figsize=(11, 12), layout="constrained")
    spectrum, timeline, *panels = figure.subplots(4, 2).ravel()
    profile = found.profile
    rate = found.capture.sample_rate or found.decoded_rate
    _spectrum(spectrum, found, rate)
    _timeline(timeline, found, found.decoded_rate)
    if profile is not None:
        _devices(panels[:4], found, profile)
        _results(panels[4:], found, profile)
    headline = found.findings[0] if found.findings else found.reception.describe()
    name = "".join(c if c.isprintable() else "?" for c in Path(found.capture.name).name)
    figure.suptitle(f"{name}\n{headline:.140}", fontsize=11, parse_math=False)
    save(figure, path)
