"""Any radio with a SoapySDR module, through the Python binding."""

import importlib
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..dsp import Array, Block
from ..errors import RadioError, require
from ..profile import MAX_ANTENNAS, Profile
from .base import RadioSettings, Sink, Source, block_samples, confirm_gain, confirm_tuning

INSTALL = "apt-get install --no-install-recommends python3-soapysdr soapysdr-module-DRIVER"

_DEBIAN_PACKAGES = "/usr/lib/python3/dist-packages"
_TIMEOUT_US = 200_000
_PATIENCE_S = 5.0
_TAIL_SAMPLES = 32


def load_driver() -> Any:
    """The module `SoapySDR`. It is not on PyPI, so a virtual environment borrows the system's."""
    with suppress(ImportError):
        return importlib.import_module("SoapySDR")
    sys.path.append(_DEBIAN_PACKAGES)
    try:
        return importlib.import_module("SoapySDR")
    except ImportError:
        raise RadioError(
            f"SoapySDR's binding is not installed for this version of Python. Run: {INSTALL}"
        ) from None
    finally:
        sys.path.remove(_DEBIAN_PACKAGES)


class _Soapy:
    """What both directions share. A driver may ignore any setter, so all are read back."""

    def __init__(self, args: str, settings: RadioSettings, profile: Profile, receive: bool) -> None:
        self._name, self._rate = settings.radio, profile.sample_rate
        self._device: Any = None
        self._stream: Any = None
        # Without a driver's name, every module would search for radios.
        require(
            "driver=" in args.replace(" ", ""),
            f"{self._name}: name the driver, such as soapy:driver=lime",
        )
        self._api = load_driver()
        self._side = self._api.SOAPY_SDR_RX if receive else self._api.SOAPY_SDR_TX
        with self._driver(
            "not found; check the cable, the arguments and that its module is installed"
        ):
            self._device = self._api.Device(args)
        try:
            with self._driver("refuses a setting") as device:
                have = device.getNumChannels(self._side)
                count = settings.antennas or min(max(have, 1), MAX_ANTENNAS)
                self._channels = list(range(count)) if receive else [settings.channel]
                if self._channels[-1] >= have:
                    raise RadioError(f"{self._name}: has only {have} such channel(s)")
                self._choose("ClockSource", settings.clock_source)
                self._choose("TimeSource", settings.time_source)
                for channel in self._channels:
                    self._configure(channel, settings, profile)
                self._start(staggered=receive and "uhd" in args and count > 1)
        except BaseException:
            self._release()
            raise

    @contextmanager
    def _driver(self, failure: str) -> Iterator[Any]:
        try:
            yield self._device
        except RadioError:
            raise
        except (RuntimeError, ValueError) as error:
            raise RadioError(f"{self._name}: {failure} ({error})") from None

    def _choose(self, setting: str, value: str | None, *where: int) -> None:
        if value is None:
            return
        offered = list(getattr(self._device, f"list{setting}s")(*where))
        if value in offered or not offered:
            getattr(self._device, f"set{setting}")(*where, value)
        if getattr(self._device, f"get{setting}")(*where) != value:
            raise RadioError(
                f"{self._name}: does not take {value!r} as {setting}; it offers {offered}"
            )

    def _configure(self, channel: int, settings: RadioSettings, profile: Profile) -> None:
        device, where = self._device, (self._side, channel)
        device.setSampleRate(*where, profile.sample_rate)
        device.setFrequency(*where, profile.center_frequency)
        confirm_tuning(
            self._name, profile, device.getSampleRate(*where), device.getFrequency(*where)
        )
        self._choose("Antenna", settings.antenna, *where)
        if device.hasGainMode(*where):
            device.setGainMode(*where, False)  # AGC would change the gain inside a burst
            if device.getGainMode(*where):
                raise RadioError(f"{self._name}: its automatic gain control stays on")
        if settings.gain_db is not None:
            device.setGain(*where, settings.gain_db)
            confirm_gain(self._name, settings.gain_db, device.getGain(*where))

    def _start(self, staggered: bool) -> None:
        """UHD aligns several receive channels only if they start at a stated time."""
        device, api = self._device, self._api
        self._stream = device.setupStream(self._side, api.SOAPY_SDR_CF32, self._channels)
        when = (api.SOAPY_SDR_HAS_TIME, device.getHardwareTime() + 10**8) if staggered else ()
        if (status := device.activateStream(self._stream, *when)) < 0:
            raise self._failure("does not start streaming", status)

    def _failure(self, what: str, status: int) -> RadioError:
        return RadioError(f"{self._name}: {what} ({self._api.errToStr(status)}); check the cable")

    def time_ns(self) -> int:
        with self._driver("does not tell its time") as device:
            if not device.hasHardwareTime():
                raise RadioError(f"{self._name}: has no hardware time, so it cannot time bursts")
            return int(device.getHardwareTime())

    def set_time_at_next_pulse(self, time_ns: int) -> None:
        self.time_ns()
        with self._driver("cannot set its time at a pulse") as device:
            device.setHardwareTime(time_ns, "pps")

    def _release(self) -> None:
        device, stream, self._device, self._stream = self._device, self._stream, None, None
        if stream is not None:
            with suppress(RuntimeError):
                device.deactivateStream(stream)
            with suppress(RuntimeError):
                device.closeStream(stream)
        if device is not None:
            with suppress(RuntimeError):
                device.close()


class SoapySource(_Soapy, Source):
    """Gathers the driver's short reads into blocks, and ends a block where samples were lost."""

    def __init__(self, args: str, settings: RadioSettings, profile: Profile) -> None:
        super().__init__(args, settings, profile, receive=True)
        self.antennas = len(self._channels)
        self._block, self._position = block_samples(profile), 0
        self._carried: Block | None = None

    def read(self) -> Block:
        pieces = [self._carried or self._read_some(self._block)]
        self._carried = None
        while (missing := pieces[0].position + self._block - pieces[-1].end) > 0:
            piece = self._read_some(missing)
            if piece.position != pieces[-1].end:
                self._carried = piece
                break
            pieces.append(piece)
        return Block(
            np.concatenate([piece.samples for piece in pieces], axis=1), pieces[0].position
        )

    def _read_some(self, count: int) -> Block:
        # The binding ignores strides, so each channel gets a contiguous row.
        samples, api = np.empty((self.antennas, count), np.complex64), self._api
        overflowed, deadline = False, time.monotonic() + _PATIENCE_S
        while True:
            with self._driver("stopped delivering samples") as device:
                status = device.readStream(
                    self._stream, list(samples), count, timeoutUs=_TIMEOUT_US
                )
            if status.ret > 0:
                break
            overflowed |= status.ret == api.SOAPY_SDR_OVERFLOW
            passing = status.ret in (0, api.SOAPY_SDR_TIMEOUT, api.SOAPY_SDR_OVERFLOW)
            if not passing or time.monotonic() > deadline:
                raise self._failure("stopped delivering samples", status.ret)
        stamped = status.flags & api.SOAPY_SDR_HAS_TIME
        lost = max(self._skipped(status.timeNs) if stamped else 0, overflowed)
        self.overflows += lost > 0
        self.lost_samples += lost
        block = Block(samples[:, : status.ret], self._position + lost)
        self._position = block.end
        return block

    def _skipped(self, time_ns: int) -> int:
        """Samples missing before this time. Time that steps back has been set anew."""
        if self.origin_ns is not None:
            skipped = round((time_ns - self.origin_ns) * self._rate / 1e9) - self._position
            if skipped > 1:
                return skipped
        self.origin_ns = time_ns - round(self._position * 1e9 / self._rate)
        return 0

    def close(self) -> None:
        self._release()


class SoapySink(_Soapy, Sink):
    """Every burst and the stream end in zeros, because a radio may hold its last sample."""

    def __init__(self, args: str, settings: RadioSettings, profile: Profile) -> None:
        super().__init__(args, settings, profile, receive=False)
        self._mtu = max(int(self._device.getStreamMTU(self._stream)), 1)
        self._open_ended = False
        self._due_ns: int | None = None

    def write(self, samples: Array) -> None:
        self._send(samples, None, end=False)

    def write_at(self, samples: Array, time_ns: int) -> None:
        self._send(np.pad(samples, (0, _TAIL_SAMPLES)), time_ns, end=True)
        self._due_ns = time_ns + round(len(samples) * 1e9 / self._rate)

    def _send(self, samples: Array, time_ns: int | None, end: bool) -> None:
        rest, api = np.ascontiguousarray(samples, np.complex64), self._api
        deadline = time.monotonic() + _PATIENCE_S
        while len(rest):
            piece = rest[: self._mtu]
            flags = api.SOAPY_SDR_HAS_TIME * (time_ns is not None)
            flags |= api.SOAPY_SDR_END_BURST * (end and len(piece) == len(rest))
            with self._driver("stopped taking samples") as device:
                taken = device.writeStream(
                    self._stream, [piece], len(piece), flags, time_ns or 0, _TIMEOUT_US
                ).ret
            if taken > 0:
                rest, time_ns, deadline = rest[taken:], None, time.monotonic() + _PATIENCE_S
                self._open_ended = not end or len(rest) > 0
                continue
            self.slips += taken in (api.SOAPY_SDR_UNDERFLOW, api.SOAPY_SDR_TIME_ERROR)
            if taken == api.SOAPY_SDR_TIME_ERROR:
                return
            passing = taken in (0, api.SOAPY_SDR_TIMEOUT, api.SOAPY_SDR_UNDERFLOW)
            # A timed burst waits in the driver until its time comes.
            if passing and time_ns is not None and time_ns > self.time_ns():
                deadline = time.monotonic() + _PATIENCE_S
            if not passing or time.monotonic() > deadline:
                self._open_ended = False
                raise self._failure("stopped taking samples", taken)
        self._count_slips()

    def _count_slips(self) -> None:
        """A late burst or an underflow may show only in the stream's status."""
        api = self._api
        for _ in range(16):
            with self._driver("does not tell its status") as device:
                event = device.readStreamStatus(self._stream, timeoutUs=0).ret
            if event not in (0, api.SOAPY_SDR_UNDERFLOW, api.SOAPY_SDR_TIME_ERROR):
                return
            self.slips += event != 0

    def _end_stream(self) -> None:
        if self._open_ended:
            self._send(np.zeros(_TAIL_SAMPLES, np.complex64), None, end=True)

    def drain(self) -> None:
        self._end_stream()
        wait_s = 0 if self._due_ns is None else max(self._due_ns - self.time_ns(), 0) / 1e9
        time.sleep(wait_s + 0.1)  # no call tells when the driver's queue is empty
        self._count_slips()

    def close(self) -> None:
        with suppress(RadioError):
            self._end_stream()
        self._open_ended = False
        self._release()
