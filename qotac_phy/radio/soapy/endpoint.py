"""Open and set up a SoapySDR radio: what receiving and transmitting share."""

import importlib
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ...errors import RadioError, require
from ...profile import MAX_ANTENNAS, Profile
from ..base import UNTIMED, RadioSettings, confirm_gain, confirm_tuning
from .modules import driver_name, identify

log = logging.getLogger(__name__)

INSTALL = "apt-get install --no-install-recommends python3-soapysdr soapysdr-module-DRIVER"

_DEBIAN_PACKAGES = "/usr/lib/python3/dist-packages"
TIMEOUT_US = 200_000
PATIENCE_S = 5.0
_REFERENCE_LOCK_S = 2.0
# The carriers fill three quarters of the sample rate.
_LEAST_BANDWIDTH = 0.8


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


class SoapyDevice:
    """A driver may ignore any setter, so all are read back."""

    def __init__(self, args: str, settings: RadioSettings, profile: Profile, receive: bool) -> None:
        self._name, self._rate = settings.radio, profile.sample_rate
        self._device: Any = None
        self._stream: Any = None
        # Without a driver's name, every module would search for radios.
        require(driver_name(args), f"{self._name}: name the driver, such as soapy:driver=lime")
        self._pulsed = settings.time_source is not None
        self._api = load_driver()
        self._side = self._api.SOAPY_SDR_RX if receive else self._api.SOAPY_SDR_TX
        with self._driver(
            "not found; check the cable, the arguments and that its module is installed"
        ):
            self._device = self._api.Device(args)
        try:
            with self._driver("refuses a setting") as device:
                keys = device.getDriverKey(), device.getHardwareKey()
                self._module = identify(driver_name(args), *keys)
                if self._module.advice:
                    log.warning("%s: %s", self._name, self._module.advice)
                have = device.getNumChannels(self._side)
                count = settings.antennas or min(max(have, 1), MAX_ANTENNAS)
                self._channels = list(range(count)) if receive else [settings.channel]
                if self._channels[-1] >= have:
                    raise RadioError(f"{self._name}: has only {have} such channel(s)")
                self._choose_references(settings)
                for channel in self._channels:
                    self._configure(channel, settings, profile)
                self._start(receive)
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

    def _choose_references(self, settings: RadioSettings) -> None:
        device = self._device
        self._choose("ClockSource", settings.clock_source)
        if self._pulsed and not device.listTimeSources():
            raise RadioError(f"{self._name}: has no time_source; leave it out, and {UNTIMED}")
        try:
            self._choose("TimeSource", settings.time_source)
        except RadioError:
            raise
        except (RuntimeError, ValueError) as error:  # a B200mini has one input for both
            raise RadioError(
                f"{self._name}: refuses this time_source ({error}); leave it out, and {UNTIMED}"
            ) from None
        # Reading the clock source back only echoes it.
        if settings.clock_source not in (None, "internal") and "ref_locked" in device.listSensors():
            deadline = time.monotonic() + _REFERENCE_LOCK_S
            while device.readSensor("ref_locked") != "true":
                if time.monotonic() > deadline:
                    raise RadioError(
                        f"{self._name}: does not lock to the {settings.clock_source} reference; "
                        f"check that cable, or leave clock_source out and {UNTIMED}"
                    )
                time.sleep(0.05)

    def _set_bandwidth(self, where: tuple[int, int]) -> None:
        """The narrowest analogue filter that passes the sample rate. It is a setting of its own."""
        spans = [(r.minimum(), r.maximum()) for r in self._device.getBandwidthRange(*where)]
        fitting = [max(low, self._rate) for low, high in spans if high >= self._rate]
        widest = max((high for _, high in spans), default=self._rate)
        self._device.setBandwidth(*where, min(fitting, default=widest))
        if 0 < (actual := self._device.getBandwidth(*where)) < _LEAST_BANDWIDTH * self._rate:
            raise RadioError(
                f"{self._name}: its filter passes only {actual:.0f} Hz; "
                "set the profile's sample_rate no higher"
            )

    def _configure(self, channel: int, settings: RadioSettings, profile: Profile) -> None:
        device, where = self._device, (self._side, channel)
        device.setSampleRate(*where, profile.sample_rate)
        device.setFrequency(*where, profile.center_frequency)
        confirm_tuning(
            self._name, profile, device.getSampleRate(*where), device.getFrequency(*where)
        )
        self._set_bandwidth(where)
        self._choose("Antenna", settings.antenna, *where)
        if device.hasGainMode(*where):
            device.setGainMode(*where, False)  # AGC would change the gain inside a burst
            if device.getGainMode(*where):
                raise RadioError(f"{self._name}: its automatic gain control stays on")
        if settings.gain_db is not None:
            device.setGain(*where, settings.gain_db)
            confirm_gain(self._name, settings.gain_db, device.getGain(*where))

    def _start(self, receive: bool) -> None:
        device, api = self._device, self._api
        args = {} if receive else self._module.stream_args
        self._stream = device.setupStream(self._side, api.SOAPY_SDR_CF32, self._channels, args)
        staggered = receive and self._module.timed_start and len(self._channels) > 1
        when = (api.SOAPY_SDR_HAS_TIME, device.getHardwareTime() + 10**8) if staggered else ()
        if (status := device.activateStream(self._stream, *when)) < 0:
            raise self._failure("does not start streaming", status)

    def _failure(self, what: str, status: int) -> RadioError:
        return RadioError(f"{self._name}: {what} ({self._api.errToStr(status)}); check the cable")

    def time_ns(self) -> int:
        with self._driver("does not tell its time") as device:
            if not device.hasHardwareTime():
                raise RadioError(f"{self._name}: has no hardware time to time bursts by; {UNTIMED}")
            return int(device.getHardwareTime())

    def check_timing(self, shared: bool) -> None:
        self.time_ns()
        if shared and not (self._pulsed or self._module.keeps_time):
            with self._driver("does not tell its time sources") as device:
                pulse = 'give every radio time_source = "external", or ' * bool(
                    device.listTimeSources()
                )
            raise RadioError(
                f"{self._name}: its time starts anew each time it is opened, so it agrees with no "
                f"other radio's; {pulse}{UNTIMED}"
            )

    def last_pulse_ns(self) -> int | None:
        with self._driver("does not tell its time") as device:
            return int(device.getHardwareTime("PPS")) if device.hasHardwareTime("PPS") else None

    def set_time_at_next_pulse(self, time_ns: int) -> None:
        self.time_ns()
        with self._driver("cannot set its time at a pulse") as device:
            device.setHardwareTime(time_ns, "PPS")  # UHD takes any other spelling as "at once"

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
