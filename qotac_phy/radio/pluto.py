"""Receive and transmit on a PlutoSDR. pyadi-iio sets it up, and libiio moves the samples."""

import gc
import logging
import re
import time
import traceback
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np

from ..dsp import Block, Complex
from ..errors import RadioError, require
from ..profile import Profile
from . import advice
from .base import (
    RadioSettings,
    Sink,
    Source,
    block_samples,
    confirm_frequency,
    confirm_gain,
    confirm_rate,
    describe_ranges,
    rate_matches,
)
from .libiio import SampleBuffer, load_driver, open_buffer

__all__ = ["PlutoSink", "PlutoSource", "load_driver", "silence"]

log = logging.getLogger(__name__)

DEFAULT_RX_GAIN_DB = 30.0
DEFAULT_TX_GAIN_DB = -30.0

# The IIO devices: the AD9361's settings, and the FPGA's receive and transmit cores.
_PHY, _RX, _TX = "ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"
_LOWEST_TX_GAIN_DB = -89.75
_RATES = ((521e3, 61.44e6),)
_FREQUENCIES_AS_SHIPPED = ((325e6, 3.8e9),)
# The converters have 12 bits. The ADC fills the low bits of each 16, and the DAC takes the high.
_FULL_SCALE, _UNUSED_BITS = 2048, 4
# Each core has this register. Its bits stay set until they are written back.
_STATUS_REGISTER, _OVERFLOW, _UNDERFLOW = 0x80000088, 4, 1
# The queues, in buffers of about 16 ms. The host may stall for that long without losing samples.
# A deep receive queue adds no delay, but the transmit queue delays every correction.
_RECEIVE_BUFFERS, _TRANSMIT_BUFFERS = 16, 8
# Reading the status register takes two round trips to the radio, which slows the stream down. Its
# bits stay set until they are cleared, so it is enough to read it once for this many buffers.
_BUFFERS_PER_STATUS = 4
# After a program has died, its Pluto may need a moment to notice and to free the buffer.
_RELEASE_WAIT_S = 1.0


def check_address(uri: str, name: str) -> None:
    """Refuse an incomplete URI, for which libiio would scan USB and the network."""
    require(
        re.fullmatch(r"(ip|usb|serial):[^:].*|local:", uri),
        f"{name}: name the radio in full, such as pluto:ip:HOST or pluto:usb:1.4.5",
    )


class _Pluto:
    """The connection and the settings that receiving and transmitting share."""

    def __init__(self, uri: str, settings: RadioSettings) -> None:
        self._name, self._uri = settings.radio, uri
        self._sdr: Any = None
        self._context: Any = None
        self._buffer: SampleBuffer | None = None
        check_address(uri, self._name)
        require(
            settings.clock_source in (None, "internal") and settings.time_source is None,
            f"{self._name}: a Pluto has no time source, and only fw_setenv changes its clock",
        )
        adi, iio = load_driver()
        with self._driver("cannot connect", advice.pluto_connection(uri)):
            self._context = iio.Context(uri)
            if any(self._context.find_device(name) is None for name in (_PHY, _RX, _TX)):
                raise RadioError(f"{self._name}: answers, but is not a PlutoSDR")
            two = self._context.find_device(_RX).find_channel("voltage2") is not None
            self._channels = 2 if two else 1
            self._sdr = (adi.ad9361 if two else adi.Pluto)(uri_ctx=self._context)
            self._cores = {name: self._context.find_device(name) for name in (_RX, _TX)}
        self._has_status = True

    @contextmanager
    def _driver(self, failure: str, fix: str = "") -> Iterator[Any]:
        """Turn any exception of the drivers into a `RadioError` with this text and this advice."""
        try:
            yield self._sdr
        except BaseException as error:
            # The traceback's frames would keep the driver's buffer alive after `close`.
            traceback.clear_frames(error.__traceback__)
            if isinstance(error, RadioError) or not isinstance(error, Exception):
                raise
            # On Windows, libiio 0.x reports each failure to open something as error 0, "success".
            cause = "" if getattr(error, "errno", None) == 0 else f" ({error})"
            raise RadioError(f"{self._name}: {failure}{cause}{'; ' * bool(fix)}{fix}") from None

    def close(self) -> None:
        """Free the buffer before its context. In the other order, libiio 0.x crashes."""
        if self._buffer is not None:
            self._buffer.close()
        sdr, self._sdr, self._context, self._buffer, self._cores = self._sdr, None, None, None, {}
        if sdr is not None:
            sdr.close()
            del sdr
            gc.collect()  # a context in a reference cycle would keep a USB radio busy

    def is_transmitting(self) -> bool:
        """Return True if another program is streaming to this radio's transmitter.

        The radio refuses a cyclic buffer while any other is open. Every refusal counts, because
        the error number is lost on Windows.
        """
        try:
            open_buffer(self._cores[_TX], [0], 1024, 1, cyclic=True).close()
        except OSError as error:
            traceback.clear_frames(error.__traceback__)
            with self._driver("does not answer", "check the cable") as sdr:
                return sdr.sample_rate is not None
        return False

    def silence(self) -> None:
        """Set the lowest transmit gain. The LO leaks even when no samples are sent."""
        for channel in range(self._channels):
            self._set_gain(f"tx_hardwaregain_chan{channel}", _LOWEST_TX_GAIN_DB)
        with self._driver("cannot switch off its test tone") as sdr:
            sdr.disable_dds()

    def _require_channels(self, count: int, side: str) -> None:
        if count <= self._channels:
            return
        one_channel = "Set antennas = 1, and set spreading in the profile to the number of devices"
        fix = one_channel if side == "rx" else "Use channel 0"
        if count > 2:
            second = "No Pluto has more than two"
        elif re.search(r"Rev\.[AB]\b", self._context.attrs.get("hw_model", "")):
            second = "This board is older than Rev C, and has no second channel"
        else:
            second = "A Rev C or D board gets a second channel from: fw_setenv mode 2r2t"
            if self._context.attrs.get("ad9361-phy,model") == "ad9364":
                second += (
                    ". This one is set up as an ad9364, for which the boot loader undoes 2r2t, "
                    "so first run: fw_setenv attr_val ad9361"
                )
        fix = fix if self._channels == 1 else "Use fewer"
        raise RadioError(
            f"{self._name}: has {self._channels} channel(s), not {count}. {fix}. {second}"
        )

    def _has_rate(self, profile: Profile) -> bool:
        """Return True if the radio has the profile's sample rate, with its FIR filter on."""
        with self._driver("does not answer", "check the cable") as sdr:
            filters = self._context.find_device(_PHY).find_channel("out")
            filtered = filters.attrs["voltage_filter_fir_en"].value == "1"
            return filtered and rate_matches(profile, sdr.sample_rate)

    def _set_rate(self, profile: Profile) -> None:
        """Set the sample rate of both directions.

        pyadi-iio passes through 3 MS/s while it loads the FIR filter, which breaks any stream.
        """
        rate, offered = round(profile.sample_rate), describe_ranges(_RATES, "S/s")
        with self._driver(f"refuses {rate} samples/s", f"it takes {offered}") as sdr:
            sdr.sample_rate = rate
            confirm_rate(self._name, profile, sdr.sample_rate, offered)

    def _tune(self, profile: Profile, side: str) -> None:
        """Set the analogue filter and the LO of one direction, "rx" or "tx"."""
        width, frequency = round(profile.sample_rate), round(profile.center_frequency)
        with self._driver(f"refuses a bandwidth of {width} Hz") as sdr:
            setattr(sdr, f"{side}_rf_bandwidth", width)
            offered = describe_ranges(self._frequencies(output=side == "tx"), "Hz")
        with self._driver(f"refuses {frequency} Hz", f"it takes {offered}") as sdr:
            setattr(sdr, f"{side}_lo", frequency)
            confirm_frequency(self._name, profile, getattr(sdr, f"{side}_lo"), offered)
        self._undo_leftovers(output=side == "tx")

    def _oscillator(self, output: bool) -> Any:
        return self._context.find_device(_PHY).find_channel(f"altvoltage{int(output)}", True)

    def _frequencies(self, output: bool) -> tuple[tuple[float, float], ...]:
        """Return the LO's range, which the radio states as "[lowest step highest]"."""
        with suppress(KeyError, OSError, ValueError):
            text = self._oscillator(output).attrs["frequency_available"].value
            low, _, high = map(float, text.strip("[] ").split())
            return ((low, high),)
        return _FREQUENCIES_AS_SHIPPED

    def _undo_leftovers(self, output: bool) -> None:
        """Reset what an earlier program may have changed. Old firmware lacks some of these."""
        with self._driver("keeps a setting from its last use", "switch it off and on") as sdr:
            phy, core = self._context.find_device(_PHY), self._cores[_TX if output else _RX]
            for attributes, name, wanted in (
                (phy.attrs, "ensm_mode", "fdd"),
                (phy.debug_attrs, "loopback", "0"),
                (self._oscillator(output).attrs, "powerdown", "0"),
                # While the FPGA's own filter is on, this is an eighth of the converter's rate.
                (core.find_channel("voltage0", output).attrs, "sampling_frequency", None),
            ):
                wanted = wanted or str(int(sdr.sample_rate))
                if name in attributes and attributes[name].value != wanted:
                    attributes[name].value = wanted
                    if attributes[name].value != wanted:
                        raise OSError(f"{name} stays {attributes[name].value}")

    def _set_gain(self, attribute: str, gain_db: float) -> None:
        offered = "-89.75 to 0 dB" if attribute.startswith("tx") else "about -3 to 71 dB"
        with self._driver(f"refuses a gain of {gain_db:g} dB", f"it takes {offered}") as sdr:
            setattr(sdr, attribute, float(gain_db))
            confirm_gain(self._name, gain_db, getattr(sdr, attribute))

    def _select_port(self, port: str | None, output: bool) -> None:
        if port is not None:
            with self._driver(f"refuses the antenna port {port!r}"):
                channel = self._context.find_device(_PHY).find_channel("voltage0", output)
                channel.attrs["rf_port_select"].value = port
                if channel.attrs["rf_port_select"].value != port:
                    raise RadioError(f"{self._name}: ignores the antenna port {port!r}")

    def _take_status(self, core: str, bit: int) -> bool:
        """Read and clear a status bit. This is a Pluto's only report of lost samples."""
        if not self._has_status:
            return False
        try:
            status = self._cores[core].reg_read(_STATUS_REGISTER)
            if status & bit:
                self._cores[core].reg_write(_STATUS_REGISTER, status)
        except OSError as error:
            log.warning("%s: cannot tell whether samples are lost (%s)", self._name, error)
            self._has_status, status = False, 0
        return bool(status & bit)


def silence(uri: str, settings: RadioSettings) -> None:
    """Connect to a Pluto and silence it, unless another program has begun to transmit on it."""
    deadline = time.monotonic() + _RELEASE_WAIT_S
    with closing(_Pluto(uri, settings)) as pluto:
        while pluto.is_transmitting():
            if time.monotonic() > deadline:
                return
            time.sleep(0.05)
        pluto.silence()


class PlutoSource(_Pluto, Source):
    """A receiving Pluto. The first read opens the stream, so no older samples are queued."""

    def __init__(self, uri: str, settings: RadioSettings, profile: Profile) -> None:
        super().__init__(uri, settings)
        self.antennas = settings.antennas or self._channels
        self._block, self._position = block_samples(profile), 0
        try:
            self._configure(settings, profile)
        except BaseException:
            self.close()
            raise

    def _configure(self, settings: RadioSettings, profile: Profile) -> None:
        self._require_channels(self.antennas, "rx")
        if not self.is_transmitting():
            self.silence()  # a Pluto boots with its transmitter on
            self._set_rate(profile)
        elif not self._has_rate(profile):
            raise RadioError(
                f"{self._name}: another program is transmitting on it at another sample rate, "
                "and both directions share one clock. Give both programs the same profile"
            )
        self._tune(profile, "rx")
        self._select_port(settings.antenna, output=False)
        gain_db = DEFAULT_RX_GAIN_DB if settings.gain_db is None else settings.gain_db
        with self._driver("cannot set up receiving") as sdr:
            for channel in range(self.antennas):
                # AGC would change the gain inside a burst, and makes the driver ignore a gain.
                setattr(sdr, f"gain_control_mode_chan{channel}", "manual")
                self._set_gain(f"rx_hardwaregain_chan{channel}", gain_db)

    def read(self) -> Block:
        with self._driver("stopped delivering samples", "check the cable"):
            self._buffer = self._buffer or open_buffer(
                self._cores[_RX], range(self.antennas), self._block, _RECEIVE_BUFFERS
            )
            counts = np.frombuffer(self._buffer.read(), "<i2")
        due = self._position // self._block % _BUFFERS_PER_STATUS == 0
        if due and self._take_status(_RX, _OVERFLOW) and self._position:
            # The gap is somewhere in the queue, and is at least one buffer long. Its place is
            # unknown, so the receiver's own checks have to catch the burst that it cuts.
            self.overflows += 1
            self.lost_samples += self._block
        # The shift puts the ADC's sign bit on top, whether or not the FPGA has extended it.
        rails = (counts << _UNUSED_BITS) * np.float32(1 / (_FULL_SCALE << _UNUSED_BITS))
        samples = rails.view(np.complex64).reshape(-1, self.antennas).T
        block = Block(np.ascontiguousarray(samples), self._position)
        self._position = block.end
        return block


class PlutoSink(_Pluto, Sink):
    """A transmitting Pluto.

    All buffers have the same size, so the end of a write may wait for the next write.
    """

    def __init__(self, uri: str, settings: RadioSettings, profile: Profile) -> None:
        super().__init__(uri, settings)
        self._block, self._rate = block_samples(profile), profile.sample_rate
        self._channel, self._rest = settings.channel, np.zeros(0, np.complex64)
        # The number of buffers since the stream last began.
        self._pushed = 0
        # When the last sample that was written should leave the antenna, by the host's clock.
        self._due_s = 0.0
        self._owns_transmitter = False
        try:
            self._configure(settings, profile)
        except BaseException:
            self.close()
            raise

    def _configure(self, settings: RadioSettings, profile: Profile) -> None:
        self._require_channels(self._channel + 1, "tx")
        if self.is_transmitting():
            raise RadioError(
                f"{self._name}: another program or device is transmitting on it. "
                "A Pluto can be only one device, because its channels share an LO and a buffer"
            )
        self._owns_transmitter = True
        self.silence()  # otherwise the LO would leak on the new frequency at the old gain
        if not self._has_rate(profile):  # the radio may be receiving at this rate already
            self._set_rate(profile)
        self._tune(profile, "tx")
        self._select_port(settings.antenna, output=True)
        gain_db = DEFAULT_TX_GAIN_DB if settings.gain_db is None else settings.gain_db
        self._set_gain(f"tx_hardwaregain_chan{self._channel}", gain_db)

    @property
    def _queue_buffers(self) -> int:
        """How many buffers can wait between a write and the antenna."""
        return _TRANSMIT_BUFFERS + (self._buffer.host_blocks if self._buffer else 0)

    @property
    def queue_samples(self) -> int:
        return self._queue_buffers * self._block

    def write(self, samples: Complex) -> None:
        pending = np.concatenate([self._rest, samples], dtype=np.complex64)
        whole = len(pending) - len(pending) % self._block
        self._rest = pending[whole:]
        rails = np.rint(np.clip(pending[:whole].view(np.float32), -1, 1) * (_FULL_SCALE - 1))
        for block in (rails.astype("<i2") << _UNUSED_BITS).reshape(-1, 2 * self._block):
            with self._driver("stopped taking samples", "check the cable"):
                self._buffer = self._buffer or open_buffer(
                    self._cores[_TX], [self._channel], self._block, _TRANSMIT_BUFFERS
                )
                self._due_s = max(self._due_s, time.monotonic()) + self._block / self._rate
                self._buffer.write(bytearray(block.data))
            self._pushed += 1
            if (self._pushed - self._queue_buffers) % _BUFFERS_PER_STATUS == 0:
                self._count_underflow()

    def _count_underflow(self) -> None:
        # The DAC runs before the first buffer arrives, so the first underflows mean nothing.
        self.slips += self._take_status(_TX, _UNDERFLOW) and self._pushed > self._queue_buffers

    def retune(self, frequency: float) -> float | None:
        with self._driver("stopped answering", "check the cable") as sdr:
            with suppress(OSError):  # the frequency may be just outside the LO's range
                sdr.tx_lo = round(frequency)
            return float(sdr.tx_lo)

    def flush(self) -> None:
        self.write(np.zeros(-len(self._rest) % self._block, np.complex64))
        self._count_underflow()
        self._pushed = 0

    def drain(self) -> None:
        """Push the queue out with zeros.

        libiio 1.x cannot set the depth of the queue in a radio that runs libiio 0.x, and an
        earlier program may have made it deep. So there, the host's clock is checked too.
        """
        self.flush()
        slips, due_s = self.slips, self._due_s
        self.write(np.zeros((self._queue_buffers + 1) * self._block, np.complex64))
        if self._buffer is not None and self._buffer.host_blocks:
            time.sleep(max(due_s + self._block / self._rate - time.monotonic(), 0))
        self.slips, self._pushed = slips, 0

    def close(self) -> None:
        silent, self._owns_transmitter = not self._owns_transmitter, False
        if not silent:
            with suppress(RadioError):
                self._set_gain(f"tx_hardwaregain_chan{self._channel}", _LOWEST_TX_GAIN_DB)
                silent = True
        super().close()
        if not silent:  # the connection has broken, but the radio may still answer a new one
            try:
                with closing(_Pluto(self._uri, RadioSettings(radio=self._name))) as pluto:
                    pluto.silence()
            except RadioError:
                log.warning("%s: cannot be reached. If it has power, it is still on", self._name)
