"""One emulated radio as the medium sees it: its crystal, its settings and what befalls it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..dsp import Complex, from_db


@dataclass(frozen=True)
class Crystal:
    """A clock whose time runs ahead of the medium's by `error`. Times are numbers or arrays."""

    ppm: float = 0.0
    drift_ppm_per_s: float = 0.0

    def error(self, time: Any) -> Any:
        return time * (1e-6 * self.ppm + 0.5e-6 * self.drift_ppm_per_s * time)

    def local(self, time: Any) -> Any:
        return time + self.error(time)

    def true(self, local: Any) -> Any:
        return local - self.error(local - self.error(local))


@dataclass(frozen=True)
class Analogue:
    """The defaults are the figures of the AD9361's and the B210's data sheets."""

    #: The carrier lo_leakage under full scale, at no attenuation and at 40 dB or more.
    lo_leakage_dbfs: tuple[float, float] = (-50, -32)
    phase_noise_deg: float = 0.37
    image_db: float = -35
    #: Of the sample rate: the filters are flat to 0.03 inside this edge.
    filter_edge: float = 0.48


PERFECT = Analogue((-300, -300), 0, -300, 0.5)


@dataclass
class Chain:
    """The settings of a radio's receiver or its transmitter."""

    gain_db: float = 0.0
    #: The gain at which a path has its stated strength.
    nominal_gain_db: float = 0.0
    rate: float = 1e6
    frequency: float = 2.45e9
    bandwidth: float = math.inf
    #: Whether its oscillator runs.
    powered: bool = True

    @property
    def amplitude(self) -> float:
        return self.powered * math.sqrt(from_db(self.gain_db - self.nominal_gain_db))


@dataclass(frozen=True)
class Segment:
    #: Its first sample's time on the sender's clock.
    start: float
    samples: Complex


@dataclass(eq=False)
class Radio:
    crystal: Crystal = field(default_factory=Crystal)
    analogue: Analogue = field(default_factory=Analogue)
    rx: Chain = field(default_factory=Chain)
    tx: Chain = field(default_factory=Chain)
    #: The transmit gain at which nothing is attenuated.
    top_gain_db: float = 0.0
    #: Its transmitter's gain to each receive antenna.
    paths: Complex = field(default_factory=lambda: np.ones(2, complex))
    #: From a stream's first write to its first sample.
    start_delay_s: float = 0.005
    #: From a sample's time to the antenna.
    latency_s: float = 0.0
    #: Spans of the medium's time in which it is unplugged, and in which its antenna is off.
    unplugged: tuple[float, float] = (0, 0)
    muted: tuple[float, float] = (0, 0)
    #: Times at which its receive queue is to overflow, or its transmit queue to run dry.
    slip_times: list[float] = field(default_factory=list)
    #: Set by the medium, and cleared by the emulator that reports them.
    overflowed: bool = False
    dry_s: float = 0.0
    #: The end of its unbroken stream on its own clock, while it has one.
    stream_end: float | None = None
    #: What it has still to put on the medium.
    segments: list[Segment] = field(default_factory=list)

    @property
    def lo_leakage(self) -> float:
        """The amplitude of its carrier. The more it attenuates, the more that stands out."""
        level_db = np.interp(
            self.top_gain_db - self.tx.gain_db, (0, 40), self.analogue.lo_leakage_dbfs
        )
        return self.tx.amplitude * math.sqrt(from_db(level_db))

    def edge(self, chain: Chain) -> float:
        """Where a chain's filters cut off, in Hz."""
        return min(self.analogue.filter_edge * chain.rate, chain.bandwidth / 2)
