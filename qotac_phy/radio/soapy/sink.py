"""Transmit on a SoapySDR radio."""

import time

import numpy as np

from ...dsp import Complex
from ...errors import RadioError
from ...profile import Profile
from ..base import UNTIMED, RadioSettings, Sink
from .endpoint import PATIENCE_S, TIMEOUT_US, SoapyDevice

# The number of zeros at the end of a burst, and the extra wait for the last sample's way out.
_TAIL_SAMPLES = 32
_DRAIN_MARGIN_S = 0.1


class SoapySink(SoapyDevice, Sink):
    """A transmitting radio.

    Every burst and the stream end with zeros, because some radios keep sending their last sample.
    """

    def __init__(self, args: str, settings: RadioSettings, profile: Profile) -> None:
        super().__init__(args, settings, profile, receive=False)
        self._mtu = max(int(self._device.getStreamMTU(self._stream)), 1)
        self._open_ended = False
        # The number of samples written in total, and since the last pause.
        self._written = self._unbroken = 0
        # When the last sample should leave the antenna: by the host's clock, and by the radio's.
        self._due_s = 0.0
        self._due_ns: int | None = None

    @property
    def queue_samples(self) -> int:
        return self._module.queue_samples

    def check_timing(self, shared: bool) -> None:
        if not self._module.tells_time:
            raise RadioError(f"{self._name}: has no time while it only transmits; {UNTIMED}")
        super().check_timing(shared)

    def write(self, samples: Complex) -> None:
        self._due_s = max(self._due_s, time.monotonic()) + len(samples) / self._rate
        self._send(samples, None, end=False)
        # Underflows before the first samples have reached the radio mean nothing.
        underflows = self._take_events()
        self.slips += underflows * (self._unbroken > self._module.buffer_samples)
        self._unbroken += len(samples)

    def write_at(self, samples: Complex, time_ns: int) -> None:
        refused = not self._send(np.pad(samples, (0, _TAIL_SAMPLES)), time_ns, end=True)
        self.slips += refused or self._take_events() > 0  # each late packet is an event
        self._due_ns = time_ns + round(len(samples) * 1e9 / self._rate)

    def retune(self, frequency: float) -> float | None:
        where = self._side, self._channels[0]
        with self._driver("stopped answering; check the cable") as device:
            device.setFrequency(*where, frequency)
            return float(device.getFrequency(*where))

    def _send(self, samples: Complex, time_ns: int | None, end: bool) -> bool:
        """Write all the samples. Return False if the radio refused them as too late."""
        rest, api = np.ascontiguousarray(samples, np.complex64), self._api
        deadline = time.monotonic() + PATIENCE_S
        while len(rest):
            piece = rest[: self._mtu]
            flags = api.SOAPY_SDR_HAS_TIME * (time_ns is not None)
            flags |= api.SOAPY_SDR_END_BURST * (end and len(piece) == len(rest))
            with self._driver("stopped taking samples") as device:
                taken = device.writeStream(
                    self._stream, [piece], len(piece), flags, time_ns or 0, TIMEOUT_US
                ).ret
            if taken > 0:
                rest, time_ns, deadline = rest[taken:], None, time.monotonic() + PATIENCE_S
                self._open_ended = not end or len(rest) > 0
                self._written += taken
                continue
            if taken == api.SOAPY_SDR_TIME_ERROR:
                return False
            self.slips += taken == api.SOAPY_SDR_UNDERFLOW
            passing = taken in (0, api.SOAPY_SDR_TIMEOUT, api.SOAPY_SDR_UNDERFLOW)
            # Timed bursts wait in the driver until their time comes.
            if passing and (due_ns := time_ns or self._due_ns) and due_ns > self.time_ns():
                deadline = time.monotonic() + PATIENCE_S
            if not passing or time.monotonic() > deadline:
                self._open_ended = False
                raise self._failure("stopped taking samples", taken)
        return True

    def _take_events(self) -> int:
        """Return the number of late bursts and underflows that the stream's status reports."""
        api, count = self._api, 0
        for _ in range(64):
            with self._driver("cannot read its stream's status") as device:
                event = device.readStreamStatus(self._stream, timeoutUs=0).ret
            if event not in (0, api.SOAPY_SDR_UNDERFLOW, api.SOAPY_SDR_TIME_ERROR):
                break
            count += event != 0
        return count

    def _end_stream(self, silence: int) -> None:
        if self._open_ended:
            silence += -(self._written + silence) % self._module.buffer_samples
            self._send(np.zeros(silence, np.complex64), None, end=True)
        self._unbroken = 0

    def flush(self) -> None:
        self._end_stream(_TAIL_SAMPLES)

    def drain(self) -> None:
        """Wait until all samples have been sent. SoapySDR has no call for this.

        Zeros push out the queue that the module is known to have. In case the queue is deeper, this
        also waits until the last sample is due by the clock.
        """
        if self._due_ns is None:
            self._open_ended = self._written > 0
            self._end_stream(max(self._module.queue_samples, 2 * self._mtu))
            wait_s = self._due_s - time.monotonic()
        else:
            wait_s = (self._due_ns - self.time_ns()) / 1e9
        time.sleep(max(wait_s, 0) + _DRAIN_MARGIN_S)
        self.slips += self._take_events() * (self._due_ns is not None)

    def close(self) -> None:
        try:
            self.flush()
        except RadioError:
            self._open_ended = False
        self._release()
