"""A virtual bench: the radios of a ready bench, emulated on one medium."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..bench.config import Bench, BenchDevice
from ..channel.faults import noise_power
from ..dsp import complex_noise, phasor, to_db
from ..files.profiles import profile_text, table_text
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

_SHARED = {"gain_db": 30, "clock_source": "external", "time_source": "external"}
# The access point's keys and a device's. Only UHD's radios share a time; the others run free.
_READY: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "pluto": ({"gain_db": 30}, {"gain_db": -30}),
    "uhd": (_SHARED | {"antenna": "RX2"}, _SHARED | {"antenna": "TX/RX"}),
    "b200mini": ({"gain_db": 30}, {"gain_db": 60}),
    "lime": ({"gain_db": 30, "antenna": "LNAH"}, {"gain_db": 40, "antenna": "BAND2"}),
    "hackrf": ({"gain_db": 30}, {"gain_db": 30}),
    "bladerf": ({"gain_db": 30}, {"gain_db": 40}),
}
# The whole bench's boosted pilots stay clear of the converter's full scale.
_LEVEL = 0.2
_ANTENNAS = 2


class VirtualBench:
    """`kind` is "pluto" or a SoapySDR module, and "soapy" stands for "uhd".

    The devices' crystals lie evenly from −`ppm` to +`ppm`, and the channel is one flat Rayleigh
    draw. The access point is `emulators[0]`; it is a B210 where the kind has only one channel.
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
    ) -> None:
        kind = "uhd" if kind == "soapy" else kind
        require_known(kind, _READY, "radio")
        self.profile, self._snr_db = profile or READY_PROFILE, snr_db
        devices, (receiving, sending) = self.profile.devices, _READY[kind]
        rng, level = np.random.default_rng([seed, 3]), _LEVEL / np.sqrt(devices / 2)
        self.channel = complex_noise(rng, (_ANTENNAS, devices)).astype(complex)
        noise = level**2 * noise_power(layout_of(self.profile), snr_db)
        self.medium = (BufferedRealTimeMedium if real_time else Medium)(noise, seed)
        self._stack = ExitStack()
        self.emulators: list[EmulatedPluto | EmulatedSoapy] = []
        for k, side in enumerate([0, *np.linspace(-1, 1, devices)], start=-1):
            radio = Radio(
                crystal=Crystal(ppm * side, drift_ppm_per_s * side),
                analogue=analogue or Analogue(),
                rx=Chain(nominal_gain_db=receiving["gain_db"]),
                tx=Chain(nominal_gain_db=sending["gain_db"]),
                # The access point hears its own transmitter as it would a device.
                paths=level * (self.channel[:, k] if k >= 0 else np.ones(_ANTENNAS)),
            )
            if k >= 0:
                radio.start_delay_s, radio.latency_s = rng.uniform([0.001, 20e-6], [0.03, 21e-6])
            emulator = self._emulate(kind, self.medium.add(radio), _ANTENNAS if k < 0 else 1)
            self._stack.enter_context(emulator)
            self.emulators.append(emulator)
        first, *others = (emulator.address for emulator in self.emulators)
        self.bench = Bench(
            profile=self.profile,
            access_point=RadioSettings(radio=first, antennas=_ANTENNAS, **receiving),
            devices=tuple(BenchDevice(radio=address, **sending) for address in others),
            timing="timed" if kind == "uhd" else "free",
            seed=seed,
            lockstep=not real_time,
        )

    def _emulate(self, kind: str, radio: Radio, channels: int) -> EmulatedPluto | EmulatedSoapy:
        if kind == "pluto":
            return EmulatedPluto(self.medium, radio, channels)
        module = MODULES[kind if MODULES[kind].most_channels >= channels else "uhd"]
        return module(self.medium, radio, Crystal(0.5), channels)

    @property
    def bound_db(self) -> float:
        """From the medium's true channel, which the bench never sees.

        Free-running carriers meet at any phase, so there it is averaged over the phases. On a
        shared clock the phases hold, and the radios' latencies turn them across the band.
        """
        profile = self.profile
        if self.bench.timing == "free":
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
        (folder / "profile.toml").write_text(profile_text(self.profile))
        (folder / "bench.toml").write_text("\n".join([table_text("[bench]", keys), *sections]))
        return folder / "bench.toml"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()
