"""Run a bench: open its radios, lock the devices, compute, and keep them locked."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...dsp import Array, to_db
from ...errors import RadioError, require
from ...files.readings import load_readings
from ...files.text import StrPath
from ...frame.codec import codec_of
from ...radio.connect import open_source
from ...radio.reader import ReadAhead
from ...receiver.stream import Receiver
from ...results import Burst
from ..bound import warn_of_shortage
from ..collect import Reception, collecting
from ..interrupt import stop_requests
from ..receive import check_live_outputs, recorder, report_losses
from ..score import burst_nmse
from ..synthetic import draw_readings
from .config import REMOTE, Bench
from .member import DeviceState, Member
from .messages import Request
from .node import Node
from .remote import Listener
from .scheduler import Scheduler

log = logging.getLogger(__name__)

DEFAULT_BURSTS = 200


@dataclass(eq=False, kw_only=True)
class BenchRun:
    """A bench's outcome, or its progress so far."""

    reception: Reception
    devices: list[DeviceState]
    bursts_sent: int = 0
    #: Sums over the delivered bursts, `[stream]`; the first only where the readings are known.
    _measured: Array | None = field(default_factory=lambda: np.zeros(2))
    _predicted: Array = field(default_factory=lambda: np.zeros(2))
    _in_flight: bool = True

    def summary(self) -> dict[str, Any]:
        """The run's figures, as `qotac bench --json` prints them. A lost burst counts as 0 dB."""
        received = self.reception.bursts_received
        lost = 0 if self._in_flight else max(self.bursts_sent - received, 0)
        f_db = g_db = None
        if self._measured is not None and received + lost:
            f_db, g_db = to_db((self._measured + lost) / (received + lost)).tolist()
        return {
            "nmse_f_db": f_db,
            "nmse_g_db": g_db,
            "predicted_db": float(to_db(self._predicted.mean() / received)) if received else None,
            "bursts_sent": self.bursts_sent,
            "bursts_received": received,
            "lost_samples": self.reception.lost_samples,
            "flags": dict(self.reception.flags),
            "devices": [asdict(device) for device in self.devices],
        }


class _Crew:
    """The devices of one run, and what is known of their readings."""

    def __init__(self, bench: Bench, f: ArrayLike | None, g: ArrayLike | None) -> None:
        self._bench, profile = bench, bench.profile
        self.members = [Member(bench, k) for k in range(profile.devices)]
        self._readings: list[Array | None]
        if f is None:
            self._readings = [
                load_readings(d.values, profile) if d.values else None for d in bench.devices
            ]
        else:
            local = all(device.radio != REMOTE for device in bench.devices)
            require(local, "readings cannot be handed to a remote device: it reads its own")
            self._readings = list(codec_of(profile).all_readings(f, g))
        counts = {readings.shape[1] for readings in self._readings if readings is not None}
        require(len(counts) < 2, f"the devices have unequally many readings: {sorted(counts)}")
        self._nodes = {
            k: Node(profile, k, device, self._readings[k])
            for k, device in enumerate(bench.devices)
            if device.radio != REMOTE
        }
        for k, node in self._nodes.items():
            self.members[k].link = node
        self._listener = Listener(bench) if len(self._nodes) < profile.devices else None

    def exchange(self, now: int) -> None:
        while self._listener is not None and not self._listener.joined.empty():
            k, link = self._listener.joined.get()
            self.members[k].link = link
        for member in self.members:
            member.exchange(now)
        for node in self._nodes.values():
            node.raise_if_never_opened()

    def rows(self, bursts: int | None) -> int:
        """How many pairs to send: all that every device has, within the number of bursts."""
        limits = [m.status.rows for m in self.members if m.status.rows is not None]
        if bursts is not None or not limits:
            limits.append((bursts or DEFAULT_BURSTS) * self._bench.profile.values_per_burst)
        return min(limits)

    def known_readings(self, burst: Burst) -> Array | None:
        """`[device, stream, row]`, to judge the result by. None if a host keeps its own."""
        assert burst.number is not None
        readings = draw_readings(self._bench.profile, self._bench.seed, burst.number)
        readings = readings[..., : len(burst.results)]
        for k, (member, own) in enumerate(zip(self.members, self._readings, strict=True)):
            if own is not None:
                readings[k] = own.take(burst.results.index, axis=1, mode="clip")
            elif member.status.rows is not None:
                return None
        return readings

    def dismiss(self) -> None:
        for link in (member.link for member in self.members if member.link):
            with suppress(RadioError):
                link.exchange(Request(end=True))

    def close(self) -> None:
        for node in self._nodes.values():
            node.close()
        if self._listener is not None:
            self._listener.close()


def _judge(run: BenchRun, bench: Bench, crew: _Crew, burst: Burst) -> None:
    run._predicted += np.array(burst.nmse)
    readings = None if run._measured is None else crew.known_readings(burst)
    if readings is None or run._measured is None:
        run._measured = None
    else:
        devices = np.arange(len(readings))
        truth = codec_of(bench.profile).centred_sums(readings, devices)
        run._measured += burst_nmse(bench.profile, burst, truth, devices)


def _not_locked(bench: Bench, members: list[Member]) -> RadioError:
    reasons = {"absent": "has not joined", "starting": "does not start"}
    listed = "; ".join(
        f"device {m.device} {reasons.get(m.view.state, 'is not heard')}"
        if m.status.state != "failed"
        else f"device {m.device} failed: {m.status.error}"
        for m in members
        if not m.ready
    )
    return RadioError(
        f"no lock within {bench.wait_s:g} s: {listed}. Check gains and cables with qotac doctor"
    )


def run_bench(
    bench: Bench,
    *,
    bursts: int | None = None,
    f: ArrayLike | None = None,
    g: ArrayLike | None = None,
    out: StrPath | None = None,
    reports: StrPath | None = None,
    record: StrPath | None = None,
    on_update: Callable[[BenchRun], None] | None = None,
) -> BenchRun:
    """Send the devices' readings, or at most `bursts` bursts of them, until done or Ctrl-C.

    `f` and `g`, each `[device, row]`, take the place of the devices' files. Made-up readings
    run for 200 bursts unless told otherwise. `on_update` sees the run after each buffer.
    """
    require(bursts is None or bursts > 0, "bursts must be 1 or more")
    check_live_outputs(out, reports, record, bench.inputs)
    profile, receiver = bench.profile, Receiver(bench.profile)
    with ExitStack() as stack:
        crew = stack.enter_context(closing(_Crew(bench, f, g)))
        collector = stack.enter_context(collecting(out, reports, live=True))
        source = stack.enter_context(open_source(bench.access_point, profile))
        warn_of_shortage(profile, source.antennas)
        keep = stack.enter_context(recorder(record, profile, source.antennas))
        stop = stack.enter_context(stop_requests())
        source = source if bench.lockstep else stack.enter_context(ReadAhead(source))
        stack.callback(report_losses, bench.access_point.radio, source)
        stack.callback(crew.dismiss)
        scheduler = Scheduler(bench, source, crew.members)
        run = BenchRun(reception=collector.reception, devices=[m.view for m in crew.members])
        locked_at = 0, time.monotonic()
        while not stop.is_set():
            block = source.read()
            keep(block)
            found = receiver.feed(block.samples, block.position)
            for burst in found:
                scheduler.observe(burst, block.end)
                if len(burst.results):
                    _judge(run, bench, crew, burst)
            collector.add([burst for burst in found if burst.withheld or len(burst.results)])
            rows = crew.rows(bursts)
            scheduler.plan(block.end, rows)
            crew.exchange(block.end)
            run.bursts_sent, run.reception.lost_samples = scheduler.sent, source.lost_samples
            if on_update:
                on_update(run)
            if scheduler.sent * profile.values_per_burst >= rows and not scheduler.waiting:
                run._in_flight = False
                break
            if scheduler.started and any(member.ready for member in crew.members):
                locked_at = block.end, time.monotonic()
            waited_s = (
                (block.end - locked_at[0]) / profile.sample_rate,
                time.monotonic() - locked_at[1],
            )
            if min(waited_s) > bench.wait_s:
                raise _not_locked(bench, crew.members)
    return run
