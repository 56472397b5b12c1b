"""The flags that say how readings are read. Every command that reads readings shares them."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Annotated, Any, TypeVar

from typer import Option

from ..errors import require
from .option_groups import Command, with_option_group

T = TypeVar("T")

#: The flags that the user has given, as keyword arguments of `load_readings`.
ReadingFlags = Mapping[str, Any]
NO_FLAGS: ReadingFlags = MappingProxyType({})

# For each flag: the type of its value, the name of its value in the help, and the help.
_FLAGS: dict[str, tuple[type, str, str]] = {
    "columns": (
        str,
        "F,G",
        "The columns of the readings, by title, start of title or number. "
        "Give it once for all devices, or once for each device.",
    ),
    "time": (str, "COLUMN", "Line the rows up by this column of times, or by DATE,TIME."),
    "device_column": (
        str,
        "NAME",
        "The column that names the device of each row, if one file holds all devices.",
    ),
    "device_names": (str, "A,B", "The names in that column, in the order of the devices."),
    "missing": (str, "refuse|hold", "hold repeats the last reading where one is missing."),
    "missing_values": (str, "A,B", "Numbers and words that mark a missing reading, such as -127."),
    "max_hold": (float, "SECONDS", "Hold a reading no longer than this."),
    "outside": (str, "refuse|clip", "clip limits a reading to the profile's range."),
    "timezone": (str, "ZONE", "The zone of times that state none, such as Europe/Berlin."),
    "order": (
        str,
        "time|file",
        "If the times start again: sort the rows anyway, or take them as they stand.",
    ),
    "date_order": (str, "ORDER", "dmy, mdy or ymd, if the dates are ambiguous."),
    "decimal": (str, "MARK", "The decimal mark, if the numbers are ambiguous."),
    "sheet": (str, "NAME", "The sheet of a workbook."),
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def only_value(flag: str, values: list[T]) -> T:
    """Return a flag's value, and refuse it if it was given twice with different values."""
    distinct = list(dict.fromkeys(values))
    require(
        len(distinct) == 1,
        f"{flag} is given twice, as {distinct[0]!s:.40} and as {distinct[-1]!s:.40}; give it once",
    )
    return distinct[0]


def refuse_unused(reading: ReadingFlags) -> None:
    """Refuse named columns in a command that has no file to read them from."""
    for name in ("columns", "time", "device_column"):
        require(
            reading.get(name, "f,g") == "f,g",
            f"{_flag(name)} has no effect without --values, because the readings are then random",
        )


def _collect(given: dict[str, list[Any] | None]) -> ReadingFlags:
    reading: dict[str, Any] = {}
    for name, values in given.items():
        if values and name == "columns" and len(set(values)) > 1:
            reading[name] = [own.split(",") for own in values]
        elif values:
            reading[name] = only_value(_flag(name), values)
    return reading


def with_reading_flags(command: Command) -> Command:
    """Put the reading flags in the place of a command's parameter `reading`.

    Each flag is declared as a list. Otherwise Typer would silently keep only its last value.
    """
    options = {}
    for name, (kind, metavar, text) in _FLAGS.items():
        option = Option(_flag(name), metavar=metavar, help=text)
        options[name] = Annotated[list[kind] | None, option], None  # type: ignore[valid-type]
    return with_option_group(command, "reading", options, _collect)
