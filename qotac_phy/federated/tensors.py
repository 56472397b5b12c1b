"""Convert a model's tensors to NumPy arrays, and convert results back to the model's own form."""

import hashlib
import math
import sys
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..dsp import Real
from ..errors import InputError, require
from ..settings import located


def _is_torch(tensor: object) -> bool:
    return hasattr(tensor, "detach") and hasattr(tensor, "new_tensor")


def _array(tensor: Any) -> NDArray[Any]:
    try:
        if _is_torch(tensor):
            tensor = tensor.detach().cpu()
            # NumPy lacks bfloat16 and the 8-bit floats.
            narrow = tensor.is_floating_point() and tensor.element_size() < 4
            tensor = (tensor.float() if narrow else tensor).numpy()
        array = np.asarray(tensor)
        if array.dtype.kind in "OUS":  # Decimals, fractions, or numbers that are written as text.
            array = array.astype(float)
    except (ValueError, TypeError, RuntimeError, OverflowError):
        array = np.asarray(None)
    require(array.dtype.kind in "biuf", "must be real numbers, all of one shape")
    return array


def _is_model(update: object) -> bool:
    return isinstance(update, Mapping) or (
        isinstance(update, list | tuple) and any(getattr(x, "ndim", 0) for x in update)
    )


@dataclass(frozen=True, eq=False)
class Update:
    """One device's vector, mapping of tensors or list of tensors."""

    given: Any
    #: The entries by their key, or by their position in a list. A plain vector has the key None.
    arrays: dict[Any, NDArray[Any]]

    @classmethod
    def of(cls, given: Any) -> "Update":
        if not _is_model(given):
            return cls(given, {None: _array(given)})
        arrays = {}
        for key, tensor in given.items() if isinstance(given, Mapping) else enumerate(given):
            with located(f"entry {key!r:.60}"):
                arrays[key] = _array(tensor)
        return cls(given, dict(sorted(arrays.items(), key=lambda item: str(item[0]))))

    def _is_counter(self, key: Any) -> bool:
        array = self.arrays[key]
        return array.size == 1 and array.dtype.kind != "f" and not self.is_one_array

    @property
    def tensors(self) -> dict[Any, NDArray[Any]]:
        """The entries that are sent over the air, which are all except the counters."""
        return {key: x for key, x in self.arrays.items() if not self._is_counter(key)}

    @property
    def counters(self) -> list[int]:
        """The entries that are one integer, such as a count of batches. They are sent as data."""
        return [int(x.item()) for key, x in self.arrays.items() if self._is_counter(key)]

    @property
    def size(self) -> int:
        return sum(array.size for array in self.tensors.values())

    @property
    def shapes(self) -> dict[Any, tuple[int, ...] | str]:
        return {
            key: "a counter" if self._is_counter(key) else x.shape for key, x in self.arrays.items()
        }

    @property
    def digest(self) -> str:
        """A hash of the names and shapes, to compare them with those on another host."""
        return hashlib.sha256(repr(self.shapes).encode()).hexdigest()[:16]

    def per_value(self, per_tensor: ArrayLike) -> Real:
        """Repeat one number for each tensor, to give one number for each of its values."""
        return np.repeat(per_tensor, [array.size for array in self.tensors.values()])

    @cached_property
    def is_one_array(self) -> bool:
        """True for a vector, and for a list of NumPy arrays that all have the same shape."""
        if None in self.arrays or isinstance(self.given, Mapping):
            return None in self.arrays
        one_shape = len({array.shape for array in self.arrays.values()}) == 1
        return one_shape and not any(map(_is_torch, self.given))

    def like(self, values: Real, counters: Sequence[Fraction], rounding: int = 0) -> Any:
        """Return `values`, a vector of all tensors' values, in the form and types of this update.

        A value that a type cannot hold is rounded down if `rounding` is −1, up if it is +1, and
        to the nearest value if it is 0. If the update is one array, the result is one array of
        doubles, and nothing is rounded.
        """
        whole: Any = (math.floor, round, math.ceil)[rounding + 1]
        stops = np.cumsum([array.size for array in self.tensors.values()])
        pieces, counts = (
            iter(np.split(values, stops)),
            map(whole, counters),
        )
        made = {}
        for key, array in self.arrays.items():
            own = np.array(next(counts) if self._is_counter(key) else next(pieces))
            made[key] = own.reshape(array.shape)
        if None in made:
            return made[None]
        if self.is_one_array:
            return np.stack([made[i] for i in range(len(made))])
        return self.with_entries(made, rounding)

    def with_entries(self, entries: Mapping[Any, NDArray[Any]], rounding: int = 0) -> Any:
        """Return one new array for each key of `arrays`, in the form and types of this update."""
        if None in entries:
            return self._typed(None, entries[None], rounding)
        if not isinstance(self.given, Mapping):
            kind = tuple if isinstance(self.given, tuple) else list
            return kind(self._typed(i, entries[i], rounding) for i in range(len(entries)))
        mapping = OrderedDict if isinstance(self.given, OrderedDict) else dict
        return mapping((key, self._typed(key, entries[key], rounding)) for key in self.given)

    def _typed(self, key: Any, values: NDArray[Any], rounding: int) -> Any:
        given, dtype = self.given if key is None else self.given[key], self.arrays[key].dtype
        if dtype.kind == "f":
            if rounding:
                # Move by one unit in the last place, so that rounding cannot move back past it.
                kind = (
                    sys.modules["torch"].finfo(given.dtype) if _is_torch(given) else np.finfo(dtype)
                )
                step = float(kind.eps) * np.maximum(np.abs(values), float(kind.tiny))
                values = values + rounding * step * (values != 0)
            values = np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max)
        elif values.dtype.kind == "f":
            limits = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
            values = np.clip(
                (np.floor, np.rint, np.ceil)[rounding + 1](values),
                float(limits[0]),
                float(limits[1]),
            )
        values = np.asarray(values, dtype)
        if _is_torch(given):
            return given.new_tensor(values)
        scalar_type: Any = type(given)
        return scalar_type(values.item()) if np.isscalar(given) else values


def updates_of(vectors: Any) -> list[Update | None]:
    """Return each device's update, and check that all have the same form.

    None stands for a device that is absent or on another host.
    """
    if not (isinstance(vectors, Sequence | Mapping) or _is_torch(vectors)):
        vectors = np.asarray(vectors)  # The rows of a table, such as a DataFrame, are the devices.
    listed = isinstance(vectors, Sequence) or getattr(vectors, "ndim", 0) > 0
    require(listed and len(vectors), "give a vector, a mapping or a list of tensors per device")
    updates: list[Update | None] = []
    for device, given in enumerate(vectors):
        with located(f"device {device}"):
            require(not np.isscalar(given), "the vectors must be [device, ...]")
            updates.append(None if given is None else Update.of(given))
    first, *others = [(k, update.shapes) for k, update in enumerate(updates) if update] or [(0, {})]
    for device, shapes in others:
        for key in {**first[1], **shapes}:
            if (own := shapes.get(key, "missing")) != (usual := first[1].get(key, "missing")):
                what = "the vector" if key is None else f"entry {key!r:.60}"
                raise InputError(
                    f"all must be of one shape, but {what} is {usual} on device {first[0]} "
                    f"and {own} on device {device}"
                )
    return updates
