"""Open a SoapySDR radio and set it up. Receiving and transmitting share this code."""

import importlib
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ...errors import RadioError, require
from ...profile import MAX_ANTENNAS, Profile
from .. import advice
from ..base import (
    UNTIMED,
    RadioSettings,
    confirm_frequency,
    confirm_gain,
    confirm_rate,
    describe_ranges,
)
from .modules import driver_name, identify

log = logging.getLogger(__name__)

_DEBIAN_PACKAGES = "/usr/lib/python3/dist-packages"
# The timeout of one call, and the time without any progress after which a stream has failed.
TIMEOUT_US = 200_000
PATIENCE_S = 5.0
# How long a radio may take to lock to an external frequency reference.
_REFERENCE_LOCK_S = 2.0
# The subcarriers fill three quarters of the sample rate, so a narrower filter would cut them.
_LEAST_BANDWIDTH = 0.8


def load_driver() -> Any:
    """Import and return the module `SoapySDR`.

    It is not on PyPI, so a virtual environment falls back on Debian's system package.
    """
    with suppress(ImportError):
        return importlib.import_module("SoapySDR")
    sys.path.append(_DEBIAN_PACKAGES)
    try:
        return importlib.import_module("SoapySDR")
    except ImportError:
        raise RadioError(
            "SoapySDR's binding is not installed for this version of Python. "
            + advice.install_soapy()
        ) from None
    finally:
        sys.path.remove(_DEBIAN_PACKAGES)


def check_address(args: str, name: str) -> None:
    """Refuse arguments without a driver's name, for which every module would search for radios."""
    require(driver_name(args), f"{name}: name the driver, such as soapy:driver=lime")


def silence(args: str, settings: RadioSettings) -> None:
    """Open a radio and close it again, so that its module resets it.

    SoapySDR has no call that switches a transmitter off without a stream.
    """
    check_address(args, settings.radio)
    try:
        load_driver().Device(args).close()
    except (RuntimeError, ValueError) as error:
        raise RadioError(f"{settings.radio}: not found ({error})") from None


def _spans(ranges: Any) -> list[tuple[float, float]]:
    return [(span.minimum(), span.maximum()) for span in ranges]


class SoapyDevice:
    """An open radio with one stream. Every setting is read back, as a driver may ignore it."""

    def __init__(self, args: str, settings: RadioSettings, profile: Profile, receive: bool) -> None:
        self._name, self._rate = settings.radio, profile.sample_rate
        self._device: Any = None
        self._stream: Any = None
        check_address(args, self._name)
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
                    side = "receive" if receive else "transmit"
                    raise RadioError(
                        f"{self._name}: has {have} {side} channel(s), which is too few"
                    )
                self._choose_references(settings)
                for channel in self._channels:
                    self._configure(channel, settings, profile)
                self._start(receive)
        except BaseException:
            self._release()
            raise

    @contextmanager
    def _driver(self, failure: str, fix: str = "") -> Iterator[Any]:
        """Turn an exception of the driver into a `RadioError` with this text and this advice."""
        try:
            yield self._device
        except RadioError:
            raise
        except (RuntimeError, ValueError) as error:
            raise RadioError(f"{self._name}: {failure} ({error}){'; ' * bool(fix)}{fix}") from None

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
        # The driver returns the clock source that was set, even if no reference is connected.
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
        """Choose the narrowest analogue filter that is as wide as the sample rate."""
        spans = _spans(self._device.getBandwidthRange(*where))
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
        offered = describe_ranges(_spans(device.getSampleRateRange(*where)), "S/s")
        with self._driver(f"refuses {profile.sample_rate:.0f} samples/s", f"it takes {offered}"):
            device.setSampleRate(*where, profile.sample_rate)
        confirm_rate(self._name, profile, device.getSampleRate(*where), offered)
        offered = describe_ranges(_spans(device.getFrequencyRange(*where)), "Hz")
        with self._driver(f"refuses {profile.center_frequency:.0f} Hz", f"it takes {offered}"):
            device.setFrequency(*where, profile.center_frequency)
        confirm_frequency(self._name, profile, device.getFrequency(*where), offered)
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
        args = self._module.receive_args if receive else self._module.stream_args
        self._stream = device.setupStream(self._side, api.SOAPY_SDR_CF32, self._channels, args)
        staggered = receive and self._module.timed_start and len(self._channels) > 1
        when = (api.SOAPY_SDR_HAS_TIME, device.getHardwareTime() + 10**8) if staggered else ()
        if (status := device.activateStream(self._stream, *when)) < 0:
            raise self._failure("does not start streaming", status)

    def _failure(self, what: str, status: int) -> RadioError:
        return RadioError(f"{self._name}: {what} ({self._api.errToStr(status)}); check the cable")

    def time_ns(self) -> int:
        # A Pluto with timestamp firmware claims a hardware time, but reading it fails.
        with self._driver("cannot read its hardware time", UNTIMED) as device:
            if not device.hasHardwareTime():
                raise RadioError(f"{self._name}: has no hardware time to time bursts by; {UNTIMED}")
            return int(device.getHardwareTime())

    def check_timing(self, shared: bool) -> None:
        self.time_ns()
        if shared and not (self._pulsed or self._module.keeps_time):
            with self._driver("cannot list its time sources") as device:
                has_input = "external" in device.listTimeSources()
            pulse = 'give every radio time_source = "external", or ' if has_input else ""
            raise RadioError(
                f"{self._name}: its time starts anew each time it is opened, so it agrees with no "
                f"other radio's; {pulse}{UNTIMED}"
            )

    def last_pulse_ns(self) -> int | None:
        with self._driver("cannot read its hardware time", UNTIMED) as device:
            return int(device.getHardwareTime("PPS")) if device.hasHardwareTime("PPS") else None

    def set_time_at_next_pulse(self, time_ns: int) -> None:
        self.time_ns()
        with self._driver("cannot set its time at a pulse", UNTIMED) as device:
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
