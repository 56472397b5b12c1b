"""The result of a round, and how a model takes a step with it."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real as RealNumber
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..dsp import Boolean
from ..errors import require
from ..results import Flag
from ..settings import located
from .tensors import Update

# The names that PyTorch, Keras and Flax give to the running variance of a BatchNorm layer.
_VARIANCE_NAME = re.compile(r"((running|moving)_|^|[./])var(iance)?(:0)?$")


@dataclass(frozen=True, eq=False, kw_only=True)
class Aggregate:
    """The result of one round of aggregation.

    Attributes:
        mean: The mean of the devices that were heard, in the form of one device's update. For a
            vote, it holds the majority signs.
        std: The predicted standard error of each value of the mean, in the same form.
        low, high: The ends of an interval that holds the true mean, in the same form. Unlike
            `std`, the interval is also valid for the few large values of a sparse update.
        heard: `[device]`, true for the devices that are in the mean. A scheme without pilots
            cannot tell who was heard, so this is then true for all devices that were told to send.
        nmse_db: The normalised mean squared error (NMSE) of the mean over all tensors, in dB. It
            is measured if all updates are on this host, and otherwise predicted from `std`.
        flags: The receiver's flags for the bursts that are in the mean, one for each code.
        scheme, spreading, precoding: The link's settings in this round.
        bursts, data_symbols: How many bursts and OFDM data symbols were sent, including those
            that were sent again.
        air_time_s: The time that these bursts take without pauses between them, in seconds. A
            simulation with precoding also counts its sounding bursts.

    Example:
        >>> import numpy as np
        >>> from qotac_phy import aggregate
        >>> updates = [{"w": np.full(100, 1.0)}, {"w": np.full(100, 3.0)}, None]
        >>> result = aggregate(updates, model="ideal", min_devices=2)
        >>> round(result.mean["w"].mean()), result.heard.tolist(), result.nmse_db < -20
        (2, [True, True, False], True)
    """

    mean: Any
    std: Any
    low: Any
    high: Any
    heard: Boolean
    nmse_db: float
    flags: tuple[Flag, ...]
    scheme: str
    spreading: int
    precoding: str
    bursts: int
    data_symbols: int
    air_time_s: float

    def apply(
        self, model: Any, *, step: float = 1.0, variances: Collection[Any] | None = None
    ) -> Any:
        """Return the model plus the mean, and keep the model's variances positive.

        Noise can make a running variance of BatchNorm negative, and the network's output is then
        NaN. So a variance that would fall below its own standard error is raised to that error.

        Parameters:
            model: The global model, in the form of an update. It is not changed. Entries that the
                updates did not have are copied.
            step: The factor on the mean, such as the step size of signSGD. It does not apply to
                an entry that is one integer, such as a count of batches.
            variances: The keys, or the positions in a list, of the entries that are variances. By
                default they are found by names such as `running_var`. An entry without a name
                counts as a variance if it has one axis, all of its values are positive, and none
                of them would fall more than six standard errors below zero.

        Returns:
            The new model, in the form and the types of `model`.

        Example:
            >>> import numpy as np
            >>> from qotac_phy import aggregate
            >>> model = {"running_var": np.ones(100)}
            >>> result = aggregate([{"running_var": np.full(100, -0.999)}] * 4, model="ideal")
            >>> bool(result.apply(model)["running_var"].min() > 0)
            True
        """
        require(not hasattr(model, "state_dict"), "apply takes model.state_dict(), not the model")
        require(isinstance(step, RealNumber) and math.isfinite(step), "step must be a number")
        with located("the model"):
            own = Update.of(model)
        mean, std = _entries(self.mean, own), _entries(self.std, own)
        for key, change in mean.items():
            what = "the vector" if key is None else f"entry {key!r:.60}"
            shape = own.arrays[key].shape if key in own.arrays else "missing"
            require(
                shape == change.shape,
                f"{what} is {change.shape} in the updates, but {shape} in the model",
            )
        if own.is_one_array and any(x.dtype.kind != "f" for x in own.arrays.values()):
            return self.apply(np.asarray(model, float), step=step)
        kept = variance_keys(self, own, step) if variances is None else variances
        require(
            not isinstance(kept, str) and all(key in own.arrays for key in kept),
            "variances must be a list of keys or positions that the model has",
        )
        new = {key: old.copy() for key, old in own.arrays.items()}
        for key, change in mean.items():
            old = own.arrays[key]
            if old.size == 1 and "f" not in (old.dtype.kind, change.dtype.kind):
                new[key] = old + change
                continue
            new[key] = old + step * change.astype(float)
            if key in kept:
                # If a scheme gives no standard error, a variance may at most be halved.
                floor = np.where(np.isnan(std[key]), old / 2, abs(step) * std[key].astype(float))
                new[key] = np.maximum(new[key], floor)
        return own.with_entries(new)


def _entries(values: Any, model: Update) -> dict[Any, NDArray[Any]]:
    """Return a part of a result by the model's keys. One array is split if the model is a list."""
    listed = isinstance(model.given, list | tuple) and None not in model.arrays
    if listed and isinstance(values, np.ndarray):
        return dict(enumerate(values))
    return Update.of(values).arrays


def variance_keys(result: Aggregate, model: Update, step: float) -> list[Any]:
    """Return the keys of the model's entries that `Aggregate.apply` takes as variances."""
    mean, std = _entries(result.mean, model), _entries(result.std, model)

    def is_variance(key: Any, old: NDArray[Any]) -> bool:
        if not str(key).isdigit():
            return bool(_VARIANCE_NAME.search(str(key)))
        highest = old + step * mean[key].astype(float) + 6 * abs(step) * std[key].astype(float)
        return old.ndim == 1 and not np.any((old <= 0) | (highest <= 0))

    floats = {key: x for key, x in model.arrays.items() if key in mean and x.dtype.kind == "f"}
    return [key for key, old in floats.items() if is_variance(key, old)]
