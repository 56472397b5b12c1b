"""A virtual bench: the radios of a ready bench, emulated on one shared medium."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..bench.config import Bench, BenchDevice
from ..channel.faults import noise_power
from ..dsp import complex_noise, phasor, to_db
from ..errors import require
from ..files.profiles import profile_text, table_text
from ..files.ready_benches import DUPLEX_SPACING_HZ, NO_TRANSMITTER, READY_BENCHES, beacon_keys
from ..metrics.bound import ideal_nmse
from ..metrics.synthetic import DEMO_PROFILE
from ..profile import Profile
from ..radio.base import RadioSettings
from ..schemes import layout_of
from ..settings import require_known, to_table
from .emulated_pluto import EmulatedPluto
from .medium import BufferedRealTimeMedium, Medium
from .radio import Analogue, Chain, Crystal, Radio
from .soapy.emulator import EmulatedSoapy
from .soapy.models import MODULES

READY_PROFILE = replace(DEMO_PROFILE, devices=2, sample_rate=1e6, max_delay_us=4, max_echo_us=3)

# The amplitude of an average path. It keeps the sum of two devices' pilots below full scale.
_LEVEL = 0.2
_MOST_ANTENNAS = 2


@dataclass(frozen=True)
class _Setup:
    """Which radios to emulate, and their keys in the bench file."""

    receiver: str
    transmitter: str
    access_point: dict[str, Any]
    device: dict[str, Any]
    timing: str = "free"
    #: Whether device 0 transmits on the access point's radio.
    shares_radio: bool = False


def _ready(name: str, receiver: str, transmitter: str) -> _Setup:
    ready = READY_BENCHES[name]
    shares_radio = ready.access_point["radio"] == ready.devices[0]["radio"]
    keys = ready.access_point, ready.devices[0]
    return _Setup(receiver, transmitter, *keys, ready.timing, shares_radio)


def _modules(receiver: str, transmitter: str, gain_db: float, ports: Any = (None, None)) -> _Setup:
    """Return a free-running bench of SoapySDR radios, with these receive and transmit ports."""
    access_point = {"radio": "", "gain_db": 30, "antennas": 2, "antenna": ports[0]}
    device = {"radio": "", "gain_db": gain_db, "antenna": ports[1]}
    return _Setup(receiver, transmitter, access_point, device)


_SETUPS = {
    "two-plutos": _ready("two-plutos", "pluto", "pluto"),
    "three-plutos": _ready("three-plutos", "pluto", "pluto"),
    "rtl-sdr": _ready("rtl-sdr", "rtlsdr", "pluto"),
    "pluto": _ready("pluto", "pluto", "pluto"),
    "soapy": _ready("soapy", "uhd", "uhd"),
    "uhd": _ready("soapy", "uhd", "uhd"),
    # A B210 receives for the radios that have only one channel.
    "b200mini": _modules("uhd", "b200mini", 60),
    "hackrf": _modules("uhd", "hackrf", 30),
    "timestamp-pluto": _modules("uhd", "timestamp-pluto", 60),
    "bladerf": _modules("bladerf", "bladerf", 40),
    "lime": _modules("lime", "lime", 40, ports=("LNAH", "BAND2")),
}


def _with_beacon(setup: _Setup) -> _Setup:
    """Return the same radios with a beacon."""
    require(setup.receiver != "rtlsdr" and not setup.shares_radio, NO_TRANSMITTER)
    same_model = setup.receiver == setup.transmitter
    access_point = beacon_keys(setup.access_point, setup.device, same_model)
    device = beacon_keys(setup.device, setup.access_point, same_model)
    return replace(setup, access_point=access_point, device=device, timing="beacon")


def ready_profile(kind: str) -> Profile:
    """Return the profile that a virtual bench of this kind uses by default."""
    return replace(READY_PROFILE, **(READY_BENCHES[kind].link if kind in READY_BENCHES else {}))


class VirtualBench:
    """Start emulated radios, and describe them in `bench`. A `with` block stops them.

    `kind` is the name of a ready bench, or of a SoapySDR module for the devices. The errors of the
    devices' crystals are spread evenly from −`ppm` to +`ppm`. The channel is one draw of flat
    Rayleigh fading. With `beacon`, the devices follow a beacon, which reaches each of them with the
    strength of an average path.

    `emulators[0]` is the access point. The others are the devices that have a radio of their own.
    """

    def __init__(
        self,
        kind: str,
        *,
        profile: Profile | None = None,
        snr_db: float = 20.0,
        ppm: float = 20.0,
        drift_ppm_per_s: float = 0.01,
        seed: int = 0,
        real_time: bool = False,
        analogue: Analogue | None = None,
        beacon: bool = False,
    ) -> None:
        require_known(kind, _SETUPS, "radio")
        self.profile, self._snr_db = profile or ready_profile(kind), snr_db
        setup, devices = _SETUPS[kind], self.profile.devices
        if beacon:
            setup, below = _with_beacon(setup), self.profile.center_frequency - DUPLEX_SPACING_HZ
            downlink_hz = self.profile.downlink_frequency or below
            self.profile = replace(self.profile, downlink_frequency=downlink_hz)
        antennas = setup.access_point["antennas"]
        rng, level = np.random.default_rng([seed, 3]), _LEVEL / np.sqrt(devices / 2)
        self.channel = complex_noise(rng, (_MOST_ANTENNAS, devices)).astype(complex)[:antennas]
        noise = level**2 * noise_power(layout_of(self.profile), snr_db)
        self.medium = (BufferedRealTimeMedium if real_time else Medium)(noise, seed)
        self._stack = ExitStack()
        self.emulators: list[EmulatedPluto | EmulatedSoapy] = []

        def add_radio(model: str, channels: int, crystal_error: float) -> Radio:
            radio = Radio(
                crystal=Crystal(ppm * crystal_error, drift_ppm_per_s * crystal_error),
                analogue=analogue or Analogue(),
                rx=Chain(nominal_gain_db=setup.access_point["gain_db"]),
                tx=Chain(nominal_gain_db=setup.device["gain_db"]),
                # The access point receives its own transmitter as strongly as a device.
                paths=level * np.ones(antennas, complex),
            )
            self.emulators.append(self._emulate(model, self.medium.add(radio), channels))
            self._stack.enter_context(self.emulators[-1])
            return radio

        radio, addresses = add_radio(setup.receiver, antennas, 0), []
        for k, crystal_error in enumerate(np.linspace(-1, 1, devices)):
            if k > 0 or not setup.shares_radio:
                radio = add_radio(setup.transmitter, 1, crystal_error)
            radio.paths = level * self.channel[:, k]
            radio.start_delay_s, radio.latency_s = rng.uniform([0.001, 20e-6], [0.03, 21e-6])
            radio.receive_path = np.exp(2j * np.pi * k / devices) if beacon else 1
            addresses.append(self.emulators[-1].address)
        access_point = RadioSettings(**setup.access_point)
        self.bench = Bench(
            profile=self.profile,
            access_point=replace(access_point, radio=self.emulators[0].address),
            devices=tuple(replace(BenchDevice(**setup.device), radio=name) for name in addresses),
            timing=setup.timing,
            seed=seed,
            lockstep=not real_time,
        )

    def _emulate(self, model: str, radio: Radio, channels: int) -> EmulatedPluto | EmulatedSoapy:
        if model == "pluto":
            return EmulatedPluto(self.medium, radio, channels)
        return MODULES[model](self.medium, radio, Crystal(0.5), channels)

    @property
    def bound_db(self) -> float:
        """The NMSE of an ideal receiver that knows the true channel.

        The carriers of free-running devices have any relative phase, so the bound is averaged over
        the phases. On a shared clock the phases are fixed, but the radios' latencies make them
        change from one subcarrier to the next.
        """
        profile = self.profile
        if self.bench.timing != "timed":
            cycles = np.random.default_rng(0).random((2000, profile.devices))
        else:
            layout = layout_of(profile)
            delays = [e.radio.latency_s * profile.sample_rate for e in self.emulators[1:]]
            cycles = -np.outer(layout.subcarriers / layout.fft_size, delays) * (
                not profile.precoded
            )
        H = self.channel * phasor(cycles)[:, None]
        return float(to_db(ideal_nmse(profile, H, self._snr_db).mean()))

    def write(self, folder: Path) -> Path:
        """Write `bench` and its profile as files, and return the bench file."""
        keys = to_table(self.bench) | {"profile": "profile.toml"}
        sections = [table_text("[access_point]", to_table(keys.pop("access_point")))]
        sections += [table_text("[[device]]", to_table(device)) for device in keys.pop("devices")]
        (folder / "profile.toml").write_text(profile_text(self.profile), encoding="utf-8")
        text = "\n".join([table_text("[bench]", keys), *sections])
        (folder / "bench.toml").write_text(text, encoding="utf-8")
        return folder / "bench.toml"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()
