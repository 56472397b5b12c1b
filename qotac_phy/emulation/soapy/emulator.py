"""The common part of all emulated SoapySDR radios. `plugin.cpp` forwards each call to it.

As with real radios, reads and writes may be partial, the first read times out, and settings are
rounded or limited without an error. Closing a stream drops what is still queued.
"""

import subprocess
import sys
from pathlib import Path
from typing import IO, ClassVar

import numpy as np

from ...channel.faults import quantise
from ...dsp import Complex
from ...errors import RadioError
from ...radio.advice import install_compiler
from ..medium import Medium
from ..radio import Chain, Crystal, Radio
from ..server import LoopbackServer

TIMEOUT, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = -1, -4, -5, -6, -7
END_BURST, HAS_TIME = 2, 4
_READ_SAMPLES, _LONGEST_STEP, _RECEIVE_QUEUE = 6000, 2**14, 2**18


class RefusalError(Exception):
    """The real module would throw an exception here."""


def build_plugin(folder: Path) -> None:
    """Compile the plug-in into a folder. SoapySDR finds it through SOAPY_SDR_PLUGIN_PATH."""
    source = Path(__file__).with_name("plugin.cpp")
    # A conda environment has SoapySDR's headers and library under its own prefix.
    paths = [f"-I{sys.prefix}/include", f"-L{sys.prefix}/lib", f"-Wl,-rpath,{sys.prefix}/lib"]
    command = ["g++", "-std=c++17", "-shared", "-fPIC", *paths, str(source), "-lSoapySDR"]
    try:
        subprocess.run(
            [*command, "-o", str(folder / "qotac_emulated.so")], check=True, capture_output=True
        )
    except (OSError, subprocess.CalledProcessError):
        raise RadioError(
            f"the plug-in for emulated SoapySDR radios cannot be compiled. {install_compiler()}"
        ) from None


class EmulatedSoapy(LoopbackServer):
    """An emulated radio. Each `on_...` method answers one call of the plug-in.

    The methods' arguments are text, and `side` is "rx" or "tx". `reference` is the crystal on the
    radio's reference input, or None if that cable is missing.
    """

    keys: ClassVar[tuple[str, str]]
    antennas: ClassVar[dict[str, tuple[str, ...]]]
    #: Each as (lowest, highest), by side.
    gains: ClassVar[dict[str, tuple[float, float]]]
    bandwidths: ClassVar[dict[str, tuple[tuple[float, float], ...]]]
    frequencies: ClassVar[tuple[float, float]]
    #: The ranges of the sample rate. If there are none, the emulator takes any rate.
    rates: ClassVar[tuple[tuple[float, float], ...]] = ()
    clock_sources: ClassVar[tuple[str, ...]] = ()
    time_sources: ClassVar[tuple[str, ...]] = ()
    mtu: ClassVar[int]
    bits: ClassVar[int] = 12
    most_channels: ClassVar[int] = 2

    def __init__(
        self, medium: Medium, radio: Radio, reference: Crystal | None, channels: int
    ) -> None:
        self._medium, self.radio, self.reference = medium, radio, reference
        self._own_crystal, self._channels = radio.crystal, min(channels, self.most_channels)
        radio.top_gain_db, radio.tx.powered = self.gains["tx"][1], False
        self._ports = {side: names[-1] for side, names in self.antennas.items()}
        self._clock_source = self._time_source = "internal"
        # Hardware time less its clock's time.
        self._epoch_s = 0.0
        self._events: list[int] = []
        self._burst_end: float | None = None
        self._held: tuple[Complex, float] | None = None
        self._warm = self._receiving = False
        #: The samples that its transmit stream can hold.
        self.queue = 0
        #: The module delivers received samples only when it has this many, or 0 for at once.
        self.receive_buffer = 0
        #: The sample that it keeps transmitting after its last burst.
        self.last_sample = 0j
        super().__init__()

    @property
    def address(self) -> str:
        return f"soapy:driver=qotac_emulated,port={self.port}"

    def serve(self, stream: IO[bytes]) -> None:
        side = None
        try:
            while (line := stream.readline(1024)) and self._medium.plugged(self.radio):
                command, *words = line.decode().split()
                side = words[0] if command == "setup" else side
                stream.write(self._answer(command, words, stream))
                stream.flush()
        finally:
            if side is not None:
                self.on_deactivate(side)

    def _answer(self, command: str, words: list[str], stream: IO[bytes]) -> bytes:
        if command == "read":
            return self._read(*map(int, words))
        if command == "write":
            count, flags, time_ns = map(int, words)
            offered = np.frombuffer(stream.read(8 * count), np.complex64)
            samples = quantise(offered[: self.mtu], 1.0, self.bits)
            flags &= ~(END_BURST * (len(samples) < count))
            return b"%d\n" % self.write(samples, flags, time_ns)
        try:
            reply = getattr(self, f"on_{command}")(*words)
        except RefusalError as error:
            reply = f"!{error}"
        return f"{' '.join(map(str, reply)) if isinstance(reply, tuple) else reply}\n".encode()

    def _chain(self, side: str) -> Chain:
        return self.radio.rx if side == "rx" else self.radio.tx

    @property
    def _local(self) -> float:
        return self.radio.crystal.local(self._medium.now)

    def on_open(self) -> None:
        """Restart the hardware time, as each of these modules does."""
        self._epoch_s = -self._local

    def on_list(self, name: str, side: str = "") -> tuple[object, ...]:
        listed = getattr(self, name)
        return tuple(np.ravel(listed[side] if side else listed))

    def on_channels(self, side: str) -> int:
        return self._channels

    def on_get(self, name: str, side: str) -> float:
        return getattr(self._chain(side), name)

    def on_rate(self, side: str, rate: str) -> None:
        self._chain(side).rate = float(rate)

    def on_frequency(self, side: str, hz: str) -> None:
        self._chain(side).frequency = float(np.clip(float(hz), *self.frequencies))

    def on_gain(self, side: str, db: str) -> None:
        self._chain(side).gain_db = float(np.clip(round(float(db)), *self.gains[side]))

    def on_bandwidth(self, side: str, hz: str) -> None:
        offered = (float(np.clip(float(hz), *span)) for span in self.bandwidths[side])
        self._chain(side).bandwidth = min(offered, key=lambda width: abs(width - float(hz)))

    def on_antenna(self, side: str, name: str = "") -> str:
        self._ports[side] = name if name in self.antennas[side] else self._ports[side]
        return self._ports[side]

    def on_clock_source(self, name: str = "") -> str:
        """Set or read the clock source. Reading does not show whether a reference is there."""
        if name in self.clock_sources:
            self._clock_source = name
            locked = name != "internal" and self.reference
            self.radio.crystal = locked or self._own_crystal
        return self._clock_source if self.clock_sources else ""

    def on_time_source(self, name: str = "") -> str:
        self._time_source = name if name in self.time_sources else self._time_source
        return self._time_source if self.time_sources else ""

    def on_sensors(self) -> tuple[str, ...]:
        return ()

    def on_has_time(self, what: str = "") -> int:
        return int(not what)

    def time_ns(self, local: float) -> int:
        return round((local + self._epoch_s) * 1e9)

    def on_time(self, what: str = "") -> int:
        return self.time_ns(self._local)

    def on_set_time(self, time_ns: str, what: str = "") -> None:
        if not what:
            self._epoch_s = int(time_ns) / 1e9 - self._local

    def on_setup(self, side: str, channels: str, *args: str) -> None:
        if side == "tx":
            self.queue = self.queue_for(dict(arg.split("=") for arg in args))
            self.radio.tx.powered = True

    def queue_for(self, args: dict[str, str]) -> int:
        """Return the size of the transmit queue for these stream arguments, in samples."""
        raise NotImplementedError

    def on_activate(self, side: str, flags: str) -> int:
        if side == "rx":
            self._receiving = True
            self._medium.start_receiving(self.radio)
        return 0

    def on_deactivate(self, side: str) -> int:
        if side == "tx":
            self._medium.end_stream(self.radio, self.queue)
            self.radio.tx.powered, self.radio.dry_s, self._events = False, 0, []
        elif self._receiving:
            self._receiving, self._held = False, None
            self._medium.stop_receiving(self.radio)
        return 0

    def underflowed(self, dry_s: float) -> bool:
        """Return True if the module reports an underflow of this duration."""
        return dry_s > 0

    def on_status(self) -> int:
        if self.underflowed(self.radio.dry_s):
            self._events.append(UNDERFLOW)
        self.radio.dry_s = 0
        return self._events.pop(0) if self._events else TIMEOUT

    def stamp(self, antennas: int, start: float) -> tuple[int, int]:
        """Return the flags and the timestamp of a read."""
        return HAS_TIME, self.time_ns(start)

    def reports_overflow(self, antennas: int) -> bool:
        return True

    def _fill(self, antennas: int, size: int) -> tuple[Complex, float]:
        """Receive one buffer, in steps that are shorter than any transmitter's queue."""
        step, queue = min(size, _LONGEST_STEP), _RECEIVE_QUEUE + size
        parts = [self._medium.receive(self.radio, antennas, step, queue)]
        while len(parts) * step < size:
            parts.append(self._medium.receive(self.radio, antennas, step, queue))
        return np.concatenate([samples for samples, _ in parts], axis=1), parts[0][1]

    def _read(self, antennas: int, count: int) -> bytes:
        if not self._warm:
            self._warm = True
            return b"%d 0 0\n" % TIMEOUT
        if self._held is None:
            self._held = self._fill(antennas, self.receive_buffer or min(count, _READ_SAMPLES))
        overflowed, self.radio.overflowed = self.radio.overflowed, False
        if overflowed and self.reports_overflow(antennas):
            return b"%d 0 0\n" % OVERFLOW
        held, start = self._held
        samples, rest = held[:, :count], held[:, count:]
        self._held = (rest, start + count / self.radio.rx.rate) if rest.size else None
        data = quantise(samples, 1.0, self.bits).tobytes()
        return b"%d %d %d\n%s" % (samples.shape[1], *self.stamp(antennas, start), data)

    def late(self) -> int | None:
        """Return the error code for a late burst, or None if the module drops it silently."""
        return None

    def write(self, samples: Complex, flags: int, time_ns: int) -> int:
        radio, now, rate = self.radio, self._local, self.radio.tx.rate
        if flags & HAS_TIME:
            ahead = (time_ns - self.time_ns(now)) / 1e9
            if ahead < 0 and (refusal := self.late()) is not None:
                return refusal
            self._burst_end = round((now + ahead) * rate) / rate
        if self._burst_end is None:
            self._medium.stream(radio, samples, self.queue)
        elif self._burst_end >= now:
            self._medium.burst(radio, samples, self._burst_end)
            self._burst_end += len(samples) / rate
        self.last_sample = complex(samples[-1])
        if flags & END_BURST:
            self._burst_end = None
        return len(samples)
