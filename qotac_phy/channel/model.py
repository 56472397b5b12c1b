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

    You can supply your own channels as `matrices` or as `paths`. Their gains are not rescaled, so
    give them unit mean power. The `(a, tau)` of Sionna's channel models and ray tracer can be
    passed as `paths` without any change, if you turn off Sionna's path loss and shadow fading.
    The first antenna of each device and the first time step of each draw are used.

    Parameters:
        antennas: The number of antennas N at the access point. The default is 8, or the number
            in the arrays of `matrices` or `paths` if that is smaller.
        snr_db: The energy that one device sends for one pair (f, g), as received at one antenna
            and including the cyclic prefix, over the noise density.
        fading: "rayleigh", "rician", one of the 3GPP models "tdl-a" to "tdl-e", or "none" for
            a gain of 1 from every device to every antenna.
        rician_k_db: The K-factor of "rician" fading.
        matrices: Flat channels `[draw, antenna, device]`, which are used one after another in
            place of the fading.
        paths: Multipath channels, which are also used one after another. Give a pair of gains
            `[draw, antenna, device, path]` and delays `[draw, device, path]` in seconds. Or give
            a function `paths(rng, antennas, devices)` that returns this pair for one draw.
        delay_spread_us: The RMS delay spread of a "tdl" fading. The default is 0.1.
        doppler_hz: The maximum Doppler shift.
        echo_us: Adds three delayed paths, each 3 dB weaker than the one before. This is the
            longest delay.
        delay_us: Each device's timing error.
        offset_hz: Each device's carrier frequency offset (CFO).
        gain_db: Each device's gain, in addition to the fading.
        silent_devices: The numbers of the devices that are not heard at all.
        leak_db: Each device's LO leakage. It is always on, and lies up to 20 ppm from the centre
            frequency.
        phase_noise_deg: The RMS phase noise of each radio.
        tx_image_db: The image that each transmitter's IQ imbalance causes, relative to its signal.
        backoff_db: Each device's amplifier saturates this many dB above the full scale of its
            samples.
        clock_ppm: The error of the access point's crystal, which causes a common CFO and
            a sampling frequency offset (SFO).
        bits: The ADC's resolution. Without this and without `headroom_db`, there is no ADC.
        headroom_db: The ADC's full scale over a burst's RMS on the strongest antenna. The default
            is 18, if there is an ADC.
        antenna_gain_db: One gain for each antenna.
        dead_antennas: The numbers of the antennas that give only noise.
        dc_db: The receiver's DC offset.
        iq_imbalance: The receiver's IQ imbalance. This number is both the relative gain error of
            Q and its phase error in radians.
        tone_db: A spur at a random frequency in the band.
        interferer_db: A wideband interferer.
        coherence_bursts: How many bursts of data each channel draw lasts. The default is 1, or 8
            with precoding.
        phase_drift_deg: The RMS change of each device's phase from one burst to the next.
        feedback_delay_bursts: With precoding, the weights from a measured burst are first used
            this many bursts later.

    Raises:
        InputError: If a value is out of its limits, or two settings do not go together.

    Example:
        >>> import numpy as np
        >>> from qotac_phy import Channel, Profile, Stream, simulate
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 50)))
        >>> channel = Channel(antennas=4, snr_db=15, fading="tdl-c", offset_hz=100)
        >>> simulate(profile, channel, bursts=3).summary()["bursts_received"]
        3

        This channel of your own has two paths with random phases, 1 µs apart.

        >>> def two_rays(rng, antennas, devices):
        ...     phases = np.exp(2j * np.pi * rng.random((antennas, devices, 2)))
        ...     return phases * [0.8, 0.6], np.tile([0, 1e-6], (devices, 1))
        >>> simulate(profile, Channel(paths=two_rays), bursts=3).summary()["gap_db"] < 1.5
        True
    """

    antennas: int = _DefaultAntennas(8)
    snr_db: float = 20.0
    fading: str = "rayleigh"
    rician_k_db: float = 6.0
    matrices: Complex | None = field(default=None, repr=False)
    paths: GivenPaths | None = field(default=None, repr=False)
    delay_spread_us: float | None = None
    doppler_hz: float = 0.0
    echo_us: float = 0.0
    delay_us: PerDevice = 0.0
    offset_hz: PerDevice = 0.0
    gain_db: PerDevice = 0.0
    silent_devices: tuple[int, ...] = ()
    leak_db: float | None = None
    phase_noise_deg: float = 0.0
    tx_image_db: float | None = None
    backoff_db: float | None = None
    clock_ppm: float = 0.0
    bits: int | None = None
    headroom_db: float | None = None
    antenna_gain_db: tuple[float, ...] = ()
    dead_antennas: tuple[int, ...] = ()
    dc_db: float | None = None
    iq_imbalance: float = 0.0
    tone_db: float | None = None
    interferer_db: float | None = None
    coherence_bursts: int | None = None
    phase_drift_deg: float = 0.0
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
        """Check that the settings fit a number of devices. `simulate` does this for you.

        Parameters:
            devices: The number of devices K.

        Raises:
            InputError: If a list has another length, or a setting names a device beyond K.

        Example:
            >>> from qotac_phy import Channel
            >>> Channel(gain_db=[0, -3]).check_devices(3)
            Traceback (most recent call last):
            qotac_phy.errors.InputError: gain_db needs 3 entries
        """
        for name in ("delay_us", "offset_hz", "gain_db"):
            value = getattr(self, name)
            require(np.shape(value) in ((), (devices,)), f"{name} needs {devices} entries")
        for device in self.silent_devices:
            require_within("silent_devices", device, 0, devices - 1)
        if self.matrices is not None:
            columns = self.matrices.shape[2]
            require(columns >= devices, f"matrices have {columns} devices, not {devices}")
