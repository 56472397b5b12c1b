"""The settings of a simulated channel."""

from dataclasses import dataclass, field

import numpy as np

from ..dsp import Complex
from ..errors import require
from ..profile import MAX_ANTENNAS
from ..settings import check_types, require_known, require_within
from .delay_lines import DELAY_LINES
from .given import GivenPaths, checked_paths

PerDevice = float | tuple[float, ...]


class _DefaultAntennas(int):
    """Marks the default number of antennas, to tell it from the same number given by a user."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Channel:
    """The settings of a simulated channel, including the impairments of the radios.

    `delay_us`, `offset_hz` and `gain_db` are set per device. Give a list with one entry for each
    device, or one number x. Each device's value is then drawn from −x to x, anew for each channel
    draw. The levels of leakage, spurs and interference are in dB relative to one device's data at
    one antenna.

    Example:
        >>> channel = Channel(antennas=4, snr_db=15, fading="tdl-c", offset_hz=100)
        >>> channel.antennas
        4
    """

    #: The default is 8, or the number of antennas in `matrices` or `paths` if that is smaller.
    antennas: int = _DefaultAntennas(8)
    #: One device's energy per pair at one antenna, with the cyclic prefix, over the noise density.
    snr_db: float = 20.0
    #: "rayleigh", "rician", "tdl-a" to "tdl-e", or "none" for a gain of 1 on every path.
    fading: str = "rayleigh"
    rician_k_db: float = 6.0
    #: Measured flat channels `[draw, antenna, device]`, used in turn in place of the fading.
    matrices: Complex | None = field(default=None, repr=False)
    #: Your own multipath channels, also used in turn: `(a, tau)`, or a function that draws them.
    paths: GivenPaths | None = field(default=None, repr=False)
    #: The RMS delay spread of a "tdl" fading; 0.1 if not given.
    delay_spread_us: float | None = None
    #: The maximum Doppler shift.
    doppler_hz: float = 0.0
    #: Adds three delayed paths, each 3 dB weaker than the one before. This is the longest delay.
    echo_us: float = 0.0
    #: Each device's timing error, carrier frequency offset (CFO) and gain.
    delay_us: PerDevice = 0.0
    offset_hz: PerDevice = 0.0
    gain_db: PerDevice = 0.0
    silent_devices: tuple[int, ...] = ()
    #: Each device's LO leakage. It is always on, and lies up to 20 ppm from the centre frequency.
    leak_db: float | None = None
    #: The RMS phase noise of each radio.
    phase_noise_deg: float = 0.0
    #: The image that each transmitter's IQ imbalance causes, relative to its signal.
    tx_image_db: float | None = None
    #: Each device's amplifier saturates this many dB above the full scale of its samples.
    backoff_db: float | None = None
    #: The error of the access point's crystal, which causes a common CFO and SFO.
    clock_ppm: float = 0.0
    #: The ADC's resolution. Without this and without `headroom_db`, nothing is quantised.
    bits: int | None = None
    #: The ADC's full scale over a burst's RMS on the strongest antenna; 18 dB if not given.
    headroom_db: float | None = None
    antenna_gain_db: tuple[float, ...] = ()
    #: Antennas that give only noise.
    dead_antennas: tuple[int, ...] = ()
    #: The receiver's DC offset.
    dc_db: float | None = None
    #: The receiver's IQ imbalance: both the relative gain error of Q and its phase error in
    #: radians.
    iq_imbalance: float = 0.0
    #: A spur at a random frequency in the band, and a wideband interferer.
    tone_db: float | None = None
    interferer_db: float | None = None
    #: How many bursts of data each channel draw lasts: 1 if not given, or 8 with precoding.
    coherence_bursts: int | None = None
    #: The RMS change of each device's phase from one burst to the next.
    phase_drift_deg: float = 0.0
    #: With precoding, the weights from a measured burst are first used this many bursts later.
    feedback_delay_bursts: int = 1

    def __post_init__(self) -> None:
        if self.matrices is not None:
            self._check_matrices(np.asarray(self.matrices))
        if self.paths is not None and not callable(self.paths):
            object.__setattr__(self, "paths", checked_paths(self.paths))
        if isinstance(self.antennas, _DefaultAntennas):
            gains = self.paths[0] if isinstance(self.paths, tuple) else self.matrices
            given = self.antennas if gains is None else gains.shape[1]
            object.__setattr__(self, "antennas", int(min(self.antennas, given)))
        check_types(self, skip={"matrices", "paths"})
        object.__setattr__(self, "fading", self.fading.strip().lower())
        require_known(self.fading, ("rayleigh", "rician", "none", *DELAY_LINES), "fading")
        for name, low, high in (
            ("antennas", 1, MAX_ANTENNAS),
            ("echo_us", 0, 1e4),
            ("delay_spread_us", 0, 500),
            ("doppler_hz", 0, 1e4),
            ("phase_noise_deg", 0, 180),
            ("delay_us", -1e4, 1e4),
            ("offset_hz", -1e9, 1e9),
            ("clock_ppm", -1000, 1000),
            ("bits", 2, 24),
            ("iq_imbalance", -0.5, 0.5),
            ("coherence_bursts", 1, 1e9),
            ("phase_drift_deg", 0, 360),
            ("feedback_delay_bursts", 1, 1000),
            ("dead_antennas", 0, self.antennas - 1),
            *((name, -100, 150) for name in vars(self) if name.endswith("_db")),
        ):
            if getattr(self, name) is not None:
                for value in np.ravel(getattr(self, name)):
                    require_within(name, value, low, high)
        count = len(self.antenna_gain_db)
        require(count in (0, self.antennas), f"antenna_gain_db needs {self.antennas} entries")
        if self.matrices is not None:
            rows = self.matrices.shape[1]
            require(rows >= self.antennas, f"matrices have {rows} antennas, not {self.antennas}")
        self._check_alternatives()

    def _check_alternatives(self) -> None:
        lined = self.fading in DELAY_LINES
        require(lined or self.delay_spread_us is None, 'delay_spread_us needs a "tdl" fading')
        own = self.matrices is not None or self.echo_us > 0
        require(
            lined + own + (self.paths is not None) < 2,
            'paths, a "tdl" fading, and matrices or echo_us are alternatives: give one of them',
        )

    def _check_matrices(self, matrices: Complex) -> None:
        matrices = matrices[None] if matrices.ndim == 2 else matrices
        require(
            matrices.ndim == 3 and matrices.size and matrices.dtype.kind in "iufc",
            f"matrices must be numbers, [draw, antenna, device], not {matrices.shape}",
        )
        require(np.isfinite(matrices).all(), "matrices hold NaN or infinity")
        object.__setattr__(self, "matrices", matrices.astype(complex))

    def check_devices(self, devices: int) -> None:
        """Raise an `InputError` if a per-device setting does not fit this number of devices."""
        for name in ("delay_us", "offset_hz", "gain_db"):
            value = getattr(self, name)
            require(np.shape(value) in ((), (devices,)), f"{name} needs {devices} entries")
        for device in self.silent_devices:
            require_within("silent_devices", device, 0, devices - 1)
        if self.matrices is not None:
            columns = self.matrices.shape[2]
            require(columns >= devices, f"matrices have {columns} devices, not {devices}")
