"""The physical model of one emulated radio: its crystal, its settings and its faults."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..dsp import Complex, from_db


@dataclass(frozen=True)
class Crystal:
    """A clock that is ahead of the true time by `error`. Times may be numbers or arrays."""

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
    """A radio's RF impairments. The defaults are from the AD9361's and B210's data sheets."""

    #: The LO leakage relative to full scale, with no attenuation and with 40 dB or more.
    lo_leakage_dbfs: tuple[float, float] = (-50, -32)
    phase_noise_deg: float = 0.37
    image_db: float = -35
    #: The filters' cut-off as a fraction of the sample rate. They are flat up to 0.03 below it.
    filter_edge: float = 0.48


PERFECT = Analogue((-300, -300), 0, -300, 0.5)


@dataclass
class Chain:
    """The settings of a radio's receive chain or its transmit chain."""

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
    """Samples that a radio transmits without a break."""

    #: Its first sample's time on the sender's clock.
    start: float
    samples: Complex


@dataclass(eq=False)
class Radio:
    """The state of one radio, which its emulator and the medium share."""

    crystal: Crystal = field(default_factory=Crystal)
    analogue: Analogue = field(default_factory=Analogue)
    rx: Chain = field(default_factory=Chain)
    tx: Chain = field(default_factory=Chain)
    #: The transmit gain at which nothing is attenuated.
    top_gain_db: float = 0.0
    #: Its transmitter's gain to each receive antenna.
    paths: Complex = field(default_factory=lambda: np.ones(2, complex))
    #: A further gain of all paths into its receiver. For a device, this is the downlink's channel.
    receive_path: complex = 1
    #: From a stream's first write to its first sample.
    start_delay_s: float = 0.005
    #: From a sample's time to the antenna.
    latency_s: float = 0.0
    #: The spans of time in which the radio is unplugged, and in which its antenna is removed.
    unplugged: tuple[float, float] = (0, 0)
    muted: tuple[float, float] = (0, 0)
    #: Times at which its receive queue will overflow, or its transmit queue will underflow.
    slip_times: list[float] = field(default_factory=list)
    #: The same for one direction only, for a radio that uses both at once.
    overflow_times: list[float] = field(default_factory=list)
    underflow_times: list[float] = field(default_factory=list)
    #: Whether it has overflowed, and for how long it has underflowed. The medium sets these, and
    #: the emulator clears them when it reports them.
    overflowed: bool = False
    dry_s: float = 0.0
    #: The end of its unbroken stream on its own clock, while it has one.
    stream_end: float | None = None
    #: The samples that it still has to transmit.
    segments: list[Segment] = field(default_factory=list)

    @property
    def lo_leakage(self) -> float:
        """The amplitude of the LO leakage. Relative to the signal, it grows with attenuation."""
        level_db = np.interp(
            self.top_gain_db - self.tx.gain_db, (0, 40), self.analogue.lo_leakage_dbfs
        )
        return self.tx.amplitude * math.sqrt(from_db(level_db))

    def edge(self, chain: Chain) -> float:
        """Return the cut-off frequency of a chain's filters, in Hz."""
        return min(self.analogue.filter_edge * chain.rate, chain.bandwidth / 2)
