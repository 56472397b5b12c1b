"""The behaviour of each SoapySDR module. Each class names the source files that it follows."""

import math
from typing import ClassVar

import numpy as np

from ...dsp import Complex
from .emulator import END_BURST, HAS_TIME, NOT_SUPPORTED, TIME_ERROR, EmulatedSoapy, RefusalError

# A program that polls for a pulse waits about this long between two looks.
_POLL_S = 0.05


class B210(EmulatedSoapy):
    """SoapyUHD's `SoapyUHDDevice.cpp`, and UHD's `b200_impl.cpp`."""

    keys = "b200", "B210"
    antennas: ClassVar = {"rx": ("TX/RX", "RX2"), "tx": ("TX/RX",)}
    gains: ClassVar = {"rx": (0, 76), "tx": (0, 89.75)}
    bandwidths: ClassVar = dict.fromkeys(("rx", "tx"), ((200e3, 56e6),))
    frequencies = 70e6, 6e9
    clock_sources = "internal", "external", "gpsdo"
    time_sources = "none", "internal", "external", "gpsdo"
    rates = ((32e6 / 512, 32e6),)
    mtu = 2040
    _MASTER_CLOCK_HZ = 32e6

    #: Whether the cable for the pulse per second is in.
    pulsed = True
    # The tick that follows the coming pulse, and the epoch from then on.
    _latch: tuple[float, float] | None = None
    _rx_channels = 1
    _opened_at = 0.0

    def on_open(self) -> None:
        super().on_open()
        self._latch, self._opened_at = None, self._medium.now

    def on_rate(self, side: str, rate: str) -> None:
        divider = max(round(self._MASTER_CLOCK_HZ / float(rate)), 1)
        self._chain(side).rate = self._MASTER_CLOCK_HZ / divider

    def on_sensors(self) -> tuple[str, ...]:
        return ("ref_locked",)

    def on_sensor(self, name: str) -> str:
        return str(self._clock_source == "external" and self.reference is not None).lower()

    def on_has_time(self, what: str = "") -> int:
        return int(what in ("", "PPS"))

    def _tick(self, pulse: float) -> float:
        """Return the first tick of the sample clock after a pulse, when the radio sees it."""
        rate = self.radio.tx.rate
        return math.ceil(self.radio.crystal.local(pulse) * rate) / rate

    @property
    def _sees_pulses(self) -> bool:
        return self.pulsed and self._time_source == "external"

    def time_ns(self, local: float) -> int:
        if self._latch is not None and local >= self._latch[0]:
            self._epoch_s, self._latch = self._latch[1], None
        return super().time_ns(local)

    def on_time(self, what: str = "") -> int:
        if what != "PPS":
            return super().on_time()
        self._medium.idle(_POLL_S)
        last = self._medium.next_pulse() - 1
        return self.time_ns(self._tick(last)) if self._sees_pulses and last > self._opened_at else 0

    def on_set_time(self, time_ns: str, what: str = "") -> None:
        self.time_ns(self._local)
        if what not in ("PPS", "UNKNOWN_PPS"):
            super().on_set_time(time_ns)
        elif self._sees_pulses:
            tick = self._tick(self._medium.next_pulse() + (what == "UNKNOWN_PPS"))
            self._latch = tick, int(time_ns) / 1e9 - tick

    def on_setup(self, side: str, channels: str, *args: str) -> None:
        self._rx_channels = int(channels) if side == "rx" else self._rx_channels
        super().on_setup(side, channels, *args)

    def on_activate(self, side: str, flags: str) -> int:
        if side == "rx" and self._rx_channels > 1 and not int(flags) & HAS_TIME:
            raise RefusalError("several channels cannot start streaming at once")
        return super().on_activate(side, flags)

    def queue_for(self, args: dict[str, str]) -> int:
        return 2**16  # assumed: it depends on the FPGA image and the USB frames

    def late(self) -> int | None:
        self._events.append(TIME_ERROR)
        return None


class B200Mini(B210):
    """A B210 with one channel, and one input for either the reference or the pulse."""

    keys = "b200", "B200mini"
    most_channels = 1

    def on_clock_source(self, name: str = "") -> str:
        if name == self._time_source == "external":
            raise RefusalError("the external input is already the time source")
        return super().on_clock_source(name)

    def on_time_source(self, name: str = "") -> str:
        if name == self._clock_source == "external":
            raise RefusalError("the external input is already the clock source")
        return super().on_time_source(name)


class _Buffered(EmulatedSoapy):
    """A module that passes a transmit stream to its radio only in full buffers."""

    _partial: Complex = np.zeros(0, np.complex64)

    def _full_buffers(self, samples: Complex, size: int, flush: bool) -> Complex:
        pending = np.concatenate([self._partial, samples])
        whole = len(pending) if flush else len(pending) // size * size
        self._partial = pending[whole:]
        return pending[:whole]

    def write(self, samples: Complex, flags: int, time_ns: int) -> int:
        if flags & HAS_TIME or self._burst_end is not None:
            return super().write(samples, flags, time_ns)
        if len(full := self._full_buffers(samples, self.mtu, bool(flags & END_BURST))):
            super().write(full, flags, time_ns)
        return len(samples)

    def on_deactivate(self, side: str) -> int:
        self._partial = self._partial[: 0 if side == "tx" else None]
        return super().on_deactivate(side)


class Lime(_Buffered):
    """LimeSuite's `SoapyLMS7/`, `Streamer.cpp` and `fifo.h`."""

    keys = "FX3", "LimeSDR-USB"
    antennas: ClassVar = {"rx": ("NONE", "LNAH", "LNAL", "LNAW"), "tx": ("NONE", "BAND1", "BAND2")}
    gains: ClassVar = {"rx": (-12, 61), "tx": (-12, 64)}
    bandwidths: ClassVar = {"rx": ((1.4001e6, 130e6),), "tx": ((5e6, 40e6), (50e6, 130e6))}
    frequencies = 0, 3.8e9
    clock_sources = "internal", "external"
    mtu = 2040

    def on_bandwidth(self, side: str, hz: str) -> None:
        if not any(low <= float(hz) <= high for low, high in self.bandwidths[side]):
            raise RefusalError("setBandwidth() failed")
        super().on_bandwidth(side, hz)

    def on_sensors(self) -> tuple[str, ...]:
        return ("clock_locked",)

    def on_sensor(self, name: str) -> str:
        return "true"  # of its own synthesiser, whatever the reference does

    def on_time(self, what: str = "") -> int:
        """The time is that of the last packet received."""
        if what:
            raise RefusalError(f"unknown argument {what}")
        return super().on_time() * self._receiving

    def on_set_time(self, time_ns: str, what: str = "") -> None:
        if what:
            raise RefusalError(f"unknown argument {what}")
        super().on_set_time(time_ns)

    def queue_for(self, args: dict[str, str]) -> int:
        return (int(args.get("bufferLength", 0)) or 4 * 2**20) + 16 * self.mtu

    def underflowed(self, dry_s: float) -> bool:
        return dry_s >= 0.1  # its thread waits that long for a packet before it counts one

    def write(self, samples: Complex, flags: int, time_ns: int) -> int:
        if flags & HAS_TIME and time_ns <= 0:
            return TIME_ERROR
        return super().write(samples, flags, time_ns)


class HackRf(_Buffered):
    """SoapyHackRF's `HackRF_Streaming.cpp`, and libhackrf's four transfers in flight."""

    keys = "HackRF", "HackRF-One"
    antennas: ClassVar = dict.fromkeys(("rx", "tx"), ("TX/RX",))
    gains: ClassVar = {"rx": (0, 116), "tx": (0, 61)}
    bandwidths: ClassVar = dict.fromkeys(
        ("rx", "tx"),
        tuple((mhz * 1e6,) * 2 for mhz in (1.75, 2.5, 3.5, 5, 5.5, 6, 7, 8, 9, 10, 12, 14, 15, 20)),
    )
    frequencies = 0, 7.25e9
    rates = tuple((mhz * 1e6, mhz * 1e6) for mhz in range(1, 21))
    mtu = 2**17
    bits = 8
    most_channels = 1
    _IN_FLIGHT = 4 * mtu

    def on_setup(self, side: str, channels: str, *args: str) -> None:
        self.receive_buffer = self.mtu
        super().on_setup(side, channels, *args)

    def on_has_time(self, what: str = "") -> int:
        return 0

    def stamp(self, antennas: int, start: float) -> tuple[int, int]:
        return 0, 0

    def queue_for(self, args: dict[str, str]) -> int:
        return int(args.get("buffers", 15)) * self.mtu + self._IN_FLIGHT

    def on_activate(self, side: str, flags: str) -> int:
        if side == "tx":  # the transfers start at once, with nothing to send
            self._medium.stream(self.radio, self._partial, self.queue, self._IN_FLIGHT)
            self.radio.dry_s = self._IN_FLIGHT / self.radio.tx.rate
        return super().on_activate(side, flags)

    def write(self, samples: Complex, flags: int, time_ns: int) -> int:
        """Queue full buffers. The module ignores timestamps and the ends of bursts."""
        if len(full := self._full_buffers(samples, self.mtu, flush=False)):
            self._medium.stream(self.radio, full, self.queue, self._IN_FLIGHT)
            self.last_sample = complex(full[-1])
        return len(samples)


class BladeRf(_Buffered):
    """SoapyBladeRF's `bladeRF_Streaming.cpp` and `bladeRF_Settings.cpp`, for a bladeRF 2.0."""

    keys = "bladeRF", "bladerf2"
    antennas: ClassVar = {"rx": ("RX",), "tx": ("TX",)}
    gains: ClassVar = {"rx": (-15, 60), "tx": (-24, 66)}
    bandwidths: ClassVar = dict.fromkeys(("rx", "tx"), ((200e3, 56e6),))
    frequencies = 70e6, 6e9
    clock_sources = "internal", "ref_in"
    mtu = 4096

    def queue_for(self, args: dict[str, str]) -> int:
        return int(args.get("buffers", 32)) * self.mtu

    def stamp(self, antennas: int, start: float) -> tuple[int, int]:
        """Two channels stream without metadata, but the flag is set all the same."""
        return super().stamp(antennas, start) if antennas == 1 else (HAS_TIME, 0)

    def reports_overflow(self, antennas: int) -> bool:
        return antennas == 1

    def underflowed(self, dry_s: float) -> bool:
        return False  # `libbladeRF.h` defines a status for this, but says that it is never set

    def late(self) -> int | None:
        return TIME_ERROR


class RtlSdr(EmulatedSoapy):
    """SoapyRTLSDR's `Settings.cpp` and `Streaming.cpp`, and librtlsdr, with an R820T tuner."""

    keys = "RTLSDR", "R820T"
    antennas: ClassVar = {"rx": ("RX",), "tx": ("",)}
    gains: ClassVar = {"rx": (0, 49.6), "tx": (0, 0)}
    bandwidths: ClassVar = {"rx": ((0, 8e6),)}
    frequencies = 24e6, 1764e6
    rates = (225_001, 300_000), (900_001, 3_200_000)
    time_sources = ("sw_ticks",)
    mtu = 2**17
    bits = 8
    most_channels = 1
    _CRYSTAL_HZ = 28.8e6

    def on_channels(self, side: str) -> int:
        return int(side == "rx")

    def on_rate(self, side: str, rate: str) -> None:
        if not any(low <= float(rate) <= high for low, high in self.rates):
            raise RefusalError("RTL-SDR does not support this sample rate")
        ratio = int(self._CRYSTAL_HZ * 2**22 / float(rate)) // 4 * 4
        self.radio.rx.rate = int(self._CRYSTAL_HZ * 2**22 / ratio)

    def on_frequency(self, side: str, hz: str) -> None:
        if not self.frequencies[0] <= float(hz) <= self.frequencies[1]:
            raise RefusalError("setFrequency failed")
        super().on_frequency(side, hz)

    def on_time_source(self, name: str = "") -> str:
        return "sw_ticks"  # its time is the module's own count of samples

    def on_setup(self, side: str, channels: str, *args: str) -> None:
        if side == "tx":
            raise RefusalError("RTL-SDR is RX only")
        self.receive_buffer = int(dict(a.split("=") for a in args).get("bufflen", 2**18)) // 2


class TimestampPluto(EmulatedSoapy):
    """pgreenland's SoapyPlutoSDR, for a Pluto with his timestamp firmware and timestamps on."""

    keys = "PlutoSDR", "ADALM-PLUTO"
    antennas: ClassVar = {"rx": ("A_BALANCED",), "tx": ("A",)}
    gains: ClassVar = {"rx": (0, 73), "tx": (0, 89)}
    bandwidths: ClassVar = dict.fromkeys(
        ("rx", "tx"), tuple((mhz * 1e6,) * 2 for mhz in (0.2, *range(1, 11)))
    )
    frequencies = 70e6, 6e9
    rates = ((25e6 / 384, 61.44e6),)
    mtu = 4096  # assumed: it depends on the stream's arguments
    most_channels = 1

    def on_time(self, what: str = "") -> int:
        raise RefusalError("getHardwareTime() not yet implemented")

    def on_set_time(self, time_ns: str, what: str = "") -> None:
        raise RefusalError("setHardwareTime() not yet implemented")

    def on_has_time(self, what: str = "") -> int:
        return 1

    def on_status(self) -> int:
        return NOT_SUPPORTED

    def queue_for(self, args: dict[str, str]) -> int:
        return 16 * self.mtu  # assumed


MODULES: dict[str, type[EmulatedSoapy]] = {
    "uhd": B210,
    "b200mini": B200Mini,
    "lime": Lime,
    "hackrf": HackRf,
    "bladerf": BladeRf,
    "rtlsdr": RtlSdr,
    "timestamp-pluto": TimestampPluto,
}
