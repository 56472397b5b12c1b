"""Run a `Follower` without a radio, on a recording or a ZeroMQ stream.

Sample n of the output leaves as sample n of the input arrives. A real radio's queues delay a
device's reaction. To model this, the output depends on no input of the last `NOTICE_S` seconds.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from ...dsp import Block
from ...errors import require
from ...files.recordings.capture import Capture
from ...files.text import StrPath
from ...profile import Profile
from ...radio.base import RadioSettings, rate_matches
from ...radio.connect import open_source
from .follower import Follower
from .message import NOTICE_S
from .output import open_output
from .settings import downlink_profile

# The input is processed in pieces of at most this duration.
_STEP_S = 0.01


def recorded_downlink(profile: Profile, capture: Capture) -> Iterator[Block]:
    """Yield the samples `[time]` of a recording's first antenna, after checking its tuning."""
    downlink_hz = downlink_profile(profile).center_frequency
    require(
        rate_matches(profile, capture.sample_rate or profile.sample_rate),
        f"{capture.name}: its sample rate is {capture.sample_rate or 0:.0f}, "
        f"but the profile's is {profile.sample_rate:.0f}",
    )
    for block, frequency in capture.blocks():
        require(
            abs((frequency or downlink_hz) - downlink_hz) < 1,
            f"{capture.name}: was recorded at {frequency or 0:.0f} Hz, "
            f"but the profile's downlink_frequency is {downlink_hz:.0f} Hz",
        )
        yield Block(block.samples[0], block.position)


def streamed_downlink(follower: Follower, address: str, stop: threading.Event) -> Iterator[Block]:
    """Yield the samples `[time]` of a ZeroMQ stream, until the device has finished or is stopped.

    While the stream pauses, the blocks are empty.
    """
    with open_source(RadioSettings(radio=address, antennas=1), follower.profile) as source:
        while not (stop.is_set() or follower.finished):
            block = source.read()
            yield Block(block.samples[0], block.position)


def follow_samples(
    follower: Follower,
    downlink: Iterable[Block],
    target: StrPath | RadioSettings,
    stop: threading.Event | None = None,
    on_block: Callable[[], None] | None = None,
) -> None:
    """Write to `target` what the device transmits while it receives these blocks.

    The work ends early if `stop` is set. `on_block` is called after each block.
    """
    profile = follower.profile
    delay, step = round(NOTICE_S * profile.sample_rate), round(_STEP_S * profile.sample_rate)
    description = f"What device {follower.device} transmits as it follows a beacon"
    delayed: deque[Block] = deque()
    with open_output(target, profile, profile.center_frequency, description, stop) as write:
        for block in downlink:
            for first in range(0, len(block.samples), step):
                piece = Block(block.samples[first : first + step], block.position + first)
                while delayed and delayed[0].end <= piece.position - delay:
                    follower.receive(delayed.popleft())
                delayed.append(piece)
                write(Block(follower.render(piece.position, len(piece.samples)), piece.position))
            if on_block:
                on_block()
            if stop and stop.is_set():
                break
    # The last samples no longer change the output, but they count in the device's status.
    for piece in delayed:
        follower.receive(piece)
