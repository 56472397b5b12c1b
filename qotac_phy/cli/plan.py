"""The command `qotac plan`, which predicts a link's performance."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from . import options
from .console import print_json, print_table, say

if TYPE_CHECKING:
    from ..experiments.plan import Prediction


def _row(name: str, p: "Prediction", has_g: bool) -> list[object]:
    return [
        name,
        f"{p.nmse_db:.1f}",
        f"{p.f_error:.3g}",
        *[f"{p.g_error:.3g}"] * has_g,
        f"{p.pairs_per_second:,.0f}",
        f"{p.air_time_ms:.2f}",
    ]


def _settings(option: "Prediction", given: "Prediction") -> str:
    parts = [
        f"spreading = {option.spreading}"
        if option.precoding == "none"
        else f'precoding = "{option.precoding}"'
    ]
    parts += [f"{option.antennas} antennas"] * (option.antennas != given.antennas)
    return ", ".join(parts + [f"SNR {option.snr_db:g} dB"] * (option.snr_db != given.snr_db))


def command(
    profile: options.ProfileArgument,
    antennas: Annotated[int, Option(help="The number of antennas N.")],
    snr: Annotated[float, Option(metavar="DB", help="The SNR of one device at one antenna.")],
    target_nmse: Annotated[
        float | None, Option(metavar="DB", help="Find settings for this NMSE.")
    ] = None,
    target_f: Annotated[
        float | None, Option(metavar="ERROR", help="Find settings for this RMS error of f.")
    ] = None,
    target_g: Annotated[
        float | None, Option(metavar="ERROR", help="Find settings for this RMS error of g.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Predict a profile's error, rate and air time over Rayleigh fading."""
    from ..experiments.plan import plan
    from ..files.profiles import load_profile

    link = load_profile(profile)
    found = plan(
        link,
        antennas,
        snr,
        target_nmse_db=target_nmse,
        target_f_error=target_f,
        target_g_error=target_g,
    )
    if found.warning:
        say(f"warning: {found.warning}")
    for name, stream in zip("fg", link.streams, strict=False):
        if stream.name in ("max", "min") and not stream.exact:
            say(
                f"the function {stream.name} gives only a rough estimate. To find the bin that "
                f"holds the true value, set bins in [{name}]"
            )
    if as_json:
        print_json(found.summary())
        return
    has_g = link.g is not None
    columns = ["NMSE dB", "f error", *["g error"] * has_g, "pairs/s", "ms per burst"]
    compared = ("this profile", found.prediction), ("each device in turn", found.in_turn)
    print_table(["", *columns], (_row(name, own, has_g) for name, own in compared))
    if found.base:
        named = [
            (f"base = {own.base}" + ", recommended" * (own is found.base), own)
            for own in found.bases or []
        ]
        named += [
            (f"each device in turn, base = {own.base}", own) for own in [found.base_in_turn] if own
        ]
        print()
        print_table(
            ["exact rows", "resource elements per pair", "pass", "ms per burst"],
            (
                [name, own.cells_per_pair, f"{own.passing:.1%}", f"{own.air_time_ms:.2f}"]
                for name, own in named
            ),
        )
    if found.options:
        print()
        rows = (_row(_settings(own, found.prediction), own, has_g) for own in found.options)
        print_table(["reaches the target, cheapest first", *columns], rows)
    elif found.options is not None:
        print("\nNo single change of spreading, precoding, antennas or SNR reaches the target.")
