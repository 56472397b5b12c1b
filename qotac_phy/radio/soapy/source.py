"""Receive from a SoapySDR radio."""

import time

import numpy as np

from ...dsp import Block
from ...errors import RadioError
from ...profile import Profile
from ..base import UNTIMED, RadioSettings, Source, block_samples
from .endpoint import PATIENCE_S, TIMEOUT_US, SoapyDevice


class SoapySource(SoapyDevice, Source):
    """A receiving radio. It joins the driver's short reads into blocks, up to any gap."""

    def __init__(self, args: str, settings: RadioSettings, profile: Profile) -> None:
        super().__init__(args, settings, profile, receive=True)
        self.antennas = len(self._channels)
        self._block, self._position = block_samples(profile), 0
        self._carried: Block | None = None
        self._stamps = self.antennas <= (self._module.stamped_channels or self.antennas)
        self._last_stamp_ns: int | None = None

    def check_timing(self, shared: bool) -> None:
        if not self._stamps:
            raise RadioError(
                f"{self._name}: stamps no time on {self.antennas} channels; {UNTIMED}, "
                f"or antennas = {self._module.stamped_channels}"
            )
        super().check_timing(shared)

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
        overflowed, deadline = False, time.monotonic() + PATIENCE_S
        while True:
            with self._driver("stopped delivering samples") as device:
                status = device.readStream(self._stream, list(samples), count, timeoutUs=TIMEOUT_US)
            if status.ret > 0:
                break
            overflowed |= status.ret == api.SOAPY_SDR_OVERFLOW
            passing = status.ret in (0, api.SOAPY_SDR_TIMEOUT, api.SOAPY_SDR_OVERFLOW)
            if not passing or time.monotonic() > deadline:
                raise self._failure("stopped delivering samples", status.ret)
        stamped = self._stamps and status.flags & api.SOAPY_SDR_HAS_TIME
        lost = max(self._skipped(status.timeNs) if stamped else 0, overflowed)
        self.overflows += lost > 0
        self.lost_samples += lost
        block = Block(samples[:, : status.ret], self._position + lost)
        self._position = block.end
        return block

    def _skipped(self, time_ns: int) -> int:
        """Return how many samples were lost before this timestamp.

        A timestamp that is earlier than expected means that the hardware time has been set.
        """
        if time_ns == self._last_stamp_ns:  # the flag is set, but no clock is behind it
            self._stamps, self.origin_ns = False, None
            return 0
        self._last_stamp_ns = time_ns
        if self.origin_ns is not None:
            skipped = round((time_ns - self.origin_ns) * self._rate / 1e9) - self._position
            if skipped > 1:
                return skipped
        self.origin_ns = time_ns - round(self._position * 1e9 / self._rate)
        return 0

    def close(self) -> None:
        self._release()
