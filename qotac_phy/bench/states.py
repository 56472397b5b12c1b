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
    """What the access point knows about one device. It is one line of the bench's table.

    A measurement is None until the device has been heard.

    Attributes:
        state: "absent" if the device has not joined or its radio has failed, and "starting" while
            its radio is opened. It is "searching" while its timing is unknown, "armed" while
            a timed device confirms its time, and "locked" when it is synchronised and sends data.
        snr_db: Its SNR, averaged over the recent bursts.
        delay_samples, offset_hz: Its residual delay and carrier frequency offset (CFO) in the
            last burst, relative to the other devices.
        crystal_ppm: The error of its crystal, relative to that of the access point. It is None
            if the bench does not track it.
        bursts_heard: The number of bursts in which its pilots were heard.
        locks: How many times it has become locked. More than 1 means that it was lost in between.

    Example:
        >>> from qotac_phy import emulated_bench, run_bench
        >>> with emulated_bench("pluto") as bench:
        ...     device = run_bench(bench, bursts=5).devices[0]
        >>> print(device.state, device.locks)
        locked 1
    """

    state: State = State.ABSENT
    snr_db: float | None = None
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
