"""Give the simulator's true channel to the receiver, to measure what channel estimation costs."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ..channel.model import Channel
from ..channel.paths import Paths
from ..dsp import Block, Complex, Real, from_db
from ..errors import require
from ..profile import Profile
from ..radio.loopback import Loopback
from ..receiver.ofdm import payload_starts
from ..schemes import layout_of

# With these impairments, a received resource element is not simply a gain times the sent one.
_DISTORTIONS = ("clock_ppm", "iq_imbalance", "phase_noise_deg", "bits", "headroom_db", "backoff_db")
_MOST_GAINS = 2**23


@dataclass(frozen=True)
class _Sent:
    """The channel of one simulated burst."""

    paths: Paths
    #: Positions in the stream: the time 0 of `paths`, the sample at which the phases of the CFOs
    #: are 0, and the end of the block.
    start: int
    middle: float
    end: int
    #: `[device]`, the samples from `start` to its burst.
    lags: Real


def check_true_channel(profile: Profile, channel: Channel) -> None:
    """Raise an `InputError` if the true channel is not defined, or is too large for memory."""
    for name in _DISTORTIONS:
        clean = getattr(channel, name) == getattr(Channel, name)
        require(clean, f"the true channel is not defined with {name}")
    layout = layout_of(profile)
    gains = channel.antennas * profile.devices * layout.symbols * len(layout.subcarriers)
    require(gains <= _MOST_GAINS, f"the true channel would be over {_MOST_GAINS} gains a burst")


class TrueChannel:
    """Remembers the channel of each simulated burst, and returns it when the receiver asks."""

    def __init__(self, profile: Profile, channel: Channel) -> None:
        check_true_channel(profile, channel)
        self._layout = layout_of(profile)
        self._antenna_gains = np.sqrt(from_db(channel.antenna_gain_db or [0]))[:, None]
        self._sent: deque[_Sent] = deque()

    def add(self, loopback: Loopback, block: Block, lags: Real) -> None:
        """Remember the channel of the burst that `loopback` has just delivered as `block`."""
        assert loopback.truth_position is not None
        middle = (block.position + block.end) / 2
        self._sent.append(_Sent(loopback.truth, loopback.truth_position, middle, block.end, lags))

    def __call__(self, starts: Real) -> Complex:
        """Return H `[device, symbol, antenna, subcarrier]` for FFT windows at these positions."""
        layout, sent = (
            self._layout,
            next((s for s in self._sent if s.end > starts[0]), self._sent[-1]),
        )
        frequencies = layout.subcarriers / layout.fft_size
        middles = starts + (layout.fft_size - 1 - layout.cyclic_prefix) / 2
        late = sent.start + sent.lags[:, None] + payload_starts(layout) - starts
        cycles = (sent.paths.offsets[:, None] * (middles - sent.middle))[..., None]
        ramps = np.exp(2j * np.pi * (cycles - late[..., None] * frequencies))
        H = sent.paths.response(frequencies, middles - sent.start).transpose(3, 1, 2, 0)
        return H * ramps[:, :, None] * self._antenna_gains

    def forget(self, position: float) -> None:
        """Forget the bursts that ended before this position in the stream."""
        while len(self._sent) > 1 and self._sent[0].end < position:
            self._sent.popleft()
