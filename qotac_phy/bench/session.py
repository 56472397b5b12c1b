"""The main loop of a bench: read a block of samples, decode it, and order the next bursts."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from ..dsp import Block
from ..files.text import StrPath
from ..metrics.bound import warn_of_shortage
from ..plugins import Choice
from ..processes import short_garbage_collections
from ..radio.base import Source
from ..radio.connect import open_source
from ..radio.reader import ReadAhead
from ..receiver.stream import Receiver
from ..results import Burst
from ..runs.receive import recorder, report_losses
from .beacon.scheduler import BeaconScheduler
from .config import Bench
from .device_pool import BaseDevicePool
from .retransmission import RetransmissionQueue
from .scheduler import Scheduler


class Session(ExitStack):
    """An open access point. Leaving the `with` block stops the devices and closes the radio."""

    def __init__(
        self,
        bench: Bench,
        pool: BaseDevicePool,
        burst_queue: RetransmissionQueue,
        record: StrPath | None = None,
        combiner: Choice = None,
        precoder: Choice = None,
    ) -> None:
        super().__init__()
        self._bench, self._pool, profile = bench, pool, bench.profile
        self._receiver = Receiver(profile, combiner=combiner)
        with ExitStack() as stack:
            stack.enter_context(short_garbage_collections())
            source: Source = stack.enter_context(open_source(bench.access_point, profile))
            if bench.timing == "timed":
                source.check_timing(any(d.radio != bench.access_point.radio for d in bench.devices))
            warn_of_shortage(profile, source.antennas)
            self._keep = stack.enter_context(recorder(record, profile, source.antennas))
            self.source = source if bench.lockstep else stack.enter_context(ReadAhead(source))
            stack.callback(report_losses, bench.access_point.radio, self.source)
            stack.callback(pool.stop_devices)
            parts = bench, self.source, pool.controllers, burst_queue
            self.scheduler: Scheduler | BeaconScheduler = (
                stack.enter_context(closing(BeaconScheduler(*parts)))
                if bench.timing == "beacon"
                else Scheduler(*parts, precoder)
            )
            self.push(stack.pop_all())
        #: The position up to which the stream has been decoded.
        self.position = 0

    def step(self, on_block: Callable[[Block, list[Burst]], None] | None = None) -> list[Burst]:
        """Process one block of samples, and return the bursts that were found in it."""
        block = self.source.read()
        self._keep(block)
        found, self.position = self._receiver.feed(block.samples, block.position), block.end
        for burst in found:
            self.scheduler.observe(burst, block.end)
        self.scheduler.expire(block.end)
        now = self.source.newest if isinstance(self.source, ReadAhead) else block.end
        self.scheduler.plan(now)
        self._pool.exchange(now)
        if on_block:
            on_block(block, found)
        return found

    def waited_since(self, position: int, clock: float) -> bool:
        """Return True if `wait_s` has passed since this stream position and this clock time.

        Both must agree, because emulated radios run faster or slower than the host's clock.
        """
        air_s = (self.position - position) / self._bench.profile.sample_rate
        return min(air_s, time.monotonic() - clock) > self._bench.wait_s
