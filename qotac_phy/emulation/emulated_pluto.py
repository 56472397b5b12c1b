"""An emulated PlutoSDR: a server for the text protocol of `iiod` 0.x, which the firmware runs.

Clients with libiio 0.x and 1.x can both connect to it. Like the real radio, it

- boots with AGC and with its transmitter on, and ignores a receive gain under AGC;
- refuses settings that are out of range, rounds its frequency, and has 12-bit converters;
- keeps all settings after a client has left, including the number of kernel buffers;
- drops the queue when a buffer is closed, and reports lost samples only in a status register.
"""

import errno
import threading
from collections import Counter
from typing import IO

import numpy as np

from ..dsp import Complex, Real, power
from .medium import Medium
from .radio import Radio
from .server import LoopbackServer

_PHY, _TX, _RX = "iio:device0", "iio:device1", "iio:device2"
_STATUS_REGISTER = 0x80000088
_KERNEL_BUFFERS = 4
# `iiod` waits 50 ms for a busy device. The emulator's threads may be slower to close a buffer.
_BUSY_WAIT_S = 0.2
# The errors for a client that has not opened the device's buffer.
_NEED_A_BUFFER = {"CLOSE": errno.ENXIO, "READBUF": errno.EBADF, "WRITEBUF": errno.EBADF}
_LOWEST_RATE_WITHOUT_FIR = 25_000_000 // 12
_PATH_RATES = "BBPLL:768000000 DAC:96000000 T2:32000000 T1:16000000 TF:8000000 TXSAMP:2000000"
_DTD = (
    "<!DOCTYPE context [<!ELEMENT context (device|context-attribute)*>"
    "<!ELEMENT context-attribute EMPTY>"
    "<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>"
    "<!ELEMENT device (channel|attribute|debug-attribute)*>"
    "<!ELEMENT channel (scan-element?,attribute*)><!ELEMENT attribute EMPTY>"
    "<!ELEMENT scan-element EMPTY><!ELEMENT debug-attribute EMPTY>"
    "<!ATTLIST context name CDATA #REQUIRED>"
    "<!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED>"
    "<!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED>"
    "<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>"
    "<!ATTLIST attribute name CDATA #REQUIRED><!ATTLIST debug-attribute name CDATA #REQUIRED>]>"
)

Key = tuple[str, ...]


def _attributes(channels: int) -> dict[Key, str]:
    """Return each attribute's value after booting. The keys are the words of a READ command."""
    values: dict[Key, str] = {
        (_PHY, "filter_fir_config"): "",
        (_PHY, "tx_path_rates"): _PATH_RATES,
        (_PHY, "INPUT", "out", "voltage_filter_fir_en"): "0",
        (_PHY, "OUTPUT", "altvoltage0", "frequency"): "2400000000",
        (_PHY, "OUTPUT", "altvoltage1", "frequency"): "2450000000",
        (_PHY, "OUTPUT", "altvoltage0", "frequency_available"): "[325000000 1 3800000000]",
        (_PHY, "OUTPUT", "altvoltage1", "frequency_available"): "[325000000 1 3800000000]",
        (_PHY, "OUTPUT", "altvoltage0", "powerdown"): "0",
        (_PHY, "OUTPUT", "altvoltage1", "powerdown"): "0",
        (_PHY, "ensm_mode"): "fdd",
        (_PHY, "DEBUG", "loopback"): "0",
        # These two are stored as the decimation factor of the FPGA's filter.
        (_RX, "INPUT", "voltage0", "sampling_frequency"): "1",
        (_TX, "OUTPUT", "voltage0", "sampling_frequency"): "1",
        (_TX, "DEBUG", "direct_reg_access"): "0",
        (_RX, "DEBUG", "direct_reg_access"): "0",
    }
    for channel in (f"voltage{n}" for n in range(channels)):
        values[_PHY, "INPUT", channel, "gain_control_mode"] = "slow_attack"
        for side, gain, port in (
            ("INPUT", "71.000000 dB", "A_BALANCED"),
            ("OUTPUT", "-10.000000 dB", "A"),
        ):
            values[_PHY, side, channel, "hardwaregain"] = gain
            values[_PHY, side, channel, "rf_port_select"] = port
            values[_PHY, side, channel, "rf_bandwidth"] = "18000000"
            values[_PHY, side, channel, "sampling_frequency"] = "30720000"
    return values | {(_TX, "OUTPUT", f"altvoltage{n}", "raw"): "1" for n in range(4 * channels)}


def _xml(keys: list[Key], channels: int, identity: dict[str, str]) -> str:
    """Return the description of the context, which a client asks for first."""

    def device(identity: str, name: str, side: str = "", coding: str = "") -> str:
        own = [key[1:] for key in keys if key[0] == identity]
        scanned = {
            (side.upper(), f"voltage{n}"): f'<scan-element index="{n}" format="{coding}&gt;&gt;0"/>'
            for n in range(2 * channels if side else 0)
        }
        parts = []
        for where in dict.fromkeys([*scanned, *(key[:2] for key in own if len(key) == 3)]):
            inside = scanned.get(where, "")
            inside += "".join(f'<attribute name="{key[2]}"/>' for key in own if key[:2] == where)
            parts.append(f'<channel id="{where[1]}" type="{where[0].lower()}">{inside}</channel>')
        parts += [
            f'<{"debug-" * (len(key) == 2)}attribute name="{key[-1]}"/>'
            for key in own
            if len(key) < 3
        ]
        return f'<device id="{identity}" name="{name}">{"".join(parts)}</device>'

    return (
        f'<?xml version="1.0" encoding="utf-8"?>{_DTD}<context name="network">'
        + "".join(f'<context-attribute name="{k}" value="{x}"/>' for k, x in identity.items())
        + device(_PHY, "ad9361-phy")
        + device(_TX, "cf-ad9361-dds-core-lpc", "output", "le:S16/16")
        + device(_RX, "cf-ad9361-lpc", "input", "le:S12/16")
        + "</context>"
    )


class EmulatedPluto(LoopbackServer):
    def __init__(self, medium: Medium, radio: Radio, channels: int = 1) -> None:
        self._medium, self.radio, self._channels = medium, radio, channels
        self.attributes = _attributes(channels)
        #: The context's attributes, which name the board and the chip.
        self.identity = {
            "hw_model": "Analog Devices PlutoSDR Rev.C (Z7010-AD9363A)",
            "ad9361-phy,model": "ad9363a",
        }
        #: The devices whose buffers are open, with their channel masks.
        self.open_buffers: dict[str, int] = {}
        #: The number of kernel buffers of each device.
        self.kernel_buffers = dict.fromkeys((_RX, _TX), _KERNEL_BUFFERS)
        self._clients, self._cyclic = Counter[str](), set[str]()
        self._closed = threading.Condition()
        self._queue = 0
        #: The transmit gain at each time that the transmitter was tuned.
        self.gains_while_tuned: list[float] = []
        #: Each sample rate that was set while a stream was open. One clock drives both directions.
        self.rates_while_streaming: list[float] = []
        self.apply()
        super().__init__()

    def apply(self) -> None:
        """Copy the attributes to the radio's physical model."""
        values = self.attributes
        running = values[_PHY, "ensm_mode"] == "fdd" and values[_PHY, "DEBUG", "loopback"] == "0"
        for chain, side, oscillator, core, channels in (
            (self.radio.rx, "INPUT", "altvoltage0", _RX, [0]),
            (self.radio.tx, "OUTPUT", "altvoltage1", _TX, range(self._channels)),
        ):
            # The model has one chain for each direction, so it takes the strongest channel.
            gains = (values[_PHY, side, f"voltage{n}", "hardwaregain"] for n in channels)
            chain.gain_db = max(float(gain.split()[0]) for gain in gains)
            chain.bandwidth = float(values[_PHY, side, "voltage0", "rf_bandwidth"])
            chain.rate = float(self._read((core, side, "voltage0", "sampling_frequency")))
            chain.frequency = float(values[_PHY, "OUTPUT", oscillator, "frequency"])
            chain.powered = running and values[_PHY, "OUTPUT", oscillator, "powerdown"] == "0"

    @property
    def _converter_rate(self) -> int:
        return int(float(self.attributes[_PHY, "INPUT", "voltage0", "sampling_frequency"]))

    @property
    def address(self) -> str:
        return f"pluto:ip:127.0.0.1:{self.port}"

    def serve(self, stream: IO[bytes]) -> None:
        opened: set[str] = set()
        try:
            while (line := stream.readline(1024)) and self._medium.plugged(self.radio):
                command, *words = line.decode().split() or [""]
                if command in _NEED_A_BUFFER and words[0] not in opened:
                    stream.write(b"%d\n" % -_NEED_A_BUFFER[command])
                    stream.flush()
                elif command:
                    stream.write(answer := self._answer(command, words, stream))
                    stream.flush()
                if command == "OPEN" and answer == b"0\n":
                    opened.add(words[0])
                elif command == "CLOSE":
                    opened.discard(words[0])
        finally:
            for device in opened:
                self._close(device)

    def _answer(self, command: str, words: list[str], stream: IO[bytes]) -> bytes:
        status = 0
        match command:
            case "VERSION":
                return b"0.24.emulate\n"
            case "PRINT":
                xml = _xml(list(self.attributes), self._channels, self.identity).encode()
                return b"%d\n%s\n" % (len(xml), xml)
            case "READ":
                value = self._read(tuple(words)).encode() + b"\0"
                return b"%d\n%s\n" % (len(value), value)
            case "WRITE":
                text = stream.read(int(words[-1])).rstrip(b"\0").decode()
                status = int(words[-1]) if self._write(tuple(words[:-1]), text) else -errno.EINVAL
            case "OPEN":
                status = self._open(words[0], int(words[2], 16), cyclic="CYCLIC" in words)
            case "CLOSE":
                self._close(words[0])
            case "READBUF":
                data = self._receive(int(words[1]))
                return b"%d\n%08x\n%s" % (len(data), self.open_buffers[_RX], data)
            case "WRITEBUF":
                stream.write(b"0\n")
                stream.flush()
                if len(data := stream.read(int(words[1]))) < int(words[1]):
                    raise ConnectionError("the client has left")
                status = self._transmit(data)
            case "GETTRIG":
                status = -errno.ENOENT
            case "SET":
                self.kernel_buffers[words[0]] = int(words[2])
            case "TIMEOUT" | "EXIT":
                pass
            case _:
                status = -errno.EINVAL
        return b"%d\n" % status

    def _read(self, key: Key) -> str:
        if key[-1] == "direct_reg_access":
            selected = int(self.attributes[key], 0) == _STATUS_REGISTER
            bits = 4 * self.radio.overflowed if key[0] == _RX else int(self.radio.dry_s > 0)
            return hex(bits * selected)
        if key[-1] == "sampling_frequency" and key[0] != _PHY:
            return str(self._converter_rate // int(self.attributes[key]))
        return self.attributes[key]

    def _write(self, key: Key, text: str) -> bool:
        values, output = self.attributes, "OUTPUT" in key
        match key[-1]:
            case "direct_reg_access":
                text, *written = text.split()
                if written and key[0] == _RX:
                    self.radio.overflowed = False
                elif written:
                    self.radio.dry_s = 0
            case "frequency":
                if not 325e6 <= float(text) <= 3.8e9:
                    return False
                text = str(int(float(text)) // 4 * 4 - 2)
                self.gains_while_tuned += [self.radio.tx.gain_db] * ("altvoltage1" in key)
            case "sampling_frequency" if key[0] != _PHY:
                text = str(round(self._converter_rate / float(text)))
                if text not in ("1", "8"):
                    return False
            case "sampling_frequency":
                filtered = values[_PHY, "INPUT", "out", "voltage_filter_fir_en"] == "1"
                if not (521e3 if filtered else _LOWEST_RATE_WITHOUT_FIR) <= float(text) <= 61.44e6:
                    return False
                if self.open_buffers.keys() - self._cyclic:
                    self.rates_while_streaming.append(float(text))
            case "hardwaregain":
                low, high = (-89.75, 0) if output else (-3, 71)
                if not low <= float(text) <= high:
                    return False
                if not output and values[(*key[:-1], "gain_control_mode")] != "manual":
                    return True
                text = f"{float(text):f} dB"
            case "rf_port_select" if text not in ("A", "A_BALANCED"):
                return False
        values[key] = text
        self.apply()
        return True

    def _open(self, device: str, mask: int, cyclic: bool) -> int:
        """Open a buffer. Clients may share one, unless it is cyclic.

        The real radio lets clients share a receive buffer too. That is not emulated.
        """

        def available() -> bool:
            shared = device == _TX and not cyclic and device not in self._cyclic
            return shared or device not in self.open_buffers

        with self._closed:
            if not self._closed.wait_for(available, _BUSY_WAIT_S):
                return -errno.EBUSY
            self.open_buffers[device] = mask
            self._clients[device] += 1
            if cyclic:
                self._cyclic.add(device)
        if device == _RX:
            self._medium.start_receiving(self.radio)
        else:
            self.radio.dry_s = 1  # the DAC runs before the first buffer has arrived
        return 0

    def _close(self, device: str) -> None:
        with self._closed:
            self._clients[device] -= 1
            if self._clients[device]:
                return
            if device == _RX:
                self._medium.stop_receiving(self.radio)
            elif device not in self._cyclic:
                self._medium.end_stream(self.radio, self._queue)
            del self.open_buffers[device]
            self._cyclic.discard(device)
            self._closed.notify_all()

    def _receive(self, size: int) -> bytes:
        antennas = self.open_buffers[_RX].bit_count() // 2
        count = size // (4 * antennas)
        queue = self.kernel_buffers[_RX] * count
        samples = self._medium.receive(self.radio, antennas, count, queue)[0]
        for n, row in enumerate(samples):
            if self.attributes[_PHY, "INPUT", f"voltage{n}", "gain_control_mode"] != "manual":
                row *= _automatic_gain(row)
        rails = np.ascontiguousarray(samples.T, np.complex64).view(np.float32)
        return np.clip(np.rint(rails * 2048), -2048, 2047).astype("<i2").tobytes()

    def _transmit(self, data: bytes) -> int:
        if _TX in self._cyclic:  # repeating a buffer is not emulated
            return len(data)
        rails = np.frombuffer(data, "<i2").reshape(-1, self.open_buffers[_TX].bit_count())[:, :2]
        samples = ((rails >> 4) / np.float32(2048)).astype(np.float32).view(np.complex64)[:, 0]
        self._queue = self.kernel_buffers[_TX] * len(samples)
        self._medium.stream(self.radio, samples, self._queue)
        return len(data)


def _automatic_gain(samples: Complex) -> Real:
    """Return an AGC gain that changes every 1024 samples, and therefore inside bursts."""
    levels = np.add.reduceat(power(samples), np.arange(0, len(samples), 1024)) / 1024
    return (0.2 / np.sqrt(levels + 1e-9)).repeat(1024)[: len(samples)]
