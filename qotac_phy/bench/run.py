"""Run a bench: open its radios, lock the devices, compute, and keep them locked."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Real, to_db
from ..errors import require
from ..files.text import StrPath
from ..frame.codec import codec_of
from ..metrics.score import burst_nmse
from ..plugins import Choice, combiner_of, with_precoder
from ..results import Burst, with_columns
from ..runs.collect import Reception, collecting
from ..runs.deduplication import Ledger, is_whole
from ..runs.interrupt import stop_requests
from ..runs.receive import check_live_outputs
from ..runs.simulate import warm_up
from .config import Bench, all_devices_local
from .device_pool import DevicePool, local_readings
from .retransmission import RetransmissionQueue
from .session import Session
from .states import DeviceState


@dataclass(eq=False, kw_only=True)
class BenchRun:
    """A bench's outcome, or its progress so far."""

    reception: Reception
    devices: list[DeviceState]
    #: Different bursts of data, and the repeats that `resend` added.
    bursts_sent: int = 0
    bursts_resent: int = 0
    #: Those that came from all devices and undamaged, and those whose rows are flagged.
    bursts_whole: int = 0
    bursts_flagged: int = 0
    #: Sums over the delivered bursts, `[stream]`; the first only where the readings are known.
    _measured: Real | None = field(default_factory=lambda: np.zeros(2))
    _predicted: Real = field(default_factory=lambda: np.zeros(2))
    _in_flight: bool = True

    def summary(self) -> dict[str, Any]:
        """The run's figures, as `qotac bench --json` prints them. A lost burst counts as 0 dB."""
        received = self.reception.bursts_received
        lost = 0 if self._in_flight else self.bursts_sent - received
        f_db = g_db = None
        if self._measured is not None and received + lost:
            f_db, g_db = to_db((self._measured + lost) / (received + lost)).tolist()
        return {
            "nmse_f_db": f_db,
            "nmse_g_db": g_db,
            "predicted_db": float(to_db(self._predicted.mean() / received)) if received else None,
            "bursts_sent": self.bursts_sent,
            "bursts_received": received,
            "bursts_whole": self.bursts_whole,
            "bursts_flagged": self.bursts_flagged,
            "bursts_resent": self.bursts_resent,
            "lost_samples": self.reception.lost_samples,
            "flags": dict(self.reception.flags),
            "devices": [asdict(device) for device in self.devices],
        }


def _judge(run: BenchRun, bench: Bench, pool: DevicePool, burst: Burst) -> None:
    assert burst.measurement is not None
    for device, snr_db in zip(run.devices, burst.measurement.snr_db.tolist(), strict=True):
        device.bursts_heard += not np.isnan(snr_db)
    run.bursts_whole += is_whole(burst)
    run.bursts_flagged += int(burst.results.flagged.any())
    run._predicted += np.array(burst.nmse)
    readings = None if run._measured is None else pool.known_readings(burst)
    if readings is None or run._measured is None:
        run._measured = None
    else:
        devices = np.arange(len(readings))
        truth = codec_of(bench.profile).centred_sums(readings, devices)
        run._measured += burst_nmse(bench.profile, burst, truth, devices)


def _precoded_by(bench: Bench, precoder: Choice) -> Bench:
    profile = with_precoder(bench.profile, precoder)
    require(
        profile == bench.profile or all_devices_local(bench),
        f'remote devices read their own profiles: set precoding = "{profile.precoding}" in all',
    )
    return replace(bench, profile=profile)


def run_bench(
    bench: Bench,
    *,
    bursts: int | None = None,
    f: ArrayLike | None = None,
    g: ArrayLike | None = None,
    out: StrPath | None = None,
    reports: StrPath | None = None,
    record: StrPath | None = None,
    combiner: Choice = None,
    precoder: Choice = None,
    on_update: Callable[[BenchRun], None] | None = None,
) -> BenchRun:
    """Send the devices' readings, or at most `bursts` bursts of them, until done or Ctrl-C.

    `f` and `g`, each `[device, row]`, take the place of the devices' files. Made-up readings
    run for 200 bursts unless told otherwise. `on_update` sees the run after each buffer.
    """
    require(bursts is None or bursts > 0, "bursts must be 1 or more")
    check_live_outputs(out, reports, record, bench.inputs)
    bench = _precoded_by(bench, precoder)
    profile, (readings, times) = bench.profile, local_readings(bench, f, g)
    combiner_of(combiner)
    warm_up(profile)
    ledger, burst_queue = Ledger(profile, one_run=True), RetransmissionQueue(profile, bench.resend)
    with ExitStack() as stack:
        pool = stack.enter_context(closing(DevicePool(bench, readings)))
        collector = stack.enter_context(collecting(out, reports, live=True))
        session = stack.enter_context(Session(bench, pool, burst_queue, record, combiner, precoder))
        stop = stack.enter_context(stop_requests())
        run = BenchRun(
            reception=collector.reception, devices=[m.public_state for m in pool.controllers]
        )

        def deliver(settled: list[Burst]) -> None:
            for burst in settled:
                if len(burst.results):
                    _judge(run, bench, pool, burst)
            collector.add([with_columns(burst, time=times) for burst in settled])

        stack.callback(lambda: deliver(ledger.finish()))
        sending_at = 0, time.monotonic()
        while not stop.is_set() and run._in_flight:
            burst_queue.rows = pool.rows(bursts)
            found = session.step()
            # Neither soundings nor bursts that this bench never ordered are results.
            ledger.add(
                burst
                for burst in found
                if burst.withheld or (len(burst.results) and (burst.number or 0) < burst_queue.sent)
            )
            deliver(ledger.release_live(session.position, before=burst_queue.first_open))
            run.bursts_sent, run.bursts_resent = burst_queue.sent, burst_queue.resent
            run.reception.lost_samples = session.source.lost_samples
            if on_update:
                on_update(run)
            run._in_flight = not burst_queue.done
            if session.scheduler.senders:
                sending_at = session.position, time.monotonic()
            if session.waited_since(*sending_at):
                raise pool.lock_error()
    return run
