"""Flags for what the data show: collisions, a wrong prior, stale precoding or a weak link."""

import numpy as np

from ... import flags
from ...dsp import Real, energy, to_db
from ...results import Flag
from ...theory.combiners import conventional_combiner, mmse_weights
from ..resource_grid import DataBlock, ReceivedGrid

# Power from an unknown direction counts as a transmitter at this many times the noise.
_UNKNOWN_TRANSMITTER = 3
# An error variance 6 dB above the prediction is worth a flag.
_WORSE_THAN_PREDICTED = 4
# A phase error of 20° alone limits the NMSE to −9 dB.
_STALE_DEG = 20
# An NMSE of −3 dB leaves a result little better than a guess from the prior.
_USELESS_NMSE = 0.5
_SAMPLED_ELEMENTS = 256


def _unexplained_power(block: DataBlock) -> float:
    """Return the data's power outside the heard devices' directions, over that of the noise."""
    count = block.signs[:, 0].size
    y, H, noise, channel_error = block.model(np.arange(0, count, 1 + count // _SAMPLED_ELEMENTS))
    variance, H, y = noise + channel_error, H.astype(complex), y[..., None]
    rest = y - H @ (mmse_weights(H, 1e-4 * variance).conj().mT @ y)
    return float((energy(rest[..., 0]) / variance).mean()) / y.shape[1]


def _phase_spread_deg(block: DataBlock, c: Real) -> float:
    """Return the RMS phase at which precoded devices arrive, in the middle of the grid."""
    groups, _, subcarriers = block.signs.shape
    _, H, noise, channel_error = block.model(
        np.array([groups // 2 * subcarriers + subcarriers // 2])
    )
    u = conventional_combiner(H.astype(complex), noise + channel_error, c)
    return float(np.degrees(np.sqrt(c**2 @ np.angle(u[0].conj() @ H[0]) ** 2 / (c @ c + 1e-30))))


def data_flags(
    received: ReceivedGrid,
    block: DataBlock,
    c: Real,
    *,
    nmse: float,
    check_factor: float,
    prior_factor: float,
    disturbed: bool,
) -> tuple[list[Flag], bool]:
    """Return the flags, and whether the sums are unusable.

    Parameters:
        received: The burst.
        block: Its last block of data.
        c: `[device]`, the weights of the first sum in that block.
        nmse: The predicted NMSE of the worse stream.
        check_factor: By how much the check values have raised the error variance.
        prior_factor: By how much the readings' measured power has raised it.
        disturbed: Whether interference has hit a part of the data.
    """
    layout, found = received.layout, []
    # Only a missing device leaves a direction in which such a transmitter could be mistaken for it.
    missing = sum(received.header.heard.tolist()) < min(layout.devices, len(received.grid))
    unknown = missing and _unexplained_power(block) > _UNKNOWN_TRANSMITTER
    if unknown:
        message = "a collision, or two devices with one number"
        found.append(flags.COLLIDED(f"data came from a transmitter without pilots: {message}"))
    elif disturbed and not received.channel.too_fast:
        causes = "interference, a dropout, lost samples, and a brief change of the gain"
        found.append(
            flags.COLLIDED(f"part of the data is disturbed. The likely causes are {causes}")
        )
    if failed := check_factor > _WORSE_THAN_PREDICTED:
        loss = f"{to_db(check_factor):.0f} dB"
        found.append(flags.CHECKS(f"the check values are {loss} worse than predicted"))
    if prior_factor > _WORSE_THAN_PREDICTED:
        loss = f"{to_db(prior_factor):.0f} dB"
        found.append(flags.PRIOR(f"the readings are unlike the prior, which costs {loss}"))
    if layout.profile.precoded and (spread := _phase_spread_deg(block, c)) > _STALE_DEG:
        message = f"the devices arrive {spread:.0f}° out of phase"
        found.append(flags.STALE(f"the precoding weights are stale or not yet set: {message}"))
    if weak := nmse > _USELESS_NMSE:
        found.append(flags.WEAK(f"the predicted NMSE is as high as {to_db(nmse):.1f} dB"))
    return found, bool(unknown or (failed and weak))
