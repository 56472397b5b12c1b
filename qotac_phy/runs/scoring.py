"""Score the rows of a recording against the readings that were sent."""

import logging
from typing import Any

from ..errors import require
from ..files.readings.load import Readings
from ..metrics.error_totals import ErrorTotals
from ..metrics.outputs import OutputScore
from ..profile import Profile
from ..results import Burst, with_columns
from ..schemes import inputs_of

log = logging.getLogger(__name__)

# Other readings than those that were sent give an NMSE near 0 dB, far above the predicted one.
_SUSPICIOUS_DB = 10


class RecordingScore:
    """Adds the truth to each burst, and sums up the errors.

    A burst that is missing between two received ones counts with an NMSE of 0 dB. Bursts before the
    first and after the last do not count, because a recording may hold only a part of a run.
    """

    def __init__(self, profile: Profile, values: Readings) -> None:
        self._readings = inputs_of(profile).check_all(values.f, values.g, values.inputs)
        self._time = values.time
        self._totals = ErrorTotals(profile, OutputScore(profile))
        self._rows_seen = 0

    def add(self, burst: Burst) -> Burst:
        """Return the burst with its measured NMSE, and with the true functions in its rows."""
        index, known = burst.results.index, self._readings.shape[-1]
        if not len(index):
            return burst
        require(
            index[-1] < known,
            f"the recording holds row {index[-1]}, but the readings have only {known} rows; "
            "give the files that were sent",
        )
        self._rows_seen += len(index)
        return with_columns(self._totals.add(burst, self._readings[..., index]), time=self._time)

    def figures(self, received: int, missing: int) -> dict[str, Any]:
        """Return the run's errors, and warn if they may not mean what the user expects."""
        if 0 < self._rows_seen < (known := self._readings.shape[-1]):
            log.warning("only %d of the readings' %d rows were received", self._rows_seen, known)
        arrived = self._totals.figures(received, 0)
        if (predicted := arrived["predicted_db"]) is not None:
            excess = max(arrived["nmse_f_db"] or 0, arrived["nmse_g_db"] or 0) - predicted
            if arrived["nmse_f_db"] is not None and excess > _SUSPICIOUS_DB:
                log.warning(
                    "the NMSE is %.0f dB above the receiver's prediction. Check that these are "
                    "the readings that were sent, and that all devices were heard",
                    excess,
                )
        return self._totals.figures(received, missing)
