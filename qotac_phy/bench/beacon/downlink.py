"""Make the downlink's stream of samples, and send it to a radio or a recording."""

import math
import secrets
import sys
import threading
from collections.abc import Callable

import numpy as np

from ...dsp import Block, Complex
from ...errors import RadioError, require
from ...files.text import StrPath
from ...profile import Profile
from ...radio.base import RadioSettings, Sink, Source, block_samples
from ...radio.connect import open_sink
from ...schemes import layout_of
from ...settings import require_within
from ..config import MAX_DUTY
from .message import Beacon, BeaconCodec, Grant, GrantKind, beacon_period
from .output import open_output
from .settings import check_burst_duration, downlink_profile, downlink_radio
from .waveform import BEACON_SAMPLES, beacon_grid, modulate_grid

#: A function of a beacon's number and the run's identifier, which returns that beacon.
BeaconContent = Callable[[int, int], Beacon]

# Without a bench, burst 0 is due at `_FIRST_BURST_S`, and each beacon announces the bursts that
# are due within the next `_ANNOUNCED_S`.
_FIRST_BURST_S = 0.5
_ANNOUNCED_S = 0.5
_CLOSING_WAIT_S = 10.0


class Downlink:
    """The stream of beacons. `read` returns its samples, one period at a time."""

    def __init__(
        self, profile: Profile, key: bytes, content: BeaconContent, run_id: int | None = None
    ) -> None:
        check_burst_duration(profile)
        self._codec, self._content = BeaconCodec(profile, key), content
        self._run_id = secrets.randbits(16) if run_id is None else run_id
        self._period = beacon_period(profile)
        #: The time at which the next beacon starts.
        self.position = 0

    def read(self) -> Complex:
        beacon = self._content(self.position // self._period, self._run_id)
        self.position += self._period
        samples = modulate_grid(beacon_grid(self._codec.encode(beacon)))
        return np.pad(samples, (0, self._period - BEACON_SAMPLES))


def regular_bursts(profile: Profile, duty: float) -> BeaconContent:
    """Return beacons that ask for bursts 0, 1, 2, … at this duty cycle, without any feedback."""
    require_within("duty", duty, 0.001, MAX_DUTY)
    period, rate = math.ceil(layout_of(profile).burst_samples / duty), profile.sample_rate
    origin = round(_FIRST_BURST_S * rate)

    def content(number: int, run_id: int) -> Beacon:
        now = number * beacon_period(profile)
        first = max((now - origin) // period + 1, 0)
        count = min((now + round(_ANNOUNCED_S * rate) - origin) // period + 1 - first, 2**16 - 1)
        grant = Grant(GrantKind.DATA, origin + first * period, first, count, period)
        grants = (grant,) if count > 0 else ()
        # The burst before `first` may still be on the air.
        return Beacon(run_id=run_id, number=number, grants=grants, first_open=max(first - 1, 0))

    return content


def send_beacons(
    profile: Profile,
    target: StrPath | RadioSettings,
    *,
    key: bytes = b"",
    duty: float = 0.25,
    seconds: float | None = None,
    stop: threading.Event | None = None,
) -> float:
    """Send beacons that ask for regular bursts, and return for how many seconds they were sent.

    The downlink ends after `seconds`, or when `stop` is set.
    """
    frequency = downlink_profile(profile).center_frequency
    require(seconds is None or 0 < seconds < math.inf, "seconds must be above 0")
    # With a fixed run identifier, the same command always writes the same file.
    run_id = None if isinstance(target, RadioSettings) else 0
    downlink = Downlink(profile, key, regular_bursts(profile, duty), run_id)
    length = sys.maxsize if seconds is None else round(seconds * profile.sample_rate)
    with open_output(target, profile, frequency, "A beacon", stop) as write:
        while (start := downlink.position) < length and not (stop and stop.is_set()):
            write(Block(downlink.read()[: length - start], start))
    return min(downlink.position, length) / profile.sample_rate


class Broadcaster:
    """Sends the downlink from its own thread. The same radio receives through `source`."""

    def __init__(
        self, profile: Profile, radio: RadioSettings, source: Source, downlink: Downlink
    ) -> None:
        self._profile, self._radio = downlink_profile(profile), downlink_radio(radio)
        self._source, self._downlink = source, downlink
        self._thread = threading.Thread(target=self._run, name="qotac-downlink", daemon=True)
        self._sink: Sink | None = None
        self._stop_at = math.inf
        self._error: Exception | None = None

    @property
    def transmit_time(self) -> int | None:
        """The approximate time of the sample at the antenna, or None before the first one."""
        if self._sink is None or self._downlink.position < self._sink.queue_samples:
            return None
        return self._downlink.position - self._sink.queue_samples

    @property
    def underflows(self) -> int:
        return self._sink.slips if self._sink else 0

    def keep_running(self) -> None:
        """Start the thread if it has not started, and raise any error that has ended it."""
        if self._error is not None:
            raise self._error
        if self._thread.ident is None:
            self._thread.start()

    def _run(self) -> None:
        try:
            with open_sink(self._radio, self._profile) as sink:
                self._sink = sink
                while self._downlink.position < self._stop_at:
                    sink.write(self._downlink.read())
        except Exception as error:  # raised by `keep_running`
            self._error = error

    def close(self, last_beacons: int = 0) -> None:
        """Send this many more beacons, and then silence the transmitter."""
        queued = (self._sink.queue_samples if self._sink else 0) + block_samples(self._profile)
        further = last_beacons * beacon_period(self._profile) + queued if last_beacons else 0
        self._stop_at = self._downlink.position + further
        try:
            # An emulated radio in lockstep transmits only while its receiver is being read.
            while self._thread.is_alive():
                self._source.read()
        except RadioError:
            self._thread.join(_CLOSING_WAIT_S)
