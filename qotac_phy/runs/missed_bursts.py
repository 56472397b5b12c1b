"""Search a recording for bursts that the receiver's detector misses, and say why it misses them."""

import numpy as np

from .. import flags
from ..dsp import Complex
from ..files.recordings.capture import Capture, Pipe
from ..profile import Profile
from ..receiver.causes.late_start import find_signatures, late_start_flag, missing_samples
from ..receiver.stream import Receiver
from ..schemes import layout_of
from .playback import Playback

# The search is slow, so it covers only this many samples at the beginning of the recording,
# counted over all antennas.
_SEARCHED_SAMPLES = 2**21


def explain_missed_bursts(capture: Capture, profile: Profile) -> str | None:
    """Return a sentence that says why bursts are missed, or None if no cause is found."""
    if isinstance(capture, Pipe):  # It cannot be read a second time.
        return None
    pieces, wanted = [], _SEARCHED_SAMPLES // capture.antennas
    for block in Playback(capture, profile, quiet=True).blocks():
        pieces.append(block.samples[:, :wanted])
        if not (wanted := wanted - pieces[-1].shape[1]):
            break
    if not pieces:
        return None
    samples = np.concatenate(pieces, axis=1)
    return _late_starts(samples, profile) or _swapped_antennas(samples, profile)


def _late_starts(samples: Complex, profile: Profile) -> str | None:
    """Test whether most of the bursts lack a part of their preamble."""
    layout = layout_of(profile)
    missing = [missing_samples(samples, layout, at) for at in find_signatures(samples, layout)]
    cut = [count for count in missing if count]
    if 2 * len(cut) <= len(missing):
        return None
    message = late_start_flag(layout, float(np.median(cut))).message
    return f"{len(cut)} burst(s): {message}. Advice: {flags.LATE_START.advice}"


def _swapped_antennas(samples: Complex, profile: Profile) -> str | None:
    """Test whether I and Q are swapped on only some antennas, by decoding each antenna alone.

    The receiver corrects that in every burst that it finds. But those antennas have the opposite
    CFO, and at some CFOs they cancel the others in the detector.
    """
    swapped: list[str] = []
    normal: list[str] = []
    for antenna, own in enumerate(samples if len(samples) > 1 else ()):
        receiver = Receiver(profile)
        bursts = [b for b in receiver.feed(own) + receiver.finish() if b.number is not None]
        if bursts:
            mirrored = any(flag.code == flags.SWAPPED.code for flag in bursts[0].flags)
            (swapped if mirrored else normal).append(str(antenna))
    if not (swapped and normal):
        return None
    return (
        f"I and Q are swapped on antenna {', '.join(swapped)} but not on the others, which can "
        "hide the bursts. Advice: swap them back, or take the conjugate of those samples"
    )
