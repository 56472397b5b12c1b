"""Emulated radios for a Python program, in that program's own process."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

from ..bench.config import Bench
from ..errors import require
from ..files.ready_benches import READY_BENCHES
from ..profile import MAX_DEVICES, Profile
from ..radio.connect import load_driver
from ..radio.soapy import load_driver as load_soapy
from ..settings import require_known, require_within
from .soapy.emulator import build_plugin
from .virtual import VirtualBench, ready_profile


@cache
def _load_soapy_plugin() -> None:
    """Compile the plug-in for emulated SoapySDR radios, and load it into this process."""
    soapy = load_soapy()
    # Loading one module by hand stops SoapySDR from loading the installed ones by itself.
    soapy.loadModules()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        build_plugin(Path(folder))
        for plugin in Path(folder).iterdir():
            soapy.loadModule(str(plugin))


@contextmanager
def emulated_bench(
    kind: str = "pluto",
    *,
    devices: int | None = None,
    profile: Profile | None = None,
    snr_db: float = 20.0,
    ppm: float = 20.0,
    seed: int = 0,
) -> Iterator[Bench]:
    """Start emulated radios on this host, and give a `Bench` that uses them.

    The radios are those of `qotac rehearse`, and they need the same drivers as the real ones. They
    stop at the end of the `with` block, so close any link on the bench before that.

    Parameters:
        kind: "two-plutos", "three-plutos", "rtl-sdr", "pluto" or "soapy".
        devices: The number of devices. If there are more devices than antennas, the bench's
            profile gets enough spreading for them.
        profile: A profile of your own, which then sets the number of devices and the spreading.
        snr_db: The SNR of each device at each antenna.
        ppm: The largest error of a device's crystal.
        seed: Selects the channel, which is one draw of flat Rayleigh fading, and the noise.

    Yields:
        A `Bench`, which you can pass to `open_link`, `aggregate` or `run_bench`.

    Example:
        >>> import numpy as np
        >>> from qotac_phy import emulated_bench, open_link
        >>> updates = np.random.default_rng(0).normal(size=(3, 1000))
        >>> with emulated_bench("pluto", devices=3) as bench, open_link(bench) as link:
        ...     result = link.aggregate(updates)
        >>> result.heard.tolist(), result.nmse_db < -10
        ([True, True, True], True)
    """
    require_known(kind, READY_BENCHES, "bench")
    require_within("snr_db", snr_db, -20, 60)
    require_within("ppm", ppm, 0, 100)
    require_within("seed", seed, 0, 2**62)
    if profile is None:
        profile = ready_profile(kind)
        if devices is not None:
            require_within("devices", devices, 1, MAX_DEVICES)
            antennas = READY_BENCHES[kind].access_point["antennas"]
            profile = replace(profile, devices=devices, spreading=-(-devices // antennas))
    require(
        devices in (None, profile.devices),
        f"devices is {devices}, but the profile has {profile.devices} devices",
    )
    with VirtualBench(kind, profile=profile, snr_db=snr_db, ppm=ppm, seed=seed) as virtual:
        for settings in (virtual.bench.access_point, *virtual.bench.devices):
            load_driver(settings.radio)
            if settings.radio.startswith("soapy:"):
                _load_soapy_plugin()
        yield virtual.bench
