"""The states of a device on a bench, and the allowed transitions between them."""

from dataclasses import dataclass
from enum import StrEnum


class State(StrEnum):
    """The state of a device, as the access point sees it."""

    #: It has not joined, or its radio has failed.
    ABSENT = "absent"
    #: Its radio is being opened.
    STARTING = "starting"
    #: Its timing is unknown. A free-running device sends sounding bursts. A timed device is
    #: given the access point's time.
    SEARCHING = "searching"
    #: A timed device has the time, and sends a sounding burst to confirm it.
    ARMED = "armed"
    #: Its bursts are aligned with the others', and it sends data.
    LOCKED = "locked"


_STEPS = {
    State.ABSENT: {State.STARTING},
    State.STARTING: {State.SEARCHING, State.ABSENT},
    State.SEARCHING: {State.ARMED, State.LOCKED, State.ABSENT},
    State.ARMED: {State.LOCKED, State.SEARCHING, State.ABSENT},
    State.LOCKED: {State.SEARCHING, State.ABSENT},
}


class RadioState(StrEnum):
    """The state of a radio, as its device reports it."""

    IDLE = "idle"
    STARTING = "starting"
    RUNNING = "running"
    FAILED = "failed"


@dataclass
class DeviceState:
    """What the access point knows about one device. It is one line of the bench's table."""

    state: State = State.ABSENT
    snr_db: float | None = None
    #: Its residual delay and CFO in the last burst, relative to the other devices.
    delay_samples: float | None = None
    offset_hz: float | None = None
    crystal_ppm: float | None = None
    bursts_heard: int = 0
    locks: int = 0


def change_state(device: DeviceState, state: State) -> None:
    """Move a device to a new state, and count each time that it becomes locked."""
    allowed = state == device.state or state in _STEPS[device.state]
    assert allowed, f"{device.state} to {state}"
    if state == State.LOCKED and device.state != State.LOCKED:
        device.locks += 1
    device.state = state
