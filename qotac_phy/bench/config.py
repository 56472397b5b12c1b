"""The description of a bench, and the TOML file that holds it."""

import re
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from ..errors import InputError, require
from ..files.profiles import load_profile
from ..files.readings.reading_options import ReadingOptions, split_names
from ..files.text import StrPath, load_toml, reading
from ..profile import Profile
from ..radio.base import UNTIMED, RadioSettings
from ..radio.connect import is_radio, is_stream
from ..radio.soapy.modules import PLUTO_ADVICE, driver_name
from ..settings import check_types, from_table, located, lower_keys, require_known, require_within
from .beacon.settings import check_duplex_address, downlink_profile
from .wire import parse_address

REMOTE = "remote"
MAX_DUTY = 0.9
_BACKSLASH_ADVICE = "Write a Windows path with / in place of \\, or put it between single quotes"


@dataclass(frozen=True, kw_only=True)
class BenchDevice(RadioSettings):
    """The settings of one transmitting radio on a bench.

    It takes all parameters of `RadioSettings`, and those below. With `radio="remote"`, the radio
    is on another host, which connects to the bench with `join`. With a beacon, that host runs
    `qotac follow` instead.

    Parameters:
        values: The device's file of readings. Without one, the device sends random readings.
        columns: The device's own columns in that file, in place of the bench's `columns`.
        latency_us: How much longer this radio's transmit path takes than those of the others. It
            applies to timed bursts, and to a beacon on radios with timestamps.

    Example:
        >>> from qotac_phy import BenchDevice
        >>> BenchDevice(radio="pluto:usb:1.4.5", gain_db=-30, values="device0.csv").values
        'device0.csv'
    """

    values: str | None = None
    columns: str | int | tuple[str | int, ...] | None = None
    latency_us: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Bench:
    """A profile, the radios that use it, and the settings for running them together.

    The parameters after `devices` are the keys of the `[bench]` table in a bench file, which
    `hardware/README.md` explains. Making this object opens no radio and no file.

    Parameters:
        profile: The settings of the link.
        access_point: The receiving radio.
        devices: One `BenchDevice` for each device of the profile.
        timing: "free" for radios on their own crystals, "timed" for a shared clock and timed
            bursts, or "beacon" for devices that follow the access point's beacon and need no
            network.
        duty: The duty cycle, which is the fraction of the time in which bursts are sent.
        lead_buffers: How early a burst is scheduled, in radio buffers of about 16 ms.
        wait_s: How long to wait for the devices to join and to synchronise.
        seed: Selects the random readings of devices that have none of their own.
        listen: The `HOST:PORT` on which the bench waits for remote devices.
        key_file: A file with the key that the bench shares with its remote devices. It is needed
            unless `listen` is a loopback address. The key also signs the beacons.
        lockstep: If true, each buffer is decoded before the next is read. Only emulated radios
            can wait like this.
        resend: If true, a burst is sent again if it was lost or damaged, or if a device was
            missing from it.
        columns, decimal, time, date_order, missing, outside: How the devices' files are read.
            They have the same meaning as in `load_readings`.
        device_column, device_names, missing_values, max_hold, timezone, order, sheet: These also
            have the same meaning as in `load_readings`.

    Raises:
        InputError: If a value is out of its limits, or the radios cannot work together.

    Example:
        >>> from qotac_phy import Bench, BenchDevice, Profile, RadioSettings, Stream
        >>> bench = Bench(
        ...     profile=Profile(devices=2, f=Stream("mean", (0, 50))),
        ...     access_point=RadioSettings(radio="pluto:usb:1.4.5"),
        ...     devices=(
        ...         BenchDevice(radio="pluto:usb:1.5.5", values="device0.csv"),
        ...         BenchDevice(radio="pluto:usb:1.6.5", values="device1.csv"),
        ...     ),
        ... )
        >>> bench.inputs
        ['device0.csv', 'device1.csv']
    """

    profile: Profile
    access_point: RadioSettings
    devices: tuple[BenchDevice, ...]
    timing: str = "free"
    duty: float = 0.25
    lead_buffers: int = 12
    wait_s: float = 30.0
    seed: int = 0
    listen: str = "127.0.0.1:7846"
    key_file: str | None = None
    lockstep: bool = False
    resend: bool = False
    columns: str | int | tuple[str | int | tuple[str | int, ...], ...] = "f,g"
    decimal: str | None = None
    time: str | int | tuple[str | int, ...] | None = None
    date_order: str | None = None
    missing: str = "refuse"
    outside: str = "refuse"
    device_column: str | int | None = None
    device_names: str | tuple[str | int, ...] | None = None
    missing_values: str | float | tuple[str | float, ...] | None = None
    max_hold: float | None = None
    timezone: str | None = None
    order: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        check_types(self, skip={"profile", "access_point", "devices"})
        object.__setattr__(self, "timing", self.timing.strip().lower())
        require_known(self.timing, ("free", "timed", "beacon"), "timing")
        require_within("duty", self.duty, 0.001, MAX_DUTY)
        require_within("lead_buffers", self.lead_buffers, 8, 200)
        require_within("wait_s", self.wait_s, 0.1, 1e6)
        require_within("seed", self.seed, 0, 2**62)
        parse_address(self.listen)
        count, wanted = len(self.devices), self.profile.devices
        require(count == wanted, f"lists {count} devices, but the profile has {wanted}")
        for radio in (self.access_point, *(d for d in self.devices if d.radio != REMOTE)):
            hardware = is_radio(radio.radio) and not is_stream(radio.radio)
            require(hardware, f"{radio.radio!r} is not pluto:URI or soapy:ARGS")
            require(
                self.timing != "timed" or radio.radio.startswith("soapy:"),
                f"{radio.radio} cannot time its bursts; {UNTIMED}",
            )
        local = {radio.radio for radio in (self.access_point, *self.devices)}
        plutos = [name for name in local if "pluto" in driver_name(name.removeprefix("soapy:"))]
        require(len(plutos) < 2, f"{PLUTO_ADVICE} for each Pluto")
        used = [(device.radio, device.channel) for device in self.devices if device.radio != REMOTE]
        require(len(set(used)) == len(used), "two devices have the same radio")
        _check_plutos(self)
        if self.timing == "beacon":
            _check_beacon(self)
        require(
            all(device.values is None for device in self.devices if device.radio == REMOTE),
            "a remote device's values stay on its host: give them to qotac join or follow",
        )

    @property
    def inputs(self) -> list[str]:
        """The names of the key file and the files of readings."""
        return [name for name in (self.key_file, *(d.values for d in self.devices)) if name]


def _check_plutos(bench: Bench) -> None:
    """Refuse the ways of sharing a Pluto that cannot work."""
    plutos = [device.radio for device in bench.devices if device.radio.startswith("pluto:")]
    for radio in plutos:
        require(
            plutos.count(radio) == 1,
            f"two devices have the same radio, {radio}. A Pluto can be only one device, because "
            "its two channels share an LO and a buffer",
        )
        require(
            radio != bench.access_point.radio or not radio.startswith("pluto:usb:"),
            f"{radio} is the access point and a device, but a usb: address can be opened only "
            "once. Use its ip: address for both",
        )


def _check_beacon(bench: Bench) -> None:
    """Refuse a bench whose radios cannot each receive and transmit at once."""
    downlink_profile(bench.profile)
    for radio in (bench.access_point, *bench.devices):
        check_duplex_address(radio)
    require(
        all(device.radio != bench.access_point.radio for device in bench.devices),
        "the access point's radio sends the beacon, so it cannot also be a device",
    )
    local = [device.radio for device in bench.devices if device.radio != REMOTE]
    require(len(set(local)) == len(local), "with a beacon, each device needs a radio of its own")


def all_devices_local(bench: Bench) -> bool:
    """Return True if no device of the bench is on another host."""
    return all(device.radio != REMOTE for device in bench.devices)


def reading_options(bench: Bench) -> ReadingOptions:
    """Return the bench's settings that say how the devices' files are read."""
    options = ReadingOptions(**{x.name: getattr(bench, x.name) for x in fields(ReadingOptions)})
    shared = options.columns_by_device(bench.profile, one_source=True)
    if shared is None and all(device.columns is None for device in bench.devices):
        return options
    defaults = shared or [bench.columns] * len(bench.devices)
    own = (d.columns or default for d, default in zip(bench.devices, defaults, strict=True))
    return replace(options, columns=[split_names(columns) for columns in own])


def _load_tables(path: StrPath) -> dict[str, Any]:
    try:
        return lower_keys(load_toml(path))
    except InputError as error:
        if "\\\\" not in str(error):  # the message quotes the line, with each backslash doubled
            raise
        raise InputError(f"{error}. {_BACKSLASH_ADVICE}") from None


def _beside(bench_path: StrPath, name: str) -> Path:
    """Return a path from a bench file, which is relative to that file's folder."""
    # Between double quotes, TOML reads the "\t" of "C:\temp" as a tab.
    require(not re.search(r"[\x00-\x1f]", name), f"{name!r} is not a path. {_BACKSLASH_ADVICE}")
    return Path(bench_path).parent / name


def profile_path(bench_path: StrPath) -> Path:
    """Return the path of the profile that a bench file names."""
    with reading(bench_path):
        name = lower_keys(_load_tables(bench_path).get("bench", {})).get("profile")
        require(isinstance(name, str), '[bench] needs profile = "FILE.toml"')
        return _beside(bench_path, str(name))


def load_bench(path: StrPath) -> Bench:
    """Read a bench file and its profile, and check them. No radio is opened.

    Parameters:
        path: The TOML file. The paths inside it are relative to its folder.

    Returns:
        The bench, for `run_bench` or `open_link`.

    Raises:
        InputError: If the file or its profile is not valid. The message names the cause.

    Example:
        >>> import pathlib, tempfile
        >>> from qotac_phy import load_bench
        >>> link_text = '''
        ... link = { devices = 1 }
        ... f = { function = "mean", range = [0, 50] }
        ... '''
        >>> bench_text = '''
        ... bench = { profile = "link.toml", duty = 0.1 }
        ... access_point = { radio = "pluto:usb:1.4.5" }
        ... device = [{ radio = "pluto:usb:1.5.5" }]
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "link.toml").write_text(link_text)
        ...     _ = pathlib.Path(folder, "bench.toml").write_text(bench_text)
        ...     bench = load_bench(f"{folder}/bench.toml")
        >>> bench.duty, bench.devices[0].radio
        (0.1, 'pluto:usb:1.5.5')
    """
    profile = load_profile(profile_path(path))

    def beside(name: str | None) -> str | None:
        return name and str(_beside(path, name))

    with reading(path):
        tables = _load_tables(path)
        for name in tables:
            require_known(name, ("bench", "access_point", "device"), "table")
        require(isinstance(tables.get("device"), list), "needs a [[device]] table for each device")
        with located("[access_point]", " "):
            access_point = from_table(RadioSettings, tables.get("access_point", {}))
        devices = []
        for k, table in enumerate(tables["device"]):
            with located(f"[[device]] {k}"):
                device = from_table(BenchDevice, table)
            devices.append(replace(device, values=beside(device.values)))
        keys = {
            key: value for key, value in lower_keys(tables["bench"]).items() if key != "profile"
        }
        bench = from_table(
            Bench, keys, profile=profile, access_point=access_point, devices=tuple(devices)
        )
        return replace(bench, key_file=beside(bench.key_file))
