"""Measure the highest duty cycle that this host can sustain."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..channel.model import Channel
from ..frame.codec import codec_of
from ..host import cores
from ..metrics.synthetic import draw_readings
from ..profile import Profile
from ..radio.base import block_samples
from ..receiver.stream import Receiver
from ..runs.simulated_chain import Devices
from ..schemes import layout_of
from ..transmitter.device import Transmitter
from .config import MAX_DUTY
from .messages import Order
from .node import make_burst

# The fraction of a core that signal processing may use. The value is empirical. The rest is left
# for the drivers, and for catching up after the host was busy.
_USABLE = 0.6
_MEASURE_S = 0.1


@dataclass(frozen=True)
class HostSpeed:
    """A burst's duration, the times to make and to decode it, and the duty cycle they allow."""

    lasts_s: float
    make_s: float
    decode_s: float
    duty: float


def _seconds(work: Callable[[], object]) -> float:
    """Return the mean time of a call. The first call is left out, because it fills caches."""
    work()
    start, count = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < _MEASURE_S or not count:
        work()
        count += 1
    return elapsed / count


def measure_host_speed(profile: Profile, antennas: int, transmitters: int) -> HostSpeed:
    """Time the making and the decoding of simulated bursts.

    `transmitters` is the number of devices that run on this host.
    """
    layout, everyone = layout_of(profile), np.arange(profile.devices)
    last, receiver = Transmitter(profile, profile.devices - 1), Receiver(profile)
    order = Order(number=0, count=profile.rows_per_burst, at=0.5, stretch=1.00001, shift=0.01)
    devices = Devices(profile, Channel(antennas=antennas), seed=0)
    count = -(-block_samples(profile) // layout.period_samples)
    samples = np.tile(devices.send(draw_readings(profile, 0, 0), 0).samples, count)

    def decode() -> None:
        for _ in receiver.feed(samples):
            readings = draw_readings(profile, 0, 0)[:, : len(profile.streams)]
            codec_of(profile).centred_sums(readings, everyone)

    lasts_s = layout.burst_samples / profile.sample_rate
    make_s, decode_s = _seconds(lambda: make_burst(last, None, 0, order)), _seconds(decode) / count
    busiest_s = max(make_s, decode_s, (transmitters * make_s + decode_s) / cores())
    return HostSpeed(lasts_s, make_s, decode_s, min(_USABLE * lasts_s / busiest_s, MAX_DUTY))
