"""An emulated PlutoSDR: a server for the text protocol of `iiod`, as libiio 0.x speaks it.

It boots under AGC and with its transmitter on, ignores a gain until the mode is manual, refuses
settings out of range, rounds its frequency, converts 12 bits, drops its queue when a buffer is
closed, and tells of lost samples only in its status register. Settings outlast a connection.
"""

import errno
from typing import IO

import numpy as np

from ..dsp import Complex, Real, power
from .medium import Medium
from .radio import Radio
from .server import LoopbackServer

_PHY, _TX, _RX = "iio:device0", "iio:device1", "iio:device2"
_STATUS_REGISTER = 0x80000088
_KERNEL_BUFFERS = 4
_LOWEST_RATE_WITHOUT_FIR = 25_000_000 // 12
_PATH_RATES = "BBPLL:768000000 DAC:96000000 T2:32000000 T1:16000000 TF:8000000 TXSAMP:2000000"
_DTD = (
    "<!DOCTYPE context [<!ELEMENT context (device)*>"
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
    """Each attribute's first value, under the words by which READ and WRITE name it."""
    values: dict[Key, str] = {
        (_PHY, "filter_fir_config"): "",
        (_PHY, "tx_path_rates"): _PATH_RATES,
        (_PHY, "INPUT", "out", "voltage_filter_fir_en"): "0",
        (_PHY, "OUTPUT", "altvoltage0", "frequency"): "2400000000",
        (_PHY, "OUTPUT", "altvoltage1", "frequency"): "2450000000",
        (_PHY, "OUTPUT", "altvoltage0", "powerdown"): "0",
        (_PHY, "OUTPUT", "altvoltage1", "powerdown"): "0",
        (_PHY, "ensm_mode"): "fdd",
        (_PHY, "DEBUG", "loopback"): "0",
        # Here, by how much the FPGA's filter divides the converter's rate.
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


def _xml(keys: list[Key], channels: int) -> str:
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
        + device(_PHY, "ad9361-phy")
        + device(_TX, "cf-ad9361-dds-core-lpc", "output", "le:S16/16")
        + device(_RX, "cf-ad9361-lpc", "input", "le:S12/16")
        + "</context>"
    )


class EmulatedPluto(LoopbackServer):
    def __init__(self, medium: Medium, radio: Radio, channels: int = 1) -> None:
        self._medium, self.radio, self._channels = medium, radio, channels
        self.attributes = _attributes(channels)
        #: The devices whose buffers are open, with their channel masks.
        self.open_buffers: dict[str, int] = {}
        self._buffers = dict.fromkeys((_RX, _TX), _KERNEL_BUFFERS)
        self._queue = 0
        #: The transmit gain at each time that the transmitter was tuned.
        self.gains_while_tuned: list[float] = []
        self.apply()
        super().__init__()

    def apply(self) -> None:
        """Let the radio follow its attributes."""
        values = self.attributes
        running = values[_PHY, "ensm_mode"] == "fdd" and values[_PHY, "DEBUG", "loopback"] == "0"
        for chain, side, oscillator, core in (
            (self.radio.rx, "INPUT", "altvoltage0", _RX),
            (self.radio.tx, "OUTPUT", "altvoltage1", _TX),
        ):
            chain.gain_db = float(values[_PHY, side, "voltage0", "hardwaregain"].split()[0])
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
                if command:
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
                xml = _xml(list(self.attributes), self._channels).encode()
                return b"%d\n%s\n" % (len(xml), xml)
            case "READ":
                value = self._read(tuple(words)).encode() + b"\0"
                return b"%d\n%s\n" % (len(value), value)
            case "WRITE":
                text = stream.read(int(words[-1])).rstrip(b"\0").decode()
                status = int(words[-1]) if self._write(tuple(words[:-1]), text) else -errno.EINVAL
            case "OPEN":
                status = self._open(words[0], int(words[2], 16))
            case "CLOSE":
                self._close(words[0])
            case "READBUF":
                data = self._receive(int(words[1]))
                return b"%d\n%08x\n%s" % (len(data), self.open_buffers[_RX], data)
            case "WRITEBUF":
                stream.write(b"0\n")
                stream.flush()
                status = self._transmit(stream.read(int(words[1])))
            case "GETTRIG":
                status = -errno.ENOENT
            case "SET":
                self._buffers[words[0]] = int(words[2])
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

    def _open(self, device: str, mask: int) -> int:
        if device in self.open_buffers:
            return -errno.EBUSY
        self.open_buffers[device] = mask
        if device == _RX:
            self._medium.start_receiving(self.radio)
        else:
            self.radio.dry_s = 1  # the converter runs before the first buffer is there
        return 0

    def _close(self, device: str) -> None:
        if self.open_buffers.pop(device, None) is None:
            return
        if device == _RX:
            self._medium.stop_receiving()
        else:
            self._medium.end_stream(self.radio, self._queue)

    def _receive(self, size: int) -> bytes:
        antennas = self.open_buffers[_RX].bit_count() // 2
        count = size // (4 * antennas)
        samples = self._medium.receive(self.radio, antennas, count, self._buffers[_RX] * count)[0]
        for n, row in enumerate(samples):
            if self.attributes[_PHY, "INPUT", f"voltage{n}", "gain_control_mode"] != "manual":
                row *= _automatic_gain(row)
        rails = np.ascontiguousarray(samples.T, np.complex64).view(np.float32)
        return np.clip(np.rint(rails * 2048), -2048, 2047).astype("<i2").tobytes()

    def _transmit(self, data: bytes) -> int:
        rails = np.frombuffer(data, "<i2").reshape(-1, self.open_buffers[_TX].bit_count())[:, :2]
        samples = ((rails >> 4) / np.float32(2048)).astype(np.float32).view(np.complex64)[:, 0]
        self._queue = self._buffers[_TX] * len(samples)
        self._medium.stream(self.radio, samples, self._queue)
        return len(data)


def _automatic_gain(samples: Complex) -> Real:
    """A gain that steps every 1024 samples, and so inside bursts."""
    levels = np.add.reduceat(power(samples), np.arange(0, len(samples), 1024)) / 1024
    return (0.2 / np.sqrt(levels + 1e-9)).repeat(1024)[: len(samples)]
