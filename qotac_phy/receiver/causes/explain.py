"""Replace the flags of a damaged burst by its true cause, where that can be told.

The receiver assumes a channel that changes smoothly and fits the cyclic prefix. A fault that breaks
this assumption looks to it like fast fading or like a collision. So a burst with such flags gets a
second look here. To add a cause, write a test that returns its flag, and call it in `_find_cause`.
"""

from dataclasses import replace

import numpy as np

from ... import flags
from ...dsp import Complex, power
from ...frame.layout import Layout
from ...results import Burst, Flag
from ..acquire import acquire
from ..ofdm import Sync
from ..windows import Window
from .delay_spread import long_delay_spread
from .gain_step import step_between_blocks, step_inside_block
from .late_start import find_signatures, late_start_flag, missing_samples
from .lost_samples import (
    lost_before_pilots,
    lost_between_blocks,
    lost_inside_block,
    lost_inside_preamble,
)
from .pilot_blocks import PilotBlocks, difference


def _codes(*types: flags.FlagType) -> set[str]:
    return {flag_type.code for flag_type in types}


# These flags name a cause, which may be wrong. They are dropped if another cause is found.
_GUESSES = _codes(
    flags.MOTION,
    flags.COLLIDED,
    flags.INTERFERENCE,
    flags.OFFSET,
    flags.DELAY,
    flags.PRIOR,
    flags.STALE,
)
# These do so too, and they also say that the signature or the header could not be read.
_FOREIGN = _codes(flags.OTHER_PROFILE, flags.OTHER_VERSION)
_UNREADABLE = _FOREIGN | _codes(flags.HEADER, flags.OUT_OF_STEP, flags.BURST_NUMBERS)
_WORTH_A_LOOK = _GUESSES | _UNREADABLE | _codes(flags.CHECKS, flags.WEAK)

# Phase noise and IQ images make two blocks differ by up to this share of their power.
_DISTORTION = 3e-4
# A block is damaged if this share of the pilots' power fits no channel, and if that is this many
# times as much as in the best block. Fading disturbs all blocks about equally, and far less. Both
# limits are empirical, and `test_real_motion_is_still_called_motion` checks them.
_DAMAGED_SHARE, _DAMAGED_RATIO = 0.02, 8
# A block has vanished if its power is this share of the strongest block's.
_VANISHED = 0.03


def name_true_cause(burst: Burst, window: Window, layout: Layout) -> Burst:
    """Return the report with better flags. Its rows stay the same."""
    codes = {flag.code for flag in burst.flags}
    if flags.CUT.code in codes:  # The missing samples explain all that seems wrong with the pilots.
        return replace(burst, flags=tuple(f for f in burst.flags if f.code not in _GUESSES))
    if not codes & _WORTH_A_LOOK:
        return burst
    preamble = acquire(window, layout)
    if (cause := _find_cause(preamble.samples, layout, preamble.sync, codes)) is None:
        return burst
    if cause.code in _GUESSES and not codes & _codes(flags.MOTION, flags.COLLIDED):
        return burst  # A list of likely causes is worth giving only in place of a single guess.
    others = [flag for flag in burst.flags if flag.code not in _GUESSES | _UNREADABLE]
    if codes & _UNREADABLE and cause.code != flags.LATE_START.code:
        others.append(flags.HEADER("the header cannot be decoded"))
    return replace(burst, flags=(cause, *others))


def _find_cause(samples: Complex, layout: Layout, sync: Sync, codes: set[str]) -> Flag | None:
    """Run the tests, from the beginning of the burst to its end."""
    if codes & _UNREADABLE:
        beginning = samples[:, : 2 * layout.body_start]
        signatures = find_signatures(beginning, layout)
        if len(signatures) and (missing := missing_samples(beginning, layout, signatures[0])):
            return late_start_flag(layout, missing)
        if codes & _FOREIGN and not len(signatures):
            return None
        if cause := lost_inside_preamble(samples, layout, sync):
            return cause
    if not layout.coherent:
        return None

    blocks = PilotBlocks(samples, layout, sync)
    cause = lost_before_pilots(blocks) or _abrupt_change(blocks)
    if cause is None and not codes & _codes(flags.CLIPPED, flags.BURST_NUMBERS):
        cause = long_delay_spread(blocks)
    if cause is None and _has_damaged_block(blocks):
        return flags.COLLIDED(
            "some of the pilots are damaged or missing. The likely causes are a collision, lost "
            "samples, and a transmitter that stopped early"
        )
    return cause


def _abrupt_change(blocks: PilotBlocks) -> Flag | None:
    """Compare each block with its neighbour, going outwards from the best one."""
    powers = power(blocks.gains).mean(axis=(1, 2, 3))
    best = int(np.argmin(blocks.misfit / (powers + 1e-30) + (powers == 0)))
    # Two blocks differ by the noise of both.
    noise = 2 * float(blocks.misfit[best] + _DISTORTION * powers[best])
    likely = None
    for step, end in ((1, len(powers) - 1), (-1, 0)):
        for good in range(best, end, step):
            other = good + step
            if difference(blocks.gains[good], blocks.gains[other]) < 2 * noise:
                continue
            tests = [lost_inside_block, lost_between_blocks, step_inside_block, step_between_blocks]
            if blocks.misfit[other] <= noise:  # A change inside the block would have disturbed it.
                tests = [lost_between_blocks, step_between_blocks]
            for test in tests:
                flag = test(blocks, good, other, noise)
                if flag is not None and flag.code not in _GUESSES:
                    return flag
                likely = likely or flag
    return likely


def _has_damaged_block(blocks: PilotBlocks) -> bool:
    powers = power(blocks.gains).mean(axis=(1, 2, 3))
    limit = max(_DAMAGED_RATIO * blocks.misfit.min(), _DAMAGED_SHARE * powers.mean())
    only_noise = (powers < _VANISHED * powers.max()) & (powers < 2 * blocks.misfit + 1e-30)
    return bool(
        blocks.misfit.max() > limit or only_noise.any() or (blocks.misfit > powers / 2).any()
    )
