"""The errors of a bench's or a recording's results against the true readings, summed over a run."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..dsp import Real, to_db
from ..profile import Profile
from ..results import Burst, output_of
from ..schemes import has_combiner
from .outputs import OutputScore, expected_output
from .score import burst_nmse, true_functions


@dataclass
class ErrorTotals:
    """The errors of a run, summed over the received bursts."""

    profile: Profile
    #: Scores the output columns of a scheme that is not linear.
    outputs: OutputScore
    #: The sum of the NMSE of f and of g, or of the results of `outputs.add`. It is None before
    #: the first burst.
    measured: Real | None = None
    #: False if this host does not know the true readings of all devices.
    readings_known: bool = True
    #: The sum of the NMSE of f and of g, as the receiver predicts it from its channel estimate.
    predicted: Real = field(default_factory=lambda: np.zeros(2))
    #: Before the run has finished, a burst that has not arrived may still be on its way.
    finished: bool = False

    def add(self, burst: Burst, readings: Real | None) -> Burst:
        """Add a received burst, whose true readings are `[device, column, row]` if known.

        Returns the burst with its measured NMSE, and with the true functions in its rows. The
        truth is that of all devices, also if some were not heard.
        """
        profile, everyone = self.profile, np.arange(self.profile.devices)
        self.predicted += np.array(burst.nmse)
        if readings is None:
            self.readings_known = False
            return burst
        truth, sums = true_functions(profile, readings, everyone)
        if has_combiner(profile) and sums is not None:
            errors = burst_nmse(profile, burst, sums, everyone)
            f_nmse, g_nmse = errors.tolist()
        else:
            expected = expected_output(profile, readings, np.ones(profile.devices, bool))
            errors = self.outputs.add(expected, output_of(burst.results))
            nmse = dict(zip(self.outputs.columns, self.outputs.scores(errors)[0], strict=True))
            f_nmse, g_nmse = (float(nmse.get(x, np.nan)) for x in ("f", "g" if profile.g else "f"))
            truth |= expected
        self.measured = errors if self.measured is None else self.measured + errors
        columns: Any = {"true_f": truth["f"], "true_g": truth["g"]}
        rows = replace(burst.results, **columns)
        return replace(burst, results=rows, measured_nmse=(f_nmse, g_nmse))

    def figures(self, received: int, lost: int) -> dict[str, Any]:
        """Return the errors for a run's summary. A figure that is not known is None."""
        figures: dict[str, Any] = dict.fromkeys(("nmse_f_db", "nmse_g_db", "predicted_db"))
        if received and np.isfinite(self.predicted).all():
            figures["predicted_db"] = float(to_db(self.predicted.mean() / received))
        if not (self.readings_known and received + lost):
            return figures
        if has_combiner(self.profile):
            total = np.zeros(2) if self.measured is None else self.measured
            f_db, g_db = to_db((total + lost) / (received + lost)).tolist()
            return figures | {"nmse_f_db": f_db, "nmse_g_db": g_db}
        if self.measured is None or not self.outputs.columns:
            return figures
        scores = np.array(self.outputs.scores(self.measured / received))
        nmse, rates = (scores * received + lost) / (received + lost)
        nmse_db = dict(zip(self.outputs.columns, to_db(nmse).tolist(), strict=True))
        named_rates = zip(self.outputs.columns, rates.tolist(), strict=True)
        return figures | {
            "nmse_f_db": nmse_db.get("f"),
            "nmse_g_db": nmse_db.get("g" if self.profile.g else "f"),
            "output_nmse_db": nmse_db,
            "error_rate": {name: rate for name, rate in named_rates if not np.isnan(rate)},
        }
