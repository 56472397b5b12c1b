"""An emulated SoapySDR radio: the behaviour behind `soapy_plugin.cpp`.

Its first read times out, reads and writes are partial, settings are rounded or limited without
a word, its time starts anywhere, and a late burst shows only in the stream's status.
"""

import subprocess
from pathlib import Path
from typing import IO

import numpy as np

from qotac_phy.channel.faults import quantise
from qotac_phy.dsp import Array
from qotac_phy.errors import RadioError

from .air import Air, Crystal, Radio
from .server import LoopbackServer

_TIMEOUT, _OVERFLOW, _TIME_ERROR, _UNDERFLOW = -1, -4, -6, -7
_END_BURST, _HAS_TIME = 2, 4
_READ_SAMPLES, _WRITE_SAMPLES, _QUEUE_SAMPLES = 6000, 1500, 2**16
_MASTER_CLOCK_HZ = 32e6


def build_plugin(folder: Path) -> None:
    """Compile the module into a folder, for SOAPY_SDR_PLUGIN_PATH to name."""
    source = Path(__file__).with_name("soapy_plugin.cpp")
    command = ["g++", "-std=c++17", "-shared", "-fPIC", str(source), "-lSoapySDR"]
    try:
        subprocess.run(
            [*command, "-o", str(folder / "qotac_emulated.so")], check=True, capture_output=True
        )
    except (OSError, subprocess.CalledProcessError):
        raise RadioError(
            "the emulator's plug-in does not build. "
            "Run: apt-get install --no-install-recommends g++ libsoapysdr-dev python3-soapysdr"
        ) from None


class EmulatedSoapy(LoopbackServer):
    """With the clock source "external", it runs on `reference` in place of its own crystal."""

    def __init__(
        self, air: Air, radio: Radio, reference: Crystal, epoch_s: float, channels: int = 1
    ) -> None:
        self._air, self.radio = air, radio
        self._crystals = {"internal": radio.crystal, "external": reference}
        self._settings = {
            "channels": str(channels),
            "antenna": "TX/RX",
            "clock": "internal",
            "pulse": "internal",
        }
        # Hardware time less its clock's time, and the value that a coming pulse will give that.
        self._epoch_s = epoch_s
        self._latch: tuple[float, float] | None = None
        self._events: list[int] = []
        self._burst_end: float | None = None
        self._held: tuple[Array, int] | None = None
        self._warm = False
        #: What it holds on the air after its last burst.
        self.last_sample = 0j
        super().__init__()

    @property
    def address(self) -> str:
        return f"soapy:driver=qotac_emulated,port={self.port}"

    def serve(self, stream: IO[bytes]) -> None:
        receives = None
        try:
            while (line := stream.readline(1024)) and self._air.plugged(self.radio):
                command, *words = line.decode().split()
                if command == "activate":
                    receives = words[0] == "1"
                    if receives:
                        self._air.start_receiving(self.radio)
                stream.write(self._answer(command, words, stream))
                stream.flush()
        finally:
            if receives:
                self._air.stop_receiving()
            elif receives is not None:
                self._air.end_stream(self.radio)

    def _answer(self, command: str, words: list[str], stream: IO[bytes]) -> bytes:
        reply: object = 0
        match command:
            case "get":
                reply = self._settings.get(words[0]) or getattr(self.radio, words[0])
            case "set":
                self._set(*words)
            case "time":
                reply = self._time_ns(self.radio.crystal.local(self._air.now))
            case "latch" if words[1:] == ["pps"] and self._settings["pulse"] == "external":
                self._time_ns(self.radio.crystal.local(self._air.now))
                # Its counter takes the value at the first tick after the pulse.
                pulse = self.radio.crystal.local(self._air.next_pulse())
                tick = np.ceil(pulse * self.radio.rate) / self.radio.rate
                self._latch = tick, int(words[0]) / 1e9 - tick
            case "read":
                return self._read(*map(int, words))
            case "write":
                count, flags, time_ns = map(int, words)
                reply = self._write(
                    np.frombuffer(stream.read(8 * count), np.complex64), flags, time_ns
                )
            case "status":
                self._events += [_UNDERFLOW] * self.radio.slipped
                self.radio.slipped = False
                reply = self._events.pop(0) if self._events else _TIMEOUT
        return f"{reply}\n".encode()

    def _set(self, name: str, value: str) -> None:
        match name:
            case "rate":
                self.radio.rate = _MASTER_CLOCK_HZ / max(round(_MASTER_CLOCK_HZ / float(value)), 1)
            case "frequency":
                self.radio.frequency = min(max(float(value), 70e6), 6e9)
            case "gain_db":
                self.radio.gain_db = min(max(round(float(value)), 0), 76)
            case _:
                self._settings[name] = value
                self.radio.crystal = self._crystals[self._settings["clock"]]

    def _time_ns(self, local: float) -> int:
        if self._latch is not None and local >= self._latch[0]:
            self._epoch_s, self._latch = self._latch[1], None
        return round((local + self._epoch_s) * 1e9)

    def _read(self, antennas: int, count: int) -> bytes:
        if not self._warm:
            self._warm = True
            return b"%d 0 0\n" % _TIMEOUT
        if self._held is None:
            samples, start = self._air.receive(self.radio, antennas, min(count, _READ_SAMPLES))
            self._held = quantise(samples, 1.0, 12), self._time_ns(start)
        if self.radio.slipped:
            self.radio.slipped = False
            return b"%d 0 0\n" % _OVERFLOW
        (samples, time_ns), self._held = self._held, None
        return b"%d %d %d\n%s" % (samples.shape[1], _HAS_TIME, time_ns, samples.tobytes())

    def _write(self, offered: Array, flags: int, time_ns: int) -> int:
        radio, samples = self.radio, quantise(offered[:_WRITE_SAMPLES], 1.0, 12)
        now = radio.crystal.local(self._air.now)
        if flags & _HAS_TIME:
            ahead = (time_ns - self._time_ns(now)) / 1e9
            self._burst_end = round((now + ahead) * radio.rate) / radio.rate
            self._events += [_TIME_ERROR] * (ahead < 0)
        if self._burst_end is None:
            self._air.stream(radio, samples, _QUEUE_SAMPLES)
        elif self._burst_end >= now:
            self._air.burst(radio, samples, self._burst_end)
            self._burst_end += len(samples) / radio.rate
        self.last_sample = complex(samples[-1])
        if flags & _END_BURST and len(samples) == len(offered):
            self._burst_end = None
            self._air.end_stream(radio)
        return len(samples)
