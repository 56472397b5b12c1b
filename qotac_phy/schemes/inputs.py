"""The columns of readings that a scheme takes: their order, their checks and random values."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Real
from ..errors import InputError, RowError, require
from ..frame.codec import codec_of
from ..frame.prior import draw_stream_readings
from ..profile import Profile
from ..settings import located

if TYPE_CHECKING:
    from .base import Scheme

#: The readings of columns other than f and g, by the columns' names.
OtherInputs = Mapping[str, ArrayLike] | None


class Inputs:
    """The inputs of a scheme under a profile.

    Inside the package, a device's readings are one array `[column, row]`. Its columns are f and
    g, as far as the scheme takes them, and then the scheme's other inputs.
    """

    def __init__(self, profile: Profile, scheme: "Scheme") -> None:
        self._profile, self._scheme = profile, scheme
        #: The profile's streams that the scheme takes, by their names.
        self.streams = {
            name: stream
            for name, stream in zip("fg", profile.streams, strict=False)
            if name in scheme.inputs
        }
        #: The names of the other inputs.
        self.others = tuple(name for name in scheme.inputs if name not in ("f", "g"))
        self.columns = (*self.streams, *self.others)

    def named(self, readings: Real) -> dict[str, Real]:
        """Return a copy of the readings `[..., column, row]` as `{column: [..., row]}`."""
        return {name: readings[..., i, :].copy() for i, name in enumerate(self.columns)}

    def _given(self, f: Any, g: Any, inputs: OtherInputs) -> dict[str, Any]:
        """Return the arguments by column, and refuse a column that the scheme does not know."""
        require(inputs is None or isinstance(inputs, Mapping), "inputs must be a dict of columns")
        given = {name: x for name, x in (("f", f), ("g", g)) if x is not None}
        for name, values in (inputs or {}).items():
            require(
                name in ("f", "g", *self.others),
                f"the scheme {self._scheme.name} has no input {name!r:.40}; "
                f"its inputs are {', '.join(self.columns)}",
            )
            require(name not in given, f"the readings of {name} are given twice")
            given[name] = values
        for name in self.others:
            require(
                name in given,
                f"the readings of {name} are missing; the scheme {self._scheme.name} needs them "
                f'as inputs={{"{name}": ...}}',
            )
        return given

    def _column(self, name: str, values: Any) -> Real:
        """Check the readings of one column by itself."""
        try:
            require(not np.iscomplexobj(values), "complex")
            column = np.array(values, float)
        except (ValueError, TypeError):
            raise InputError(f"the readings of {name} must be real numbers") from None
        require(column.ndim == 1, f"{name} must be one-dimensional, not {column.shape}")
        allowed = self.allowed(name)
        if isinstance(allowed, range):
            steps = (np.where(np.isfinite(column), column, np.nan) - allowed.start) / allowed.step
            good = (steps == np.rint(steps)) & (steps >= 0) & (steps < len(allowed))
            cause = f"is not one of the whole numbers {allowed[0]} to {allowed[-1]}"
        else:
            good = np.isfinite(column) & (column >= allowed[0]) & (column <= allowed[1])
            cause = f"is outside the range [{allowed[0]:g}, {allowed[1]:g}]"
        if not good.all():
            row = int(np.argmin(good))
            cause = cause if np.isfinite(column[row]) else "is not a finite number"
            raise RowError(row, f"= {column[row]:.12g} {cause}", name)
        return column

    def allowed(self, name: str) -> tuple[float, float] | range:
        """Return the values that a column may take."""
        if name in self.streams:
            return self.streams[name].range
        return self._scheme.input_ranges.get(name, (-np.inf, np.inf))

    def check(self, f: ArrayLike | None, g: ArrayLike | None, inputs: OtherInputs = None) -> Real:
        """Check the readings of one device, and return them as `[column, row]`."""
        given, columns = self._given(f, g, inputs), []
        if len(self.streams) == len(self._profile.streams):
            require("f" in given, "the readings of f are missing")
            streams = codec_of(self._profile).readings(given["f"], given.get("g"))
            if not self.others:
                return streams
            columns = list(streams)
        for name in self.columns[len(columns) :]:
            require(name in given, f"the readings of {name} are missing")
            columns.append(self._column(name, given[name]))
        require(
            len(set(map(len, columns))) == 1,
            f"the columns {', '.join(self.columns)} must have equally many readings",
        )
        return np.stack(columns)

    def check_all(
        self, f: ArrayLike | None, g: ArrayLike | None, inputs: OtherInputs = None
    ) -> Real:
        """Check the readings of all devices, and return them as `[device, column, row]`."""
        given, devices = self._given(f, g, inputs), self._profile.devices
        for name, values in given.items():
            count = len(given[name]) if np.iterable(values) else 0
            require(count == devices, f"{name} needs a row for each of {devices} devices")
        checked = []
        for device, own in enumerate(zip(*given.values(), strict=True)):
            with located(f"device {device}"):
                checked.append(self.check(None, None, dict(zip(given, own, strict=True))))
        require(
            len({x.shape for x in checked}) <= 1, "the devices have different numbers of readings"
        )
        require(checked and checked[0].size, "there are no readings")
        return np.stack(checked)

    def draw_streams(self, seed: int, burst: int, device: int | None = None) -> Real:
        """Return only the columns f and g of `draw`."""
        readings = draw_stream_readings(self._profile, seed, burst, device)
        if len(self.streams) == readings.shape[1]:
            return readings
        return readings[:, ["fg".index(name) for name in self.streams]]

    def draw(self, seed: int, burst: int, device: int | None = None) -> Real:
        """Return random readings `[device, column, row]` for one burst, of all devices or of one.

        f and g follow the profile's prior, and the other inputs are uniform over their ranges.
        The same seed gives the same readings on every host.
        """
        streams = self.draw_streams(seed, burst, device)
        if not self.others:
            return streams
        devices = range(self._profile.devices) if device is None else [device]
        generators = (np.random.default_rng([seed, 6, burst, k]) for k in devices)
        others = [[self._draw_other(name, rng) for name in self.others] for rng in generators]
        return np.concatenate([streams, np.array(others)], axis=1)

    def _draw_other(self, name: str, rng: np.random.Generator) -> Real:
        require(
            name in self._scheme.input_ranges,
            f"scheme {self._scheme.name}: random readings of its input {name} need a range. Give "
            f'the readings, or add input_ranges = {{"{name}": (low, high)}} to the class',
        )
        allowed, rows = self.allowed(name), self._profile.rows_per_burst
        if isinstance(allowed, range):
            return allowed.start + allowed.step * rng.integers(len(allowed), size=rows).astype(
                float
            )
        return rng.uniform(*allowed, rows)
