"""Run a `Follower` on a full-duplex radio."""

import logging
import statistics
import threading
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack

from ...dsp import Block
from ...errors import InputError, RadioError
from ...radio.base import RadioSettings, Sink, Source, block_samples
from ...radio.connect import open_sink, open_source
from .follower import Follower
from .settings import check_duplex, check_duplex_address, downlink_profile, downlink_radio, is_pluto

log = logging.getLogger(__name__)

# A timed burst is handed to the radio this many buffers before it is due.
_TIMED_LEAD_BUFFERS = 6
# The offset between a Pluto's two streams is first estimated as the median over this many writes.
_OFFSET_WRITES = 9
_REOPEN_S = 0.5


def _retune(follower: Follower, sink: Sink, offset_hz: float | None) -> None:
    """Tune the transmit LO to this offset, if one is given, and tell the follower the result."""
    centre = follower.profile.center_frequency
    if offset_hz is not None:
        follower.tuned_hz = (sink.retune(centre + offset_hz) or centre) - centre


class FollowingRadio:
    """A device on a full-duplex radio. `run` returns when the run has ended, or `stop` is set.

    If the radio fails after it has heard a beacon, it is opened again. `watched` is passed to
    `open_sink`. `on_block` is called after each block of received samples.
    """

    def __init__(
        self,
        follower: Follower,
        radio: RadioSettings,
        stop: threading.Event,
        watched: bool = True,
        on_block: Callable[[], None] | None = None,
    ) -> None:
        check_duplex_address(radio)
        self._follower, self._radio, self._stop = follower, radio, stop
        self._watched, self._on_block = watched, on_block
        self._block = block_samples(follower.profile)
        # A Pluto's transmitter runs on a second thread. This condition guards the follower.
        self._changed = threading.Condition()
        self._closing = False
        # A failure before the radio has worked once points to a wrong setting, so it ends the run.
        self._may_reopen = False
        #: True while the transmitter is open.
        self.is_transmitting = False
        self._error: Exception | None = None

    def run(self) -> None:
        follower, reported = self._follower, False
        while not (self._stop.is_set() or follower.finished):
            beacons = follower.status.beacons
            try:
                self._run_once()
            except RadioError as error:
                if not self._may_reopen:
                    raise
                if not reported or follower.status.beacons > beacons:
                    log.warning("device %d opens its radio again: %s", follower.device, error)
                reported = True
                follower.restart()
                self._stop.wait(_REOPEN_S)

    def _run_once(self) -> None:
        """Open the radio in both directions, and follow the beacon until the end or an error."""
        follower, radio = self._follower, self._radio
        self._closing, self._error, self.is_transmitting = False, None, False
        tuned = downlink_profile(follower.profile)
        # The receiver closes first. In lockstep, the transmitter would otherwise wait for it.
        with ExitStack() as transmitter, open_source(downlink_radio(radio), tuned) as source:
            check_duplex(radio, source)
            if is_pluto(radio):
                thread = threading.Thread(target=self._transmit, name="qotac-uplink")
                thread.start()
                transmitter.callback(thread.join)
                self._receive(source, None)
            else:
                with open_sink(radio, follower.profile, self._watched) as sink:
                    self.is_transmitting = True
                    self._receive(source, sink)
        if self._error is not None:
            raise self._error

    def _receive(self, source: Source, timed_sink: Sink | None) -> None:
        """Pass the downlink to the follower. With `timed_sink`, also send the bursts."""
        follower, overflows = self._follower, 0
        try:
            while not (self._stop.is_set() or follower.finished or self._error):
                block = source.read()
                with self._changed:
                    if source.overflows > overflows:
                        follower.status.overflows += source.overflows - overflows
                        overflows = source.overflows
                        follower.lose_alignment()
                    follower.receive(Block(block.samples[0], block.position))
                    self._changed.notify_all()
                if timed_sink is not None:
                    self._send_timed(source, timed_sink, block.end)
                if self._on_block:
                    self._on_block()
        finally:
            with self._changed:
                self._closing = True
                self._changed.notify_all()

    def _send_timed(self, source: Source, sink: Sink, now: int) -> None:
        """Hand the next bursts to a radio that stamps its samples with its hardware time."""
        follower, slips = self._follower, sink.slips
        if source.origin_ns is None:
            raise RadioError(f"{self._radio.radio}: stamps no time on its samples; use qotac join")
        self._may_reopen |= follower.status.hears_beacon
        if follower.last_burst_end < now:
            _retune(follower, sink, follower.wanted_tuning(now))
        for burst in follower.bursts_before(now, now + _TIMED_LEAD_BUFFERS * self._block):
            after_ns = round(burst.position * 1e9 / follower.profile.sample_rate)
            sink.write_at(burst.samples, source.origin_ns + after_ns)
        follower.status.underflows += sink.slips - slips

    def _transmit(self) -> None:
        """Keep a Pluto's transmitter on only while the beacon is heard, because its LO leaks."""
        follower = self._follower
        try:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._closing or follower.status.hears_beacon)
                    if self._closing:
                        return
                    follower.restart_transmitter()
                with open_sink(self._radio, follower.profile, self._watched) as sink:
                    self._may_reopen = self.is_transmitting = True
                    self._stream(sink)
                self.is_transmitting = False
        except (RadioError, InputError) as error:
            self._error = error

    def _stream(self, sink: Sink) -> None:
        """Write zeros and bursts without a break, so that a sample's index fixes its time."""
        follower, written, slips = self._follower, 0, 0
        offsets: deque[int] = deque(maxlen=_OFFSET_WRITES)
        # The queue is full from this position on. The sample at the antenna is then the one that
        # was written one queue length ago.
        full_from = 0
        while not self._closing and follower.status.hears_beacon:
            at_antenna = written - sink.queue_samples
            with self._changed:
                if sink.slips > slips:
                    follower.status.underflows += sink.slips - slips
                    slips, full_from = sink.slips, written
                    offsets.clear()
                    follower.lose_alignment()
                if at_antenna > full_from:
                    offsets.append(at_antenna - follower.position)
                if len(offsets) == _OFFSET_WRITES:
                    follower.coarse_offset = statistics.median(offsets)
                idle = follower.last_burst_end < at_antenna - self._block
                offset_hz = follower.wanted_tuning(follower.position) if idle else None
            _retune(follower, sink, offset_hz)
            with self._changed:
                samples = follower.render(written, self._block)
            sink.write(samples)
            written += self._block
