"""The device's side: follow the beacons, and make each burst that they ask for.

One crystal drives a radio's two LOs and its sample clock. So the downlink's CFO gives the uplink's
CFO and the SFO, and the beacons' arrivals give the time base. The bench's `Tracker` makes
these estimates. On other benches it runs at the access point, but here it runs on the device.
This module does no I/O.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np

from ...dsp import Block, Complex, Real
from ...frame.header import burst_modulus
from ...profile import Profile
from ...schemes import layout_of
from ...settings import require_within
from ...transmitter.device import Transmitter
from ..messages import Order
from ..node import make_burst, prepare_bursts
from ..tracker import Tracker
from .detector import BeaconDetector, Detection
from .message import (
    UNLIMITED_ROWS,
    Beacon,
    BeaconCodec,
    ForeignBeaconError,
    GrantKind,
    TimingAdvance,
    beacon_period,
    ranging_number,
)
from .settings import check_burst_duration, downlink_profile
from .waveform import BEACON_SAMPLES

log = logging.getLogger(__name__)

DEFAULT_MAX_DUTY = 0.9
#: No burst ends later than this after the last beacon.
HOLDOVER_S = 0.8
# The device transmits only after this many beacons, so that their CFOs can be averaged.
_FIRST_BEACONS = 3
# A beacon this many samples from its predicted position shows that samples were lost. Noise and
# fading move it by much less, and a radio loses at least a few hundred samples at a time.
_JUMP_SAMPLES = 16
# The search for the next beacon begins this many samples before it is due. An SFO of 100 ppm at
# the highest sample rate moves it by 200 samples.
_SEARCH_MARGIN_SAMPLES = 256
# The access point measures the duty with its own crystal, which may differ by this much.
_DUTY_TOLERANCE = 5e-4


@dataclass
class FollowerStatus:
    """What a device knows about the beacon, and what it has sent."""

    hears_beacon: bool = False
    beacons: int = 0
    snr_db: float | None = None
    #: The error of the device's crystal, relative to the access point's.
    crystal_ppm: float | None = None
    #: False while a Pluto waits for its timing advance.
    aligned: bool = False
    bursts_sent: int = 0
    #: Bursts that were left out, because they would have exceeded the duty limit.
    bursts_over_duty: int = 0
    #: How often the radio has lost samples while receiving, and while transmitting.
    overflows: int = 0
    underflows: int = 0
    #: Why the last foreign beacon was ignored.
    ignored: str | None = None


class Follower:
    """One device. Give it the downlink with `receive`, and take its uplink from `bursts_before`.

    `readings` has the shape `[column, row]`. If it is None, random readings are drawn from `seed`.

    With `has_timestamps`, equal positions in the receive stream and the transmit stream are
    simultaneous. Otherwise the offset between the two streams is unknown. The caller then keeps
    `coarse_offset` up to date, and the access point's timing advance makes it exact.
    """

    def __init__(
        self,
        profile: Profile,
        device: int,
        readings: Real | None,
        *,
        has_timestamps: bool,
        key: bytes = b"",
        max_duty: float = DEFAULT_MAX_DUTY,
        latency_us: float = 0.0,
        seed: int = 0,
    ) -> None:
        require_within("the largest duty cycle", max_duty, 0.001, 1)
        require_within("the latency in µs", latency_us, -1e4, 1e4)
        check_burst_duration(profile)
        self.profile, self.device, self.has_timestamps = profile, device, has_timestamps
        self._downlink_hz = downlink_profile(profile).center_frequency
        self._transmitter, self._readings, self._seed = Transmitter(profile, device), readings, seed
        prepare_bursts(self._transmitter, readings)
        self._codec, self._max_duty = BeaconCodec(profile, key), max_duty
        self._latency = latency_us * profile.sample_rate / 1e6
        self._holdover = HOLDOVER_S * profile.sample_rate
        self.status = FollowerStatus()
        self.restart()

    def restart(self) -> None:
        """Forget all positions, because the radio has been opened again."""
        self._detector, self._tracker = BeaconDetector(), Tracker(self.profile, 0)
        self._latest: Beacon | None = None
        # The bursts that are due: their kind and number, by their time.
        self._due: dict[int, tuple[GrantKind, int]] = {}
        # The position of the last beacon, and the number of beacons since the timing last jumped.
        self._heard_at, self._tracked_beacons = -math.inf, 0
        # The time of the last burst that has been sent or left out.
        self._handled_until = -1
        #: The end of the received samples.
        self.position = 0
        self.status.hears_beacon = False
        self.restart_transmitter()

    def restart_transmitter(self) -> None:
        """Note that the transmit stream starts from position 0, with its LO not retuned."""
        # The bursts that `render` has begun and not yet finished.
        self._rendered: list[Block] = []
        # The duty limit allows no new burst before this position.
        self._quiet_until = -math.inf
        #: The offset of the transmit LO from the profile's frequency, in Hz.
        self.tuned_hz = 0.0
        #: The end of the last burst in the transmit stream.
        self.last_burst_end = -math.inf
        self.lose_alignment()

    def lose_alignment(self) -> None:
        """Note that samples were lost. A device without timestamps then needs a new advance."""
        # The position in the transmit stream minus the simultaneous one in the receive stream.
        self._offset = -self._latency if self.has_timestamps else None
        #: A rough value of that offset, or None while it is unknown.
        self.coarse_offset: float | None = None
        # The time of the last ranging burst, and the offset with which it was sent.
        self._ranging: tuple[int, float] | None = None
        self.status.aligned = self.has_timestamps

    @property
    def finished(self) -> bool:
        """True if the run has ended, or if none of this device's rows will be asked for again."""
        if self._latest is None:
            return False
        return self._latest.end or 0 < self._own_bursts <= self._latest.first_open

    @property
    def _own_bursts(self) -> int:
        rows = 0 if self._readings is None else self._readings.shape[1]
        return -(-rows // self.profile.rows_per_burst)

    def receive(self, block: Block) -> None:
        """Take the next samples `[time]` of the downlink."""
        for detection in self._detector.feed(block):
            self._check_holdover(detection.centre)
            try:
                self._follow(self._codec.decode(detection.message), detection)
            except ForeignBeaconError as error:
                if self.status.ignored is None:
                    log.warning("device %d ignores a beacon, because %s", self.device, error)
                self.status.ignored = str(error)
        self.position = block.end
        self._check_holdover(block.end)

    def _check_holdover(self, now: float) -> None:
        """Stop transmitting if too much time has passed since the last beacon."""
        if self.status.hears_beacon and now - self._heard_at > self._holdover:
            if not self.finished:
                log.warning("device %d has lost the beacon, and is silent", self.device)
            self.status.hears_beacon, self._tracked_beacons, self._handled_until = False, 0, -1
            self._due.clear()
            self._tracker.lose()

    def _follow(self, beacon: Beacon, detection: Detection) -> None:
        """Update the timing, the CFO and the bursts that are due from a valid beacon."""
        profile, status, latest = self.profile, self.status, self._latest
        time = beacon.number * beacon_period(profile) + BEACON_SAMPLES / 2
        if status.hears_beacon and latest is not None:
            if beacon.run_id != latest.run_id or beacon.number <= latest.number:
                return  # It comes from a second access point, or it is a replayed copy.
            if abs(self._tracker.placement_for(time).at - detection.centre) > _JUMP_SAMPLES:
                self._tracker.lose()
                self._tracked_beacons = 0
                self.lose_alignment()
        # The ratio of this device's crystal to the access point's.
        ratio = 1 / (1 + detection.cfo * profile.sample_rate / self._downlink_hz)
        uplink_cfo_hz = (ratio - 1) * profile.center_frequency
        # For the tracker, a burst that leaves at this position of the device arrives at `time`.
        self._tracker.observe(Order(number=0, count=0, at=detection.centre), time, uplink_cfo_hz)
        self._latest, self._heard_at = beacon, detection.centre
        self._tracked_beacons += 1
        next_start = detection.centre - BEACON_SAMPLES / 2 + beacon_period(profile)
        self._detector.search_from = round(next_start) - _SEARCH_MARGIN_SAMPLES
        status.snr_db, status.crystal_ppm = detection.snr_db, self._tracker.crystal_ppm
        if not status.hears_beacon:
            text = "device %d hears the beacon at an SNR of %.1f dB; its crystal is %+.2f ppm off"
            log.info(text, self.device, status.snr_db, status.crystal_ppm)
        status.hears_beacon, status.beacons = True, status.beacons + 1
        self._apply_advance(beacon.advance)
        self._note_grants(beacon, time)

    def _apply_advance(self, advance: TimingAdvance | None) -> None:
        """Make the offset between the streams exact, if this answers the last ranging burst."""
        if self.has_timestamps or not (advance and advance.device == self.device and self._ranging):
            return
        time, offset = self._ranging
        if advance.ranging_time == time % 2**32:
            self._offset, self._ranging, self.status.aligned = offset - advance.samples, None, True
            log.info("device %d has its timing advance", self.device)

    def _note_grants(self, beacon: Beacon, now: float) -> None:
        """Add the bursts that this beacon asks of this device, and forget those that are past."""
        earliest = max(now, self._handled_until)
        self._due = {time: burst for time, burst in self._due.items() if time > earliest}
        for grant in beacon.grants:
            if grant.kind != GrantKind.RANGING or grant.device == self.device:
                for i in range(grant.count):
                    if (time := grant.start + i * grant.period) > earliest:
                        self._due[time] = grant.kind, grant.number + i

    def wanted_tuning(self, now: int) -> float | None:
        """Return the LO's new offset in Hz, if retuning would move its leakage to DC.

        Call this only while no burst is in the radio's queue, and then set `tuned_hz`.
        """
        if self._tracked_beacons < _FIRST_BEACONS:
            return None
        is_first = not self.tuned_hz and self.last_burst_end == -math.inf
        return self._tracker.retune(now) if is_first or self._tracker.mistuned(now) else None

    def bursts_before(self, earliest: float, stop: float) -> list[Block]:
        """Return the new bursts that start before position `stop` of the transmit stream.

        A burst that would start before `earliest` is too late, and is left out.
        """
        offset = self.coarse_offset if self._offset is None else self._offset
        if offset is None or self._tracked_beacons < _FIRST_BEACONS:
            return []
        bursts = []
        for time in sorted(self._due):
            placement = self._tracker.placement_for(time)
            if round(at := placement.at + offset) >= stop:
                break
            (kind, number), self._handled_until = self._due.pop(time), time
            count = self._rows_in(number) if kind == GrantKind.DATA else 0
            # Until it has its timing advance, a Pluto sends only ranging bursts.
            allowed = kind == GrantKind.RANGING or self._offset is not None
            if not allowed or round(at) < earliest or (kind == GrantKind.DATA and count <= 0):
                continue
            if at < self._quiet_until:
                self._note_burst_over_duty()
                continue
            if kind == GrantKind.RANGING:
                modulus = burst_modulus(layout_of(self.profile).sounding)
                number = ranging_number(self._own_bursts, self.has_timestamps, modulus)
                self._ranging = time, offset
            order = Order(
                number=number, count=count, at=at, stretch=placement.stretch, shift=placement.shift
            )
            burst = make_burst(self._transmitter, self._readings, self._seed, order, self.tuned_hz)
            if burst.end - offset - self._heard_at <= self._holdover:
                duty = self._max_duty * (1 + _DUTY_TOLERANCE)
                self._quiet_until, self.last_burst_end = at + len(burst.samples) / duty, burst.end
                self.status.bursts_sent += kind == GrantKind.DATA
                bursts.append(burst)
        return bursts

    def _rows_in(self, number: int) -> int:
        """Return how many rows this burst carries. It is 0 or less after the last row."""
        assert self._latest is not None
        step, rows = self.profile.rows_per_burst, self._latest.rows or UNLIMITED_ROWS
        if self._readings is not None:
            rows = min(rows, self._readings.shape[1])
        return min(step, rows - number * step)

    def _note_burst_over_duty(self) -> None:
        if not self.status.bursts_over_duty:
            text = "device %d leaves out bursts, to stay within its largest duty cycle of %g"
            log.warning(text, self.device, self._max_duty)
        self.status.bursts_over_duty += 1

    def render(self, start: int, count: int) -> Complex:
        """Return `count` samples of a continuous transmit stream, from position `start` on."""
        stop, samples = start + count, np.zeros(count, np.complex64)
        self._rendered = [burst for burst in self._rendered if burst.end > start]
        self._rendered += self.bursts_before(start, stop)
        for burst in self._rendered:
            low, high = max(burst.position, start), min(burst.end, stop)
            part = burst.samples[low - burst.position : high - burst.position]
            samples[low - start : high - start] = part
        return samples
