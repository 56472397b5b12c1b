"""Keep the latest state of a link, and describe it for the page.

The receiver's thread calls `add_block` and `add_burst`, which mostly just keep references. It
never waits for a browser. The server's threads call `describe`, which does the rest of the work.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import flags
from ...dsp import Block, Complex, power, to_db
from ...plugins import Choice
from ...profile import Profile
from ...receiver.stream import Receiver
from ...results import Burst, Cells, Flag, Results, flat_columns
from ...runs.collect import faults_of
from ...schemes import has_combiner, layout_of

_ROWS_SHOWN = 80
_CHECKS_SHOWN = 400
_FLAGS_SHOWN = 6
_SPECTRUM_BINS = 256
_SPECTRUM_SAMPLES = 2**13
# The samples that are kept, in addition to the newest block and the length of one burst.
_HISTORY_SAMPLES = 2**14
# Snapshots are at least this far apart, and take at most this share of the receiver's time.
_SNAPSHOT_S, _SNAPSHOT_SHARE = 0.4, 0.01
# If no burst has come for this long, the spectrum shows whatever the antennas receive.
_QUIET_S = 1.0


class LinkView:
    """What the monitor shows.

    The receiver does not keep the combiner's output on the check values. While a browser is
    watching, the view therefore decodes a few bursts a second again, and asks for that output.
    """

    def __init__(self, profile: Profile, title: str, combiner: Choice = None) -> None:
        self._profile, self._title, self._combiner = profile, title, combiner
        self._layout = layout_of(profile)
        #: The states of a bench's devices. Without them, the last burst's measurement is shown.
        self.devices: Sequence[Any] = ()
        self._blocks: deque[Block] = deque()
        self._bursts: deque[Burst] = deque(maxlen=_ROWS_SHOWN)
        self._measured: Burst | None = None
        self._flags: dict[str, tuple[Flag, float]] = {}
        self._flag_counts: Counter[str] = Counter()
        self._received = self._withheld = 0
        self._rows_at = -math.inf
        self._shown_samples: Complex = np.zeros((1, 0), np.complex64)
        self._checks: dict[str, Any] | None = None
        self._snapshot_wanted = True
        self._snapshot_due = self._spectrum_due = 0.0

    def add_block(self, block: Block, found: list[Burst]) -> None:
        """Take the newest samples, and the bursts that the receiver has just found."""
        blocks, now = self._blocks, time.monotonic()
        if block.samples.size:
            if blocks and blocks[-1].end != block.position:
                blocks.clear()
            blocks.append(block)
            while blocks[0].end < block.position - self._layout.burst_samples - _HISTORY_SAMPLES:
                blocks.popleft()
        if found:
            self._spectrum_due = now + _QUIET_S
            if self._snapshot_wanted and now >= self._snapshot_due:
                start = time.thread_time()
                self._snapshot_wanted = False
                self._take_snapshot(found)
                cost = time.thread_time() - start
                self._snapshot_due = now + max(_SNAPSHOT_S, min(cost / _SNAPSHOT_SHARE, 10))
        elif blocks and now >= self._spectrum_due:
            self._spectrum_due, end = now + _SNAPSHOT_S, blocks[-1].end
            self._shown_samples = self._samples(end - _SPECTRUM_SAMPLES, end)

    def add_burst(self, burst: Burst) -> None:
        """Take a burst that the run has delivered or withheld."""
        if len(burst.results):
            self._bursts.append(burst)
            self._received += 1
            self._rows_at = time.monotonic()
        elif burst.withheld:
            self._withheld += all(flag.code != flags.DUPLICATE.code for flag in burst.flags)
        if burst.measurement is not None:
            self._measured = burst
        if burst.flags:
            for flag in faults_of(burst):
                self._flag_counts[flag.code] += 1
                self._flags[flag.code] = flag, time.monotonic()

    def _samples(self, start: int, stop: int) -> Complex:
        pieces = [
            block.samples[:, max(start - block.position, 0) : max(stop - block.position, 0)]
            for block in self._blocks
        ]
        return np.concatenate(pieces, axis=1)

    def _take_snapshot(self, found: list[Burst]) -> None:
        """Keep the samples of the newest burst, and decode it again for its check values."""
        burst = next((burst for burst in reversed(found) if len(burst.results)), found[-1])
        start, margin = round(burst.position), self._layout.fft_size // 2
        samples = self._samples(start - margin, start + self._layout.burst_samples + margin)
        again = []
        if len(burst.results) and has_combiner(self._profile):
            receiver = Receiver(self._profile, combiner=self._combiner, keep_cells=True)
            again = receiver.feed(samples) + receiver.finish()
        self._shown_samples = samples
        self._checks = _checks(again[0].cells if again else None, len(self._profile.streams))

    def describe(self) -> dict[str, Any]:
        """Return the page's data as plain values and arrays, and ask for a new snapshot."""
        self._snapshot_wanted = True
        # Copying a deque or a dict is atomic, so no lock is needed.
        bursts, now = list(self._bursts.copy()), time.monotonic()
        last = bursts[-1] if bursts else None
        newest_flags = sorted(self._flags.copy().values(), key=lambda pair: -pair[1])
        return {
            "title": self._title,
            "received": self._received,
            "withheld": self._withheld,
            "seconds_without_rows": now - self._rows_at,
            "outputs": _outputs(self._profile, _last_rows(bursts)),
            "predicted_db": _mean_db(last.nmse if last else None),
            "measured_db": _mean_db(last.measured_nmse if last else None),
            "common_cfo_hz": self._measured and self._measured.offset_hz,
            "devices": self._device_rows(),
            "spectrum": _spectrum(self._shown_samples, self._profile.sample_rate),
            "checks": self._checks,
            "has_checks": has_combiner(self._profile),
            "flags": [
                {
                    "code": flag.code,
                    "message": flag.message,
                    "advice": flags.TABLE[flag.code].advice if flag.code in flags.TABLE else "",
                    "count": self._flag_counts[flag.code],
                    "seconds_ago": now - seen_at,
                }
                for flag, seen_at in newest_flags[:_FLAGS_SHOWN]
            ],
        }

    def _device_rows(self) -> list[dict[str, Any]]:
        names = "snr_db", "delay_samples", "offset_hz"
        if self.devices:
            return [{x: getattr(d, x) for x in ("state", *names)} for d in self.devices]
        seen = self._measured.measurement if self._measured else None
        if seen is None:
            return [{"state": "not measured"}] * self._profile.devices
        return [
            {"state": "heard" if heard else "not heard"}
            | {name: float(getattr(seen, name)[k]) for name in names}
            for k, heard in enumerate(seen.heard)
        ]


def _mean_db(nmse: tuple[float, float] | None) -> float | None:
    return None if nmse is None else float(to_db(np.mean(nmse)))


def _last_rows(bursts: list[Burst]) -> Results:
    """Join as few of the newest bursts as it takes to fill the chart."""
    parts: list[Results] = []
    for burst in reversed(bursts):
        restarted = parts and burst.results.index[0] >= parts[0].index[0]
        if restarted or sum(map(len, parts)) >= _ROWS_SHOWN:
            break
        parts.insert(0, burst.results)
    return Results.join(parts)


def _outputs(profile: Profile, rows: Results) -> list[dict[str, Any]]:
    """Describe f and g in the newest rows. A histogram shows the bins of the newest row."""
    if not len(rows):
        return []
    outputs, shown = [], slice(-_ROWS_SHOWN, None)
    along_rows = {"axis": "row", "x": rows.index[shown], "flagged": rows.flagged[shown]}
    for name, stream in zip("fg", profile.streams, strict=False):
        columns = {"value": name, "low": f"{name}_low", "high": f"{name}_high"}
        arrays = {key: getattr(rows, column) for key, column in columns.items()}
        if (truth := getattr(rows, f"true_{name}")) is not None:
            arrays["truth"] = truth
        if np.isnan(arrays["value"]).all():  # The scheme does not give this column.
            continue
        output: dict[str, Any] = {"name": f"{name}: {stream.name.replace('_', ' ')}"}
        if arrays["value"].ndim == 1:
            outputs.append(output | along_rows | {key: x[shown] for key, x in arrays.items()})
        else:
            bins = np.arange(arrays["value"].shape[1])
            output |= {"axis": "bin", "x": bins, "flagged": rows.flagged[-1].repeat(len(bins))}
            outputs.append(output | {key: x[-1] for key, x in arrays.items()})
    others = list(flat_columns(rows.extra).items())[:2]
    return outputs or [{"name": name, "value": x[shown]} | along_rows for name, x in others]


def _spectrum(samples: Complex, sample_rate: float) -> dict[str, Any] | None:
    """Estimate the power in each FFT bin by Welch's method, averaged over the antennas."""
    count = min(samples.shape[1], _SPECTRUM_SAMPLES) // _SPECTRUM_BINS
    if not count:
        return None
    window = np.hanning(_SPECTRUM_BINS).astype(np.float32)
    segments = samples[:, -count * _SPECTRUM_BINS :].reshape(-1, _SPECTRUM_BINS)
    with np.errstate(all="ignore"):
        levels = power(np.fft.fft(segments * window / window.sum())).mean(axis=0)
    return {
        "khz": np.fft.fftshift(np.fft.fftfreq(_SPECTRUM_BINS, 1e3 / sample_rate)).round(2),
        "dbfs": np.fft.fftshift(to_db(np.maximum(levels, 1e-15))),
    }


def _checks(cells: Cells | None, streams: int) -> dict[str, Any] | None:
    if cells is None or cells.check_sums is None or cells.check_outputs is None:
        return None
    # Without g, the checks on I and on Q both belong to f.
    known, output = (x.reshape(streams, -1) for x in (cells.check_sums, cells.check_outputs))
    return {"known": known[:, :_CHECKS_SHOWN], "output": output[:, :_CHECKS_SHOWN]}
