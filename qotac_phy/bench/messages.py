"""The messages between the access point and a device. They never contain readings.

The field names are the keys of the JSON on the network, so they must not change.
"""

from typing import Annotated, Literal, Protocol

from msgspec import UNSET, Meta, Struct, UnsetType

from .states import RadioState

# A new field with a default needs no new version, because each side ignores unknown fields.
PROTOCOL = 1

_Count = Annotated[int, Meta(ge=0, le=2**62)]
_Unit = Annotated[float, Meta(ge=-1, le=1)]
_Text = Annotated[str, Meta(max_length=500, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]


class Order(Struct, frozen=True, kw_only=True):
    """An order to send one burst."""

    number: _Count
    #: The number of rows in the burst. A sounding burst has none.
    count: _Count
    #: The burst's start in samples: in the device's stream, or after `time_ns` on a shared clock.
    at: Annotated[float, Meta(ge=-1e15, le=1e15)]
    time_ns: _Count = 0
    #: The SFO correction: the device's sample rate divided by the access point's.
    stretch: Annotated[float, Meta(ge=0.99, le=1.01)] = 1.0
    #: The CFO correction in cycles per sample. It includes the part that retuning the LO makes.
    shift: _Unit = 0.0
    #: The precoding weight, as its real and imaginary parts.
    weight: tuple[_Unit, _Unit] = (1.0, 0.0)
    #: The index of the burst's first row. By default it follows from the burst's number.
    first: _Count | None = None


class Offer(Struct, frozen=True, kw_only=True):
    """A device's notice that it has an update for the next round of federated learning."""

    serial: _Count
    #: A hash of the names and shapes of the update's tensors.
    form: _Text
    weight: Annotated[float, Meta(ge=0, le=1e18)]
    #: Each tensor's RMS in steps of 3 dB, or None if it is all zeros.
    levels: list[Annotated[int, Meta(ge=-2000, le=2000)] | None]
    #: The values of the update's entries that are single integers.
    counters: list[int]
    #: Each tensor's largest magnitude in steps of 0.75 dB, or None if it is all zeros. Devices
    #: with version 0.2.0 leave this out.
    peaks: list[Annotated[int, Meta(ge=-8200, le=8200)] | None] = []


class Terms(Struct, frozen=True):
    """The scaling of an offer: each tensor is multiplied by `factor` and divided by its scale."""

    serial: _Count
    scales: list[float]
    factor: float


class Request(Struct, kw_only=True):
    """What the access point asks of a device. The device acts in the order of the fields."""

    #: Open the radio, unless it is open.
    start: Literal["free", "timed"] | None = None
    seed: _Count = 0
    #: Forget the orders that are still waiting.
    cancel: bool = False
    #: Set the hardware time to this at the next pulse.
    latch_ns: _Count | None = None
    #: Tune the LO to the profile's frequency plus this offset.
    tune_hz: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None
    orders: list[Order] = []
    #: For lockstep mode: answer only when the radio is open and has taken all timed bursts.
    settle: bool = False
    terms: Terms | None = None
    #: The serial number of an offer whose round has ended.
    taken: _Count | None = None
    #: The bench has finished.
    end: bool = False


class Status(Struct, frozen=True, kw_only=True):
    """A device's answer to a request."""

    state: RadioState
    error: _Text = ""
    #: The number of samples that have been written to a free-running radio.
    written: _Count = 0
    #: The number of transmit underflows, which shift the stream in time, and of late timed bursts.
    slips: _Count = 0
    #: The number of orders that arrived too late to be carried out.
    late: _Count = 0
    #: The number of rows of readings, or None if the device sends random readings.
    rows: _Count | None = None
    #: An offer is sent once. All other messages leave this field out.
    offer: Offer | UnsetType = UNSET


class Hello(Struct, frozen=True):
    """The first message of a remote device."""

    protocol: int
    device: int
    #: The profile's fingerprint, sample rate and frequency.
    link: _Text


class Welcome(Struct, frozen=True):
    """The answer to `Hello`. If `refusal` is empty, the device has joined."""

    refusal: _Text = ""


class DeviceConnection(Protocol):
    """The connection to a device on any host. It answers each request with one status."""

    def send(self, request: Request) -> None: ...

    def receive(self) -> Status: ...

    def close(self) -> None: ...
