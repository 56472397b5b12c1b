"""The NMSE of one round."""

from collections.abc import Sequence

import numpy as np

from ..dsp import Real
from .packing import rms
from .tensors import Update


def _ratio_db(error_rms: float, signal_rms: float) -> float:
    with np.errstate(divide="ignore"):
        return float(20 * (np.log10(error_rms) - np.log10(signal_rms))) if error_rms else -np.inf


def measured_nmse_db(mean: Real, updates: Sequence[Update], weights: Real, vote: bool) -> float:
    """Return the NMSE against the weighted mean of the updates, or against their majority sign."""
    true = np.zeros(len(mean))
    for update, share in zip(updates, weights / weights.sum(), strict=True):
        first = 0
        for tensor in update.tensors.values():
            values = tensor.ravel()
            true[first : first + values.size] += np.sign(1.0 * values) if vote else share * values
            first += values.size
    true = np.sign(true) if vote else true
    return _ratio_db(rms(mean - true), rms(true))


def predicted_nmse_db(mean: Real, std: Real, unbiased: bool) -> float:
    """Return the NMSE that the standard errors predict.

    The error of an MMSE estimate is orthogonal to the estimate, so the true mean has the power of
    both together. The error of an unbiased estimate is orthogonal to the true mean instead.
    """
    error, estimate = rms(std), rms(mean)
    if unbiased and error:
        return _ratio_db(error, estimate * max(1 - (error / (estimate or error)) ** 2, 0) ** 0.5)
    return _ratio_db(error, float(np.hypot(estimate, error)))
