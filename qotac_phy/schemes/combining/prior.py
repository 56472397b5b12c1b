"""Measure the readings' power, so that a wrong prior shows in the error bars.

The misalignment's error eᵀ s depends on the symbols' four power levels: the common and the
individual one, on I and on Q. The mean powers of the estimates ŝ = B s + noise are linear in these
levels, with the coefficients F_ij = ‖P_i B P_j‖², where P_i projects onto level i. So the
difference between the measured and the expected powers gives the change of the levels, by
regularised least squares (the method of moments).
"""

import math

import numpy as np

from ...dsp import Complex, Real
from ...frame.layout import Layout
from ...kernels.errors import level_powers
from ...kernels.jit import helper
from ...theory.combiners import level_covariance, real_channel
from ..resource_grid import DataBlock

# The readings count as unlike the prior where a mean power is this many standard errors off.
_SIGNIFICANT = 3.5
# A misalignment under this share of the whole error variance changes an error bar by under 0.2 dB.
_NEGLIGIBLE_SHARE = 0.05
# B is averaged over this many resource elements, spread over the band.
_SAMPLED_ELEMENTS = 6


@helper
def significant_ratio(statistics: Real, samples: float, dimensions: int) -> float:
    """Compare the power of the data with that of the check values, which follow the prior.

    Returns 0 if chance explains the difference at all levels. Otherwise it returns the largest
    ratio of the two, or 1 if that is more. `statistics` is from `power_statistics`, and its means
    are as uncertain as those of `samples` values.
    """
    largest = 0.0
    for row in range(len(statistics)):
        freedom = samples * (max(dimensions - 1, 1) if row % 2 else 1)
        ratio = (statistics[row, 1] + 1e-6) / (statistics[row, 0] + 1e-6)
        if abs(ratio - 1) * math.sqrt(freedom / 2) > _SIGNIFICANT:
            largest = max(largest, ratio, 1.0)
    return largest


def prior_may_matter(ratio: float, devices: int, dimensions: int, share: float) -> bool:
    """Return True if the readings differ from the prior, and the error bars could depend on it.

    `ratio` is from `significant_ratio`, and `share` is the misalignment's share of the error
    variance under the stated prior.
    """
    # If most of the symbols' power is invisible, the ratio is too weak a test.
    return (dimensions < devices and share > 0.5) or share * ratio > _NEGLIGIBLE_SHARE


def _response(block: DataBlock, levels: Real) -> tuple[Real, Real]:
    """Return F `[4, 4]`, and the expected powers tr(P_i B) of some elements, `[element, 4]`.

    Both are for symbols that are scaled to unit variance by the assumed levels.
    """
    devices, count = len(block.terms), block.signs[:, 0].size
    elements = np.arange(1, 2 * _SAMPLED_ELEMENTS, 2) * count // (2 * _SAMPLED_ELEMENTS)
    _, H, noise, channel_error = block.model(elements)
    H_r = real_channel(H) @ level_covariance(devices, np.sqrt(levels))
    gram = H_r.mT @ H_r * (2 / (noise + channel_error))[:, None, None]
    identity = np.eye(2 * devices)
    B = (identity - np.linalg.inv(identity + gram)).reshape(-1, 2, devices, 2, devices)
    # The projection onto a common level is the mean over the devices, and the rest is individual.
    left = B.mean(axis=2, keepdims=True)
    rows = np.stack([np.broadcast_to(left, B.shape), B - left], axis=2)
    common = rows.sum(axis=-1) ** 2 / devices
    parts = np.stack([common, np.vecdot(rows, rows) - common], axis=-1)
    shared = np.einsum("erkrj->er", B) / devices
    expected = np.stack([shared, np.einsum("erkrk->er", B) - shared], axis=-1)
    return parts.sum(axis=3).mean(axis=0).reshape(4, 4), expected.reshape(-1, 4)


def misalignment_factors(
    layout: Layout, part: int, block: DataBlock, e: Complex, measured: Real, elements: int
) -> Real:
    """Return `[stream]`, the misalignment's variance at the measured over the stated levels.

    `measured[4]` are the mean powers of ŝ in so many `elements` of data.
    """
    assumed = layout.scheme.assumed_levels
    stated = (layout.scheme.sent_levels[part] / assumed).ravel()
    # A level that the antennas cannot observe stays near its stated value. It can at most be so
    # large that it holds all of the stream's power.
    stream_power = assumed[:, 1:] + (assumed[:, :1] - assumed[:, 1:]) / layout.devices
    room = (np.array([layout.devices, 1]) * stream_power / assumed).ravel()
    regulariser = np.diag(2 / np.where(stated > 0, room**2, 1e-12))

    # On a frequency-selective channel the expected powers are uncertain too, as if there were
    # fewer elements.
    F, expected = _response(block, assumed)
    scatter = expected.var(axis=0) / (2 * len(expected) * F.diagonal() + 1e-9)
    samples = 1 / (1 / elements + scatter.max())
    information = samples * F
    difference = samples * (measured / assumed.ravel() - expected.mean(axis=0) - F @ (stated - 1))
    inverse = np.linalg.inv(information + regulariser)
    change = np.maximum(inverse @ difference, -stated)

    weights = np.array([level_powers(own).mean(axis=1) * assumed.ravel() for own in e])
    predicted, shift, response = weights @ stated + 1e-30, weights @ change, weights @ inverse
    uncertainty = np.sqrt(2 * np.abs(np.vecdot(response @ information, response)))
    # Ignore a correction that is smaller than two standard errors, and never predict less.
    shift *= np.maximum(0, 1 - (2 * uncertainty / (np.abs(shift) + 1e-30)) ** 2)
    return np.maximum(predicted + shift, np.minimum(2 * uncertainty, predicted)) / predicted
