"""A virtual bench: a ready bench file's radios, emulated on one air."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from qotac_phy import Bench, load_bench
from qotac_phy.channel.faults import noise_power
from qotac_phy.dsp import complex_noise, phasor, to_db
from qotac_phy.files.profiles import profile_text, table_text
from qotac_phy.frame.layout import layout_of
from qotac_phy.link.bound import ideal_nmse
from qotac_phy.profile import Profile
from qotac_phy.settings import to_table

from .air import Air, Crystal, Radio
from .pluto import EmulatedPluto
from .soapy import EmulatedSoapy

HARDWARE = Path(__file__).parents[1]

# The whole bench's boosted pilots stay clear of the converter's full scale.
_LEVEL = 0.2


class VirtualBench:
    """`kind` is "pluto" or "soapy". The devices' crystals lie evenly from −`ppm` to +`ppm`.

    The channel is one flat Rayleigh draw. The access point is `emulators[0]`.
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
    ) -> None:
        ready = load_bench(HARDWARE / f"{kind}-bench.toml")
        self.profile, self._snr_db = profile or ready.profile, snr_db
        devices, antennas = self.profile.devices, ready.access_point.antennas or 1
        rng, level = np.random.default_rng([seed, 3]), _LEVEL / np.sqrt(devices / 2)
        self.channel = complex_noise(rng, (antennas, devices)).astype(complex)
        self.air = Air(level**2 * noise_power(layout_of(self.profile), snr_db), seed, real_time)
        self._stack = ExitStack()
        self.emulators: list[EmulatedPluto | EmulatedSoapy] = []
        sides = np.linspace(-1, 1, devices)
        for k, settings in enumerate([ready.access_point, *ready.devices[:1] * devices], start=-1):
            radio = self.air.add(Radio(nominal_gain_db=settings.gain_db or 0))
            if k >= 0:
                radio.crystal = Crystal(ppm * sides[k], drift_ppm_per_s * sides[k])
                radio.paths = level * self.channel[:, k]
                radio.start_delay_s = rng.uniform(0.001, 0.03)
                radio.latency_s = rng.uniform(20e-6, 21e-6)
            channels = antennas if k < 0 else 1
            emulator: EmulatedPluto | EmulatedSoapy = (
                EmulatedPluto(self.air, radio, channels)
                if kind == "pluto"
                else EmulatedSoapy(self.air, radio, Crystal(0.5), rng.uniform(1, 100), channels)
            )
            self._stack.enter_context(emulator)
            self.emulators.append(emulator)
        self.bench: Bench = replace(
            ready,
            profile=self.profile,
            access_point=replace(ready.access_point, radio=self.emulators[0].address),
            devices=tuple(replace(ready.devices[0], radio=e.address) for e in self.emulators[1:]),
            seed=seed,
            lockstep=not real_time,
        )

    @property
    def bound_db(self) -> float:
        """From the air's true channel, which the bench never sees.

        Free-running carriers meet at any phase, so there it is averaged over the phases. On a
        shared clock the phases hold, and the radios' latencies turn them across the band.
        """
        profile = self.profile
        if self.bench.timing == "free":
            turns = np.random.default_rng(0).random((2000, profile.devices))
        else:
            layout = layout_of(profile)
            delays = [e.radio.latency_s * profile.sample_rate for e in self.emulators[1:]]
            turns = -np.outer(layout.carriers / layout.size, delays) * (profile.precoding == "none")
        H = self.channel * phasor(turns)[:, None]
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
