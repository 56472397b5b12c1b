"""Run a bench: open its radios, lock the devices, and send their readings."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import InitVar, asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Block
from ..errors import require
from ..files.text import StrPath
from ..metrics.error_totals import ErrorTotals
from ..metrics.outputs import OutputScore
from ..plugins import Choice, combiner_of, with_precoder
from ..results import Burst, with_columns
from ..runs.collect import Reception, collecting
from ..runs.deduplication import Deduplicator, is_whole
from ..runs.interrupt import stop_requests
from ..runs.receive import check_live_outputs
from ..runs.warm_up import warm_up
from ..schemes import SchemeChoice, layout_of, require_combiner, with_scheme
from ..schemes.inputs import OtherInputs
from .beacon.pool import FollowerPool
from .config import Bench, all_devices_local
from .device_pool import DevicePool, local_readings
from .retransmission import RetransmissionQueue
from .session import Session
from .states import DeviceState


@dataclass(eq=False, kw_only=True)
class BenchRun:
    """The result of `run_bench`, or its progress so far.

    Attributes:
        reception: The received rows and reports, and their counts, as a `Reception`.
        devices: The `DeviceState` of each device.
        bursts_sent: The number of bursts that were sent for the first time.
        bursts_resent: The number of retransmissions.
        bursts_whole: The number of bursts that arrived undamaged and from all devices.
        bursts_flagged: The number of bursts with flagged rows.

    Example:
        >>> from qotac_phy import emulated_bench, run_bench
        >>> with emulated_bench("pluto") as bench:
        ...     run = run_bench(bench, bursts=5)
        >>> run.bursts_sent, run.summary()["nmse_f_db"] < -10
        (5, True)
    """

    reception: Reception
    devices: list[DeviceState]
    bursts_sent: int = 0
    bursts_resent: int = 0
    bursts_whole: int = 0
    bursts_flagged: int = 0
    totals: InitVar[ErrorTotals]

    def __post_init__(self, totals: ErrorTotals) -> None:
        self._totals = totals

    def summary(self) -> dict[str, Any]:
        """Return the run's figures, as `qotac bench --json` prints them.

        Returns:
            The counts of bursts and flags, the state of each device, the measured NMSE as
            `nmse_f_db` and `nmse_g_db`, and the receiver's prediction as `predicted_db`. A lost
            burst counts with an NMSE of 0 dB. The measured NMSE is None if a remote device has
            readings of its own.
        """
        received, totals = self.reception.bursts_received, self._totals
        lost = self.bursts_sent - received if totals.finished else 0
        return totals.figures(received, lost) | {
            "bursts_sent": self.bursts_sent,
            "bursts_received": received,
            "bursts_whole": self.bursts_whole,
            "bursts_flagged": self.bursts_flagged,
            "bursts_resent": self.bursts_resent,
            "lost_samples": self.reception.lost_samples,
            "flags": dict(self.reception.flags),
            "devices": [asdict(device) for device in self.devices],
        }


def _count_devices(run: BenchRun, burst: Burst) -> None:
    """Count a burst for each device whose pilots were heard in it."""
    if burst.measurement is not None:
        for device, snr_db in zip(run.devices, burst.measurement.snr_db.tolist(), strict=True):
            device.bursts_heard += not np.isnan(snr_db)


def _count_burst(run: BenchRun, burst: Burst) -> None:
    """Add a received burst of data to the run's counts."""
    _count_devices(run, burst)
    run.bursts_whole += is_whole(burst)
    run.bursts_flagged += int(burst.results.flagged.any())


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
    inputs: OtherInputs = None,
    out: StrPath | None = None,
    reports: StrPath | None = None,
    record: StrPath | None = None,
    scheme: SchemeChoice = None,
    combiner: Choice = None,
    precoder: Choice = None,
    on_update: Callable[[BenchRun], None] | None = None,
    on_burst: Callable[[Burst], None] | None = None,
    on_block: Callable[[Block, list[Burst]], None] | None = None,
) -> BenchRun:
    """Lock the devices of a bench, and compute the functions of their readings over the air.

    The run ends when all readings have been sent, or at Ctrl-C.

    Parameters:
        bench: The radios and the profile, usually from `load_bench`.
        bursts: Send at most this many bursts. With random readings, the default is 200.
        f: The readings for f, `[device, row]`. They replace the devices' files.
        g: The readings for g, if the profile has a second function.
        inputs: The readings of any other columns, as `{column: [device, row]}`.
        out: A file for the results. With it, the rows are not kept in memory.
        reports: A file for one line of JSON about each burst.
        record: The name of a SigMF recording of the received samples.
        scheme: A built-in name or an instance of `Scheme`, in place of the profile's scheme.
            Remote devices must be given the same one.
        combiner: A combiner to use in place of the MMSE combiner, as a name or a function.
        precoder: A precoder to use in place of the profile's, as a name or a function.
        on_update: A function that is called with the run after each radio buffer.
        on_burst: A function that is called with the report of each burst.
        on_block: A function that is called with each block of samples, and the bursts found in it.

    Returns:
        The run. Its rows are in `reception.results`, and `summary()` gives its figures. The rows
        have `true_f` and `true_g`, unless a remote device has readings of its own.

    Raises:
        RadioError: If a radio fails, or the devices cannot be synchronised.

    Example:
        >>> import numpy as np
        >>> from qotac_phy import Profile, Stream, emulated_bench, run_bench
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> readings = np.repeat([[10], [30]], 1000, axis=1)
        >>> with emulated_bench("pluto", profile=profile, snr_db=30) as bench:
        ...     run = run_bench(bench, f=readings)
        >>> round(run.reception.results.f.mean())
        20
    """
    require(bursts is None or bursts > 0, "bursts must be 1 or more")
    check_live_outputs(out, reports, record, bench.inputs)
    bench = _precoded_by(replace(bench, profile=with_scheme(bench.profile, scheme)), precoder)
    profile, (readings, times) = bench.profile, local_readings(bench, f, g, inputs)
    if combiner_of(combiner) is not None:
        require_combiner(profile, "a combiner")
    warm_up(profile)
    deduplicator, burst_queue = (
        Deduplicator(profile, one_run=True),
        RetransmissionQueue(profile, bench.resend),
    )
    with ExitStack() as stack:
        pool_type = FollowerPool if bench.timing == "beacon" else DevicePool
        pool = stack.enter_context(closing(pool_type(bench, readings)))
        collector = stack.enter_context(collecting(out, reports, live=True, on_burst=on_burst))
        session = stack.enter_context(Session(bench, pool, burst_queue, record, combiner, precoder))
        stop = stack.enter_context(stop_requests())
        totals = ErrorTotals(profile, OutputScore(profile))
        states = [c.public_state for c in pool.controllers]
        run = BenchRun(reception=collector.reception, devices=states, totals=totals)

        def scored(burst: Burst) -> Burst:
            if not len(burst.results):
                return burst
            _count_burst(run, burst)
            return with_columns(totals.add(burst, pool.known_readings(burst)), time=times)

        def deliver(settled: list[Burst]) -> None:
            collector.add(list(map(scored, settled)))

        stack.callback(lambda: deliver(deduplicator.finish()))
        sending_at = 0, time.monotonic()
        while not stop.is_set() and not totals.finished:
            burst_queue.rows = pool.rows(bursts)
            found = session.step(on_block)
            if not layout_of(profile).coherent:  # Only its sounding bursts show each device.
                for burst in found:
                    _count_devices(run, burst)
            # Leave out sounding bursts, and bursts that this bench did not order.
            deduplicator.add(
                burst
                for burst in found
                if burst.withheld or (len(burst.results) and (burst.number or 0) < burst_queue.sent)
            )
            deliver(deduplicator.release_live(session.position, before=burst_queue.first_open))
            run.bursts_sent, run.bursts_resent = burst_queue.sent, burst_queue.resent
            run.reception.lost_samples = session.source.lost_samples
            if on_update:
                on_update(run)
            totals.finished = burst_queue.done
            if session.scheduler.senders:
                sending_at = session.position, time.monotonic()
            if session.waited_since(*sending_at):
                raise pool.lock_error()
    return run
