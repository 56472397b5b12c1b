"""The interface that every radio offers to the rest of the package."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from ..dsp import Block, Complex
from ..errors import RadioError
from ..profile import MAX_ANTENNAS, Profile
from ..settings import check_types, require_within
from .watchdog import Watchdog

# A radio may round a setting by this much. The first two errors are smaller than a crystal's,
# which the receiver and the bench correct anyway. The third allows for gain steps of 3 dB.
_RATE_TOLERANCE = 5e-6
_FREQUENCY_TOLERANCE_HZ = 50
_GAIN_TOLERANCE_DB = 1.5

#: Advice for a radio that cannot time its bursts.
UNTIMED = 'use timing = "free" on a bench, and no --at'
NO_PULSE = "sees no pulse per second; check that cable, or leave time_source out"


@dataclass(frozen=True, kw_only=True)
class RadioSettings:
    """A radio's address and its settings. The profile gives its frequency and sample rate.

    Making this object does not open the radio.

    Parameters:
        radio: The address, as `pluto:URI`, `soapy:ARGS` or `zmq:tcp://HOST:PORT`.
        gain_db: The receive or transmit gain, on the driver's scale. Automatic gain control is
            always off.
        antenna: The antenna port, by the driver's name for it.
        clock_source, time_source: The inputs for a frequency reference and for a pulse per
            second, by the driver's names for them.
        antennas: How many channels to receive. The default is all channels of a radio, or one
            channel of a `zmq:` stream.
        channel: The number of the channel that transmits.
        downlink_gain_db, downlink_antenna: The gain and the antenna port for a beacon. The access
            point transmits the beacon with them, and a device receives it with them.

    Example:
        >>> from qotac_phy import RadioSettings
        >>> RadioSettings(radio="pluto:usb:1.4.5", gain_db=30, antennas=1).gain_db
        30.0
    """

    radio: str
    gain_db: float | None = None
    antenna: str | None = None
    clock_source: str | None = None
    time_source: str | None = None
    antennas: int | None = None
    channel: int = 0
    downlink_gain_db: float | None = None
    downlink_antenna: str | None = None

    def __post_init__(self) -> None:
        check_types(self)
        require_within("channel", self.channel, 0, MAX_ANTENNAS - 1)
        if self.antennas is not None:
            require_within("antennas", self.antennas, 1, MAX_ANTENNAS)


def block_samples(profile: Profile) -> int:
    """Return the size of a radio's buffers: a power of two that lasts about 16 ms."""
    return 2 ** min(max(round(0.012 * profile.sample_rate).bit_length(), 12), 20)


def describe_ranges(ranges: Sequence[tuple[float, float]], unit: str) -> str:
    """Return ranges of a rate or a frequency as text, such as "24 to 1764 MHz"."""
    if len(ranges) > 3:
        lowest, highest = min(low for low, _ in ranges), max(high for _, high in ranges)
        return f"certain values from {describe_ranges([(lowest, highest)], unit)}"
    spans = [f"{low / 1e6:.4g} to {high / 1e6:.4g}" for low, high in ranges]
    return f"{' or '.join(spans)} M{unit}" if spans else "a range that its driver does not state"


def rate_matches(profile: Profile, rate: float) -> bool:
    """Return True if a radio's sample rate is close enough to the profile's."""
    return abs(rate / profile.sample_rate - 1) <= _RATE_TOLERANCE


def confirm_rate(name: str, profile: Profile, rate: float, offered: str) -> None:
    """Raise an error if the radio has rounded the sample rate too far, or ignored it."""
    if not rate_matches(profile, rate):
        raise RadioError(
            f"{name}: asked for {profile.sample_rate:.0f} samples/s but runs at {rate:.0f}. "
            f"Change the profile's sample_rate; the radio takes {offered}"
        )


def confirm_frequency(name: str, profile: Profile, frequency: float, offered: str) -> None:
    """Raise an error if the radio has rounded the frequency too far, or ignored it."""
    if abs(frequency - profile.center_frequency) > _FREQUENCY_TOLERANCE_HZ:
        raise RadioError(
            f"{name}: asked for {profile.center_frequency:.0f} Hz but is tuned to {frequency:.0f}. "
            f"Change the profile's center_frequency; the radio takes {offered}"
        )


def confirm_gain(name: str, wanted_db: float, actual_db: float) -> None:
    """Raise an error if the radio has limited or ignored the gain."""
    if abs(actual_db - wanted_db) > _GAIN_TOLERANCE_DB:
        raise RadioError(f"{name}: asked for a gain of {wanted_db:g} dB but has {actual_db:g} dB")


class _Endpoint(ABC):
    @abstractmethod
    def close(self) -> None:
        """Stop streaming and release the radio. It never raises, and may be called twice."""

    def time_ns(self) -> int:
        """Return the radio's hardware time."""
        raise RadioError(f"this radio has no hardware time to time bursts by; {UNTIMED}")

    def check_timing(self, shared: bool) -> None:
        """Raise an error if the radio cannot send or receive at a given hardware time.

        With `shared`, its time must also be able to agree with that of other radios.
        """
        self.time_ns()

    def set_time_at_next_pulse(self, time_ns: int) -> None:
        """Set the hardware time to this value at the next pulse per second."""
        self.time_ns()

    def last_pulse_ns(self) -> int | None:
        """Return the hardware time at the last pulse, or None if the radio does not report it."""
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Source(_Endpoint):
    """A receiving radio. Its samples are scaled so that the ADC's full scale is 1."""

    antennas: int
    #: The number of overflows, and of samples lost. Without timestamps, the latter is a minimum.
    overflows: int = 0
    lost_samples: int = 0
    #: The hardware time of the stream's first sample, if the radio gives timestamps.
    origin_ns: int | None = None
    #: True for a stream whose sender waits for the reader, and may itself pause. During a pause,
    #: `read` returns empty blocks.
    may_pause: bool = False

    @abstractmethod
    def read(self) -> Block:
        """Wait for the next samples."""


class Sink(_Endpoint):
    """A transmitting radio. The DAC's full scale is 1. Closing the radio silences it."""

    #: The number of underflows, and of timed bursts that came too late.
    slips: int = 0
    #: When this event is set, a ZeroMQ stream drops the samples that its peer does not take.
    stop_waiting: threading.Event | None = None
    _watchdog: Watchdog | None = None

    @property
    def queue_samples(self) -> int:
        """About how many samples lie between a write and the antenna while the queue is full."""
        return 0

    def __exit__(self, *exception: object) -> None:
        self.close()
        if self._watchdog is not None:  # if `close` was interrupted, the watchdog takes over
            self._watchdog.stop()

    @abstractmethod
    def write(self, samples: Complex) -> None:
        """Append samples `[time]` to the continuous stream, and wait while the queue is full."""

    def write_at(self, samples: Complex, time_ns: int) -> None:
        """Send one burst at a hardware time."""
        self.time_ns()

    def retune(self, frequency: float) -> float | None:
        """Tune the LO at once. Return its actual frequency, or None if it cannot be tuned."""
        return None

    def flush(self) -> None:
        """Hand all written samples to the radio, even if no more follow for a while."""

    def drain(self) -> None:
        """Wait until all written samples have been sent. `close` alone drops the queue."""


def open_watched(radio: str, opener: Callable[[], Sink]) -> Sink:
    """Open a sink, with a watchdog that lasts until the sink's `with` block has ended."""
    watchdog = Watchdog(radio)
    try:
        sink = opener()
    except Exception:
        watchdog.stop()
        raise
    sink._watchdog = watchdog
    return sink
