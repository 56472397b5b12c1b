"""What the access point and a device say to each other. Readings are never among it."""

from typing import Annotated, Literal, Protocol

from msgspec import UNSET, Meta, Struct, UnsetType

from .states import RadioState

# Fields with a default may be added: either side passes over those that it does not know.
PROTOCOL = 1

_Count = Annotated[int, Meta(ge=0, le=2**62)]
_Unit = Annotated[float, Meta(ge=-1, le=1)]
_Text = Annotated[str, Meta(max_length=500, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]


class Order(Struct, frozen=True, kw_only=True):
    """Send one burst."""

    number: _Count
    #: Its pairs; with none, it is a sounding.
    count: _Count
    #: Its start, in samples of the device's own stream, or after `time_ns` on a shared clock.
    at: Annotated[float, Meta(ge=-1e15, le=1e15)]
    time_ns: _Count = 0
    #: The device's samples per sample of the access point.
    stretch: Annotated[float, Meta(ge=0.99, le=1.01)] = 1.0
    #: Turns per sample by which to shift the carrier, its oscillator's part included.
    shift: _Unit = 0.0
    weight: tuple[_Unit, _Unit] = (1.0, 0.0)
    #: Its first row, where that does not follow from the number.
    first: _Count | None = None


class Offer(Struct, frozen=True, kw_only=True):
    """A device has an update for the next round of aggregation."""

    serial: _Count
    #: A digest of its tensors' names and shapes.
    form: _Text
    weight: Annotated[float, Meta(ge=0, le=1e18)]
    #: Each tensor's RMS in steps of 3 dB, or None if it is all zeros.
    levels: list[Annotated[int, Meta(ge=-2000, le=2000)] | None]
    #: Its entries that are a single integer.
    counters: list[int]


class Terms(Struct, frozen=True):
    """How an offer's tensors become rows: times the factor, and each over its scale."""

    serial: _Count
    scales: list[float]
    factor: float


class Request(Struct, kw_only=True):
    """The steps are taken in the order of the fields."""

    #: Open the radio, unless it is open.
    start: Literal["free", "timed"] | None = None
    seed: _Count = 0
    #: Forget the orders that are still waiting.
    cancel: bool = False
    #: Set the hardware time to this at the next pulse.
    latch_ns: _Count | None = None
    #: Move the oscillator to this far from the profile's frequency.
    tune_hz: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None
    orders: list[Order] = []
    #: Answer only when the radio is open and has been handed all that it can take.
    settle: bool = False
    terms: Terms | None = None
    #: The offer whose round is over.
    taken: _Count | None = None
    #: The bench has finished.
    end: bool = False


class Status(Struct, frozen=True, kw_only=True):
    state: RadioState
    error: _Text = ""
    #: Samples handed to a free-running radio.
    written: _Count = 0
    #: Times that its stream ran dry, which moves it in time, or a timed burst was late.
    slips: _Count = 0
    #: Orders that came too late to be carried out.
    late: _Count = 0
    #: How many readings it has; None for made-up ones.
    rows: _Count | None = None
    #: Each is stated once, and otherwise the field is left out.
    offer: Offer | UnsetType = UNSET


class Hello(Struct, frozen=True):
    protocol: int
    device: int
    #: The profile's fingerprint, sample rate and frequency.
    link: _Text


class Welcome(Struct, frozen=True):
    refusal: _Text = ""


class DeviceConnection(Protocol):
    """A device, on this host or another. It answers each request with one status."""

    def send(self, request: Request) -> None: ...

    def receive(self) -> Status: ...

    def close(self) -> None: ...
