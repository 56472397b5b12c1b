"""The options that say how a table of readings is read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError, require
from ...frame.codec import codec_of
from ...profile import Profile
from ...schemes import inputs_of
from ...settings import require_known
from ...times import DATE_ORDERS
from .columns import Wanted
from .zones import find_zone

#: Names in one string with commas between them, or in a sequence. A column may be a number.
Names = str | int | Sequence[str | int]
#: The columns of every device, or a sequence with the columns of each device.
Columns = Names | Sequence[Names]

#: The value of `--device-column` which states that the file holds only one sensor.
NO_DEVICE_COLUMN = "none"
# A comma before a space may be part of a title, as in "Temp, °C".
_TIGHT_COMMA = re.compile(r",(?! )")


def _is_sequence(given: Any) -> bool:
    return np.iterable(given) and not isinstance(given, str)


def split_names(given: Any, most: int | None = None) -> list[str]:
    """Return the names in a string or a sequence.

    If there are more than `most`, a comma before a space is read as part of a name.
    """
    if given is None:
        return []
    names = [str(name) for name in given] if _is_sequence(given) else str(given).split(",")
    return names if most is None or len(names) <= most else _TIGHT_COMMA.split(",".join(names))


@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    """The keyword arguments of `load_readings`, whose docstring explains them."""

    columns: Columns = ("f", "g")
    decimal: str | None = None
    time: Names | None = None
    date_order: str | None = None
    missing: str = "refuse"
    outside: str = "refuse"
    device_column: str | int | None = None
    device_names: Names | None = None
    missing_values: str | float | Sequence[str | float] | None = None
    max_hold: float | None = None
    timezone: str | None = None
    order: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name in ("missing", "outside", "date_order", "order"):
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, value.strip().lower())
        require(self.decimal in (None, ".", ","), "the decimal mark must be . or ,")
        require_known(self.missing, ("refuse", "hold"), "--missing")
        require_known(self.outside, ("refuse", "clip"), "--outside")
        require_known(self.date_order or "dmy", DATE_ORDERS, "--date-order")
        require_known(self.order or "time", ("time", "file"), "--order")
        times = split_names(self.time, 2)
        require(len(times) <= 2 and all(map(str.strip, times)), "--time takes COLUMN or DATE,TIME")
        require(self.max_hold is None or self.max_hold >= 0, "--max-hold must be 0 or more seconds")
        if self.timezone is not None:
            find_zone(self.timezone)
        require(
            not self.names or self.splits_by_device,
            "--device-names needs --device-column, the column in which these names stand",
        )
        require(len(set(self.names)) == len(self.names), "--device-names has one name twice")

    @property
    def holds(self) -> bool:
        return self.missing == "hold"

    @property
    def splits_by_device(self) -> bool:
        """True if a column names the device of each row."""
        return str(self.device_column).lower() != NO_DEVICE_COLUMN

    @property
    def names(self) -> list[str]:
        """The names that `device_names` gives."""
        return [name.strip() for name in split_names(self.device_names)]

    def columns_by_device(self, profile: Profile, one_source: bool) -> list[Any] | None:
        """Return the columns of each device, or None if all devices have the same columns.

        A nested sequence always has one entry for each device. So does a flat one, such as
        `["cellar", "attic"]`, if each entry names all the inputs and one table serves all devices.
        """
        if not _is_sequence(self.columns):
            return None
        entries: list[Any] = list(self.columns)  # type: ignore[arg-type]
        if not any(map(_is_sequence, entries)):
            sizes = {len(_TIGHT_COMMA.split(str(entry))) for entry in entries}
            complete = sizes == {len(inputs_of(profile).columns)} and entries != ["f", "g"]
            return entries if one_source and complete and len(entries) == profile.devices else None
        require(
            len(entries) == profile.devices,
            f"--columns is given {len(entries)} times, but the profile has {profile.devices} "
            "devices. Give it once for all, or once for each",
        )
        return entries

    def wanted(self, profile: Profile, columns: Any) -> Wanted:
        """Return the columns to look for, for a device whose `--columns` is `columns`."""
        inputs = inputs_of(profile)
        names = split_names(columns, len(inputs.columns))
        require(all(map(str.strip, names)), "--columns has an empty name")
        names = [] if names in (["f", "g"], list(inputs.columns)) else names
        if unused := names[len(inputs.columns) :]:
            raise InputError(
                f"the column {unused[0]!r:.40} is not used, because the profile takes only "
                f"{' and '.join(inputs.columns)}. If each device has its own column, give "
                "--columns once for each device"
            )
        # A variance is computed from the readings of f, so it needs no column g.
        without_g = codec_of(profile).columns < len(profile.streams) and len(names) < 2
        return Wanted(
            inputs=inputs.columns,
            named=tuple(names),
            optional=("g",) if without_g and "f" in inputs.columns else (),
            times=tuple(split_names(self.time, 2)),
            device=str(self.device_column) if self.splits_by_device else None,
        )
