"""Validation for the frozen dataclasses that hold a user's settings, such as `Profile`."""

import dataclasses
import difflib
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, get_type_hints

import msgspec
import numpy as np

from .errors import InputError, require

T = TypeVar("T")

_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)


@contextmanager
def located(where: object, separator: str = ": ") -> Iterator[None]:
    """Put `where`, such as a file's name, in front of any `InputError` raised in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}{separator}{error}") from None


def require_known(name: object, known: Collection[str], kind: str) -> None:
    """Raise an `InputError` if `name` is not in `known`, and suggest the most similar name."""
    if isinstance(name, str) and name in known:
        return
    near = difflib.get_close_matches(str(name)[:100], known, n=1, cutoff=0.65)
    near = near or [key for key in known if len(str(name)) > 2 and str(name) in key][:1]
    hint = f"; the known ones are {', '.join(known):.200}" if len(known) <= 16 else ""
    hint = f"; the nearest known one is {near[0]!r}" if near else hint
    raise InputError(f"unknown {kind} {name!r:.40}{hint}")


def require_within(name: str, value: float, low: float, high: float) -> None:
    """Raise an `InputError` unless low ≤ value ≤ high."""
    require(low <= value <= high, f"{name} must be from {low:g} to {high:g}, not {value!s:.30}")


def _plain(value: Any) -> Any:
    """Convert NumPy values and tuples to plain Python values, and refuse NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        require(math.isfinite(value), f"must be finite, not {value}")
    return value


def check_types(settings: Any, skip: Collection[str] = ()) -> None:
    """Convert each field of a frozen dataclass to its annotated type, or raise an `InputError`."""
    for name, hint in _hints(type(settings)).items():
        if name in skip:
            continue
        with located(name):
            given = _plain(getattr(settings, name))
            try:
                object.__setattr__(settings, name, msgspec.convert(given, hint, strict=False))
            except (msgspec.ValidationError, OverflowError) as error:
                reason = re.sub(r"`| \| null| - at .*", "", str(error)).lower()
                raise InputError(f"{given!r:.40} does not fit: {reason}") from None


def lower_keys(table: object) -> dict[str, Any]:
    """Return a copy of a table with its keys in lower case."""
    if not isinstance(table, Mapping):
        raise InputError("must be a table of keys and values")
    lowered = {str(key).strip().lower(): value for key, value in table.items()}
    require(len(lowered) == len(table), "has one key twice, in different letter case")
    return lowered


def from_table(cls: type[T], table: object, **given: Any) -> T:
    """Build a settings dataclass from a table's keys, and from the fields in `given`."""
    values = lower_keys(table)
    fields = {f.name: f for f in dataclasses.fields(cls) if f.name not in given}  # type: ignore[arg-type]
    for key in values:
        require_known(key, fields, "key")
    for name, field in fields.items():
        optional = not (field.default is field.default_factory is dataclasses.MISSING)
        require(optional or name in values, f"needs the key {name!r}")
    return cls(**values, **given)


def to_table(settings: Any) -> dict[str, Any]:
    """Return the fields of a settings dataclass that differ from their defaults."""
    values = ((field, getattr(settings, field.name)) for field in dataclasses.fields(settings))
    return {field.name: value for field, value in values if value != field.default}
