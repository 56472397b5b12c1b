"""Count the bursts of a run, warn about their flags, and write their rows and reports."""

import json
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..files.output import move_into_place, replacing, unused_name, writing
from ..files.result_files import STDOUT, ResultsWriter, results_format
from ..files.text import StrPath
from ..flags import DUPLICATE, WEAK, Severity, severity_of
from ..results import Burst, Flag, Results

log = logging.getLogger(__name__)

_WARNINGS_PER_FLAG = 3


def is_sounding(burst: Burst) -> bool:
    """Return True for a burst that was sent without data, only to measure the channel."""
    return not burst.withheld and not len(burst.results)


def faults_of(burst: Burst) -> tuple[Flag, ...]:
    """Return the flags that point to a fault.

    A bench sounds its devices one at a time, so a silent device is no fault in a sounding burst.
    """
    if is_sounding(burst):
        return tuple(flag for flag in burst.flags if flag.code != "silent")
    return burst.flags


@dataclass(eq=False, kw_only=True)
class Reception:
    """What `replay`, `receive` or a bench has received.

    If the run writes its rows to a file, only the counts are kept, and `bursts` is empty.

    Attributes:
        bursts: The report on each burst, with its rows.
        bursts_received: The number of bursts that gave rows.
        bursts_withheld: The number of bursts that the receiver refused.
        bursts_missing: How many burst numbers were skipped between the received bursts.
        rows: The number of rows that were received.
        lost_samples: The number of samples that the radio or the recorder is known to have lost.
        flags: How many bursts had each flag, by the flag's code.
        messages: The first message of each flag, by the flag's code.
        scores: The errors against the true values, such as `nmse_f_db`, after a `replay` with
            `values`.

    Example:
        >>> import tempfile
        >>> from qotac_phy import Profile, Stream, replay, simulate
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = simulate(profile, bursts=3, record=f"{folder}/run")
        ...     reception = replay(f"{folder}/run")
        >>> reception.bursts_received, len(reception.results)
        (3, 5760)
        >>> reception.describe()
        '5760 rows from 3 bursts'
        >>> reception.count(reception.bursts[0])
        >>> reception.bursts_received
        4
    """

    bursts: list[Burst] = field(default_factory=list)
    bursts_received: int = 0
    bursts_withheld: int = 0
    bursts_missing: int = 0
    rows: int = 0
    lost_samples: int = 0
    flags: Counter[str] = field(default_factory=Counter)
    messages: dict[str, str] = field(default_factory=dict)
    scores: dict[str, Any] = field(default_factory=dict)
    _last_number: int | None = None
    _usable: int = 0
    _unflagged: int = 0

    def count(self, burst: Burst) -> None:
        """Add a burst to the counts, without keeping it. A run does this for each of its bursts.

        Parameters:
            burst: The receiver's report on the burst.
        """
        flags = faults_of(burst)
        codes = {flag.code for flag in flags}
        self.bursts_withheld += burst.withheld and DUPLICATE.code not in codes
        if burst.number is not None and len(burst.results):
            self.bursts_received += 1
            self._usable += WEAK.code not in codes
            self._unflagged += severity_of(flags) == Severity.NOTE
            self.rows += len(burst.results)
            if self._last_number is not None:
                self.bursts_missing += max(burst.number - self._last_number - 1, 0)
            self._last_number = burst.number
        for flag in flags:
            self.flags[flag.code] += 1
            self.messages.setdefault(flag.code, flag.message)

    @property
    def results(self) -> Results:
        """The rows of all bursts that were kept."""
        return Results.join(burst.results for burst in self.bursts)

    def describe(self) -> str:
        """Sum up the run in words.

        Returns:
            One line with the counts of rows, bursts and flags, or with the reason why there are
            no rows.
        """
        if self.rows:
            counts = {"withheld": self.bursts_withheld, "missing": self.bursts_missing}
            notes = [f"{count} {what}" for what, count in counts.items() if count]
            notes += [
                f"{count} {'dropped as' if code == DUPLICATE.code else 'flagged'} {code}"
                for code, count in self.flags.items()
            ]
            return "; ".join([f"{self.rows} rows from {self.bursts_received} bursts", *notes])
        if not self.bursts_withheld:
            return "no burst with data was found: no signal, or another profile's sample rate"
        reason = self.messages[self.flags.most_common(1)[0][0]]
        return f"none of {self.bursts_withheld} bursts was usable: {reason}"


def has_usable_rows(reception: Reception) -> bool:
    """Return True if at least one burst gave rows that are not flagged `weak`."""
    return reception._usable > 0


def mostly_bad(reception: Reception) -> bool:
    """Return True if most bursts were flagged, withheld or missed, or if there were none."""
    count = reception.bursts_received + max(reception.bursts_withheld, reception.bursts_missing)
    return 2 * reception._unflagged < max(count, 1)


class Collector:
    """Takes bursts as they are decoded, counts them, and stores them or writes them to files."""

    def __init__(
        self,
        writer: ResultsWriter | None,
        reports: Path | None,
        on_burst: Callable[[Burst], None] | None = None,
    ) -> None:
        self.reception = Reception()
        self._writer, self._reports, self._on_burst = writer, reports, on_burst

    def add(self, bursts: list[Burst]) -> None:
        for burst in bursts:
            self.reception.count(burst)
            self._warn(burst)
            if self._writer is None:
                self.reception.bursts.append(burst)
            else:
                # If the reader of a pipe has closed it, go on for the sake of the reports.
                with suppress(*[BrokenPipeError] * (self._reports is not None)):
                    self._writer.write(burst.results)
        if self._reports is not None and bursts:
            with writing(self._reports), self._reports.open("a", encoding="utf-8") as stream:
                stream.write("".join(json.dumps(burst.summary()) + "\n" for burst in bursts))
        if self._on_burst:
            for burst in bursts:
                self._on_burst(burst)

    def _warn(self, burst: Burst) -> None:
        """Log each kind of flag when it first appears, and a few more times if its text differs."""
        tally = self.reception
        for flag in faults_of(burst):
            new = tally.messages[flag.code] != flag.message
            if tally.flags[flag.code] <= (_WARNINGS_PER_FLAG if new else 1):
                name = f"at sample {burst.position:.0f}" if burst.number is None else burst.number
                withheld = burst.withheld and flag.code != DUPLICATE.code
                log.warning("burst %s%s: %s", name, " withheld" * withheld, flag.message)


@contextmanager
def _live_name(out: Path) -> Iterator[Path]:
    """Yield the file to which a live run writes its rows.

    This is `out` itself if it does not exist yet. Otherwise it is a new file beside it, which
    replaces `out` only if the run ends without an error.
    """
    if not out.is_file():
        yield out
        return
    partial = unused_name(out, "partial")
    try:
        yield partial
    except BaseException:
        if partial.exists():
            log.warning("%s is unchanged; this run's rows so far are in %s", out, partial)
        raise
    if partial.exists():
        move_into_place(partial, out)


@contextmanager
def collecting(
    out: StrPath | None,
    reports: StrPath | None,
    live: bool = False,
    on_burst: Callable[[Burst], None] | None = None,
) -> Iterator[Collector]:
    """Yield a collector that writes rows to `out`, and burst reports to `reports` as JSON lines."""
    with ExitStack() as stack:

        def name(path: StrPath) -> Path:
            file = _live_name(Path(path)) if live else replacing(path, keep_interrupted=True)
            return stack.enter_context(file)

        writer = None
        if out is not None:
            kind = results_format(out)
            writer = stack.enter_context(ResultsWriter(out if out == STDOUT else name(out), kind))
            if live:
                writer.warm_up()
        yield Collector(writer, None if reports is None else name(reports), on_burst)
