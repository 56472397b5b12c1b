"""The ready benches: `qotac init` writes their files, and `qotac rehearse` emulates them.

Each has two devices. The addresses are examples, and the gains are untried starting points.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import require
from .profiles import table_text

#: A ready bench sends its beacon this far below the uplink.
DUPLEX_SPACING_HZ = 40e6
NO_TRANSMITTER = (
    "with a beacon, the access point needs its own transmitter. Choose three-plutos, pluto or soapy"
)


@dataclass(frozen=True, kw_only=True)
class ReadyBench:
    """The contents of a bench file, and what the bench needs from its profile."""

    #: The comment at the top of the file.
    description: str
    access_point: dict[str, Any]
    devices: tuple[dict[str, Any], dict[str, Any]]
    timing: str = "free"
    #: The keys of the profile's `[link]` table that this bench needs.
    link: dict[str, Any] = field(default_factory=dict)


def _pluto(subnet: int, gain_db: float, **keys: Any) -> dict[str, Any]:
    return {"radio": f"pluto:ip:192.168.{subnet}.1", "gain_db": gain_db, **keys}


def _usrp(serial: str, **keys: Any) -> dict[str, Any]:
    shared = {"gain_db": 30, "clock_source": "external", "time_source": "external"}
    return {"radio": f"soapy:driver=uhd,serial={serial}", **keys, **shared}


READY_BENCHES = {
    "two-plutos": ReadyBench(
        description="Two Plutos. The first is the access point, and also device 0.",
        access_point=_pluto(2, 30, antennas=1),
        devices=(_pluto(2, -30), _pluto(3, -30)),
        link={"spreading": 2},
    ),
    "three-plutos": ReadyBench(
        description="Three Plutos with one channel each: an access point and two devices.",
        access_point=_pluto(2, 30, antennas=1),
        devices=(_pluto(3, -30), _pluto(4, -30)),
        link={"spreading": 2},
    ),
    "rtl-sdr": ReadyBench(
        description=(
            "An RTL-SDR as the access point, and two Plutos as devices.\n"
            "The 915 MHz band is not licence-free in every country, so start on cables."
        ),
        access_point={"radio": "soapy:driver=rtlsdr", "gain_db": 20, "antennas": 1},
        devices=(_pluto(2, -30), _pluto(3, -30)),
        link={"spreading": 2, "center_frequency": 915e6},
    ),
    "pluto": ReadyBench(
        description="A Pluto with two receive channels as the access point, and two more Plutos.",
        access_point=_pluto(2, 30, antennas=2),
        devices=(_pluto(3, -30), _pluto(4, -30)),
    ),
    "soapy": ReadyBench(
        description="Three USRPs on one 10 MHz reference and one pulse per second.",
        access_point=_usrp("ACCESS_POINT", antennas=2, antenna="RX2"),
        devices=(_usrp("DEVICE_0", antenna="TX/RX"), _usrp("DEVICE_1", antenna="TX/RX")),
        timing="timed",
    ),
}


def beacon_keys(own: dict[str, Any], opposite: dict[str, Any], same_model: bool) -> dict[str, Any]:
    """Return a radio's keys for a bench with a beacon, where no cable carries a clock or a pulse.

    On the downlink, the radio takes the gain that the `opposite` end has on the uplink. If both are
    the same model, it also takes that antenna port.
    """
    keys = {key: x for key, x in own.items() if key not in ("clock_source", "time_source")}
    keys["downlink_gain_db"] = opposite["gain_db"]
    if same_model and opposite.get("antenna"):
        keys["downlink_antenna"] = opposite["antenna"]
    return keys


def with_beacon(ready: ReadyBench) -> ReadyBench:
    """Return the same radios, with devices that follow a beacon."""
    receiver, (first, second) = ready.access_point, ready.devices
    shared = receiver["radio"] == first["radio"]
    require(not shared and "rtlsdr" not in receiver["radio"], NO_TRANSMITTER)
    return replace(
        ready,
        description="The devices follow the beacon of the access point.",
        access_point=beacon_keys(receiver, first, True),
        devices=(beacon_keys(first, receiver, True), beacon_keys(second, receiver, True)),
        timing="beacon",
    )


def bench_text(name: str, beacon: bool = False) -> str:
    """Return a ready bench's file, for the profile and the readings that `qotac init` writes."""
    ready = with_beacon(READY_BENCHES[name]) if beacon else READY_BENCHES[name]
    comments = [
        *ready.description.splitlines(),
        "Put your radios' addresses here, and check them with: qotac doctor bench.toml",
        f"Without radios, try: qotac rehearse {name} --profile link.toml"
        + " --timing beacon" * beacon,
    ]
    settings = {"profile": "link.toml", "timing": ready.timing, "resend": True}
    tables = [table_text("[bench]", settings), table_text("[access_point]", ready.access_point)]
    for k, device in enumerate(ready.devices):
        tables.append(table_text("[[device]]", device | {"values": f"device{k}.csv"}))
    return "".join(f"# {line}\n" for line in comments) + "\n".join(tables)
