"""Selecting bursts from the batches that pass between stages."""

from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from ..dsp import Array

T = TypeVar("T")


def take(batch: T, chosen: Array) -> T:
    """The bursts marked in `chosen`, from an array or from a dataclass of such batches."""
    if chosen.all():
        return batch
    item: Any = batch
    if isinstance(item, np.ndarray):
        return item[chosen]  # type: ignore[return-value]
    return replace(item, **{f.name: take(getattr(item, f.name), chosen) for f in fields(item)})


def mix_antennas(matrix: Array, x: Array) -> Array:
    """Apply `[burst, antenna, antenna]` to `[burst, antenna, ...]`."""
    return (matrix @ x.reshape(*x.shape[:2], -1)).reshape(x.shape)
