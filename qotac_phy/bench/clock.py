"""Align radios that share a frequency reference and a pulse per second (PPS)."""

from ..errors import RadioError
from ..radio.base import NO_PULSE, UNTIMED, Source
from ..results import Burst
from ..schemes import layout_of
from .config import Bench
from .controller import DeviceController

_SECOND_NS = 10**9
# A CFO between two devices above this fraction of the subcarrier spacing shows that they do not
# share a reference. The value is empirical: it is far above the error of one CFO estimate, and
# below the CFO that 1 ppm between two crystals causes at 2.45 GHz.
_MAX_CFO_SPACINGS = 0.25


class SharedClock:
    """Set the same hardware time on all radios, and check that their bursts arrive together.

    All positions, such as `now`, count samples of the access point's stream.
    """

    def __init__(self, bench: Bench, source: Source) -> None:
        self._bench, self._source, self._rate = bench, source, bench.profile.sample_rate
        self._pulsed = bench.access_point.time_source is not None
        self._is_set = not self._pulsed
        self._old_origin_ns: int | None = None
        self._latched_in: dict[int, int] = {}
        # For each device: the delay of its last sounding burst in samples, and its CFO in Hz.
        self._arrivals: dict[int, tuple[float, float]] = {}

    def time_ns(self, position: int) -> int:
        """Return the access point's hardware time at a position in its stream."""
        if self._source.origin_ns is None:
            name = self._bench.access_point.radio
            raise RadioError(f"{name}: stamps no time on its samples; {UNTIMED}")
        return self._source.origin_ns + round(position * 1e9 / self._rate)

    def is_set(self, now: int) -> bool:
        """Return True once the access point's time has been set to zero at a pulse.

        The first call asks the radio for this. From then on, pulses fall on whole seconds.
        """
        if not self._is_set:
            if self._old_origin_ns is None:
                self._old_origin_ns = self.time_ns(0)
                self._source.set_time_at_next_pulse(0)
            self._is_set = self.time_ns(0) < self._old_origin_ns - _SECOND_NS // 1000
            if not self._is_set and now > 3 * self._rate:
                raise RadioError(f"{self._bench.access_point.radio}: {NO_PULSE}")
        return self._is_set

    def arm(self, controller: DeviceController, now: int) -> None:
        """Give a device the access point's time at the next pulse.

        The order is sent only in the first half of a second, so that it arrives before the pulse.
        The call after that pulse marks the device as armed.
        """
        if not self._pulsed or controller.device in self._latched_in:
            if self._latched_in.pop(controller.device, controller.epoch) == controller.epoch:
                controller.arm()
            return
        second, fraction_ns = divmod(self.time_ns(now), _SECOND_NS)
        if fraction_ns < _SECOND_NS // 2:
            controller.request.latch_ns = (second + 1) * _SECOND_NS
            controller.due = now + (1.01 - fraction_ns / _SECOND_NS) * self._rate
            self._latched_in[controller.device] = controller.epoch

    def misalignment(
        self, device: int, sounding: Burst, target: int, locked: list[int]
    ) -> str | None:
        """Return why a device is not aligned with the locked devices, or None if it is.

        `sounding` is the device's sounding burst, which should have arrived at position `target`.
        """
        seen, layout = sounding.measurement, layout_of(self._bench.profile)
        assert seen is not None
        late = sounding.position + seen.delay_samples[device] - target
        self._arrivals[device] = late, carrier_hz = (
            late,
            sounding.offset_hz + seen.offset_hz[device],
        )
        for other in locked:
            apart, off_hz = late - self._arrivals[other][0], carrier_hz - self._arrivals[other][1]
            if abs(off_hz) > _MAX_CFO_SPACINGS * self._rate / layout.fft_size:
                return (
                    f"device {device} is {abs(off_hz):.0f} Hz off device {other}; give all radios "
                    f"one reference as clock_source, or {UNTIMED}"
                )
            if abs(apart) > layout.cyclic_prefix:
                apart_us = apart * 1e6 / self._rate
                latency_us = self._bench.devices[device].latency_us + apart_us
                return (
                    f"device {device} arrives {apart_us:+.1f} µs from device {other}; set its "
                    f"latency_us = {latency_us:.1f}, or check that both see the same pulse"
                )
        return None
