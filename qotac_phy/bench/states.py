"""The states of a device on a bench, and the steps between them."""

from dataclasses import dataclass
from enum import StrEnum


class State(StrEnum):
    """As the access point sees a device."""

    #: It has not joined, or its radio has failed.
    ABSENT = "absent"
    #: Its radio is being opened.
    STARTING = "starting"
    #: Its time is unknown. A free-running device is probed, and a timed one is given the time.
    SEARCHING = "searching"
    #: A timed device has the time, and is probed.
    ARMED = "armed"
    #: It arrives in step, and sends data.
    LOCKED = "locked"


_STEPS = {
    State.ABSENT: {State.STARTING},
    State.STARTING: {State.SEARCHING, State.ABSENT},
    State.SEARCHING: {State.ARMED, State.LOCKED, State.ABSENT},
    State.ARMED: {State.LOCKED, State.SEARCHING, State.ABSENT},
    State.LOCKED: {State.SEARCHING, State.ABSENT},
}


class RadioState(StrEnum):
    """As a device reports its radio: idle, starting, running, and then failed or idle again."""

    IDLE = "idle"
    STARTING = "starting"
    RUNNING = "running"
    FAILED = "failed"


@dataclass
class DeviceState:
    """A line of the bench's display."""

    state: State = State.ABSENT
    snr_db: float | None = None
    #: Its errors against the other devices, in the last burst.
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
