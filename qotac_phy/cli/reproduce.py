"""The command `qotac reproduce`, which redraws the paper's figures."""

from pathlib import Path
from typing import Annotated

from typer import Option

from . import options
from .console import number, print_table, progress_bar, say


def command(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the figures and their data.")],
    trials: Annotated[
        int, Option(help="Bursts per point; the ideal model gets 20 times as many draws.")
    ] = 80,
    seed: options.Seed = 0,
    workers: options.Workers = None,
) -> None:
    """Redraw the paper's Figures 2, 3a and 3b."""
    from ..experiments.reproduce import SCHEMES, SNRS_DB, reproduce

    with progress_bar("reproducing") as progress:
        tables = reproduce(out, trials=trials, seed=seed, workers=workers, progress=progress)
    rows = {(row["scheme"], row["model"], row["snr_db"]): row for row in tables["figure3b"]}

    def gain(snr_db: int, column: str) -> str:
        ours, theirs = (rows[scheme, "ideal", snr_db][column] for scheme in SCHEMES)
        return number(theirs - ours, "+.1f")

    print_table(
        [
            "SNR dB",
            "ideal NMSE dB",
            "chain NMSE dB",
            "gain, paper's accounting",
            "gain, equal power",
        ],
        (
            [
                snr,
                *(number(rows["qotac", model, snr]["nmse_db"]) for model in ("ideal", "chain")),
                gain(snr, "paper_nmse_db"),
                gain(snr, "nmse_db"),
            ]
            for snr in SNRS_DB
        ),
    )
    say(f"wrote figure2, figure3a and figure3b to {out}")
