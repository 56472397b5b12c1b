"""Long files, which hold several sensors and have a column that names the sensor of each row."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp import Integer, Real
from ...errors import RowError, require
from .numbers import is_number

#: A title that consists only of such words, as entity_id and "Sensor name" do, names the sensor.
_ID_WORDS = {"id", "uid", "uuid", "eui", "no", "nr", "number", "serial", "address", "addr", "mac"}
_SENSOR_WORDS = _ID_WORDS | {
    *("sensor", "device", "dev", "node", "mote", "entity", "logger", "probe", "station", "site"),
    *("name", "label", "tag", "topic", "source", "host", "room", "location", "channel", "field"),
    *("variable", "parameter", "metric", "measurement", "series", "friendly", "key"),
}
_WORD = re.compile("|".join(sorted(_SENSOR_WORDS, key=len, reverse=True)))


def _title_words(title: str) -> set[str]:
    """Return the words of a title if all of them suggest a sensor, and else an empty set."""
    letters = re.sub(r"[\W_]", "", title.lower())
    words = _WORD.findall(letters)
    return set(words) if "".join(words) == letters else set()


def may_name_sensors(title: str, sample: Sequence[str]) -> bool:
    """Return True if an unused column is worth reading for `names_several_sensors`.

    It is if its title suggests a sensor, if its first cells are text, or if they are a few whole
    numbers that change in most rows.
    """
    cells = [cell for cell in sample if cell]
    if _title_words(title) or not cells:
        return bool(_title_words(title))
    if not is_number(cells[0]):
        return not re.search(r"\d[-/.]\d+[-/.]\d|^\d\d?:\d\d", cells[0]) and cells[0] != "nan"
    changes = sum(a != b for a, b in itertools.pairwise(cells))
    return all(map(str.isdecimal, cells)) and 4 * len(set(cells)) <= len(cells) < 1.25 * changes


def _labels(column: NDArray[Any]) -> tuple[Integer, list[str]]:
    """Return each row's index among the distinct labels, and these labels as text."""
    import pandas as pd

    index, distinct = pd.factorize(column, use_na_sentinel=False)
    is_float = np.asarray(column).dtype.kind == "f"
    texts = [f"{x:.15g}".replace("nan", "") if is_float else str(x).strip() for x in distinct]
    texts = [unicodedata.normalize("NFC", text) for text in texts]
    merged, labels = pd.factorize(np.array(texts, object))
    return merged[index], list(labels)


def names_several_sensors(
    title: str, column: NDArray[Any], values: Real, seconds: Real | None
) -> list[str]:
    """Return the labels in an unused column if they seem to be the names of several sensors.

    `values` is one column of readings. A column of states, such as "ok" and "low battery", must
    not be mistaken for names, so one of these has to be true:

    - The title suggests a sensor, and the labels do not simply follow each other in time, as they
      would if one sensor had been replaced by another.
    - Most times come more than once, but never twice with the same label.
    - The file has one block of rows for each label, and the blocks overlap in time.
    - The labels alternate, and the readings jump four times as far from one row to the next as
      they do between the rows of one label.

    The limits are empirical. The tests in tests/files/test_long_and_wide.py check them.
    """
    index, labels = _labels(column)
    count, rows = len(labels), len(index)
    if count < 2 or 2 * count > rows:
        return []
    order = np.arange(rows) if seconds is None else np.argsort(seconds, kind="stable")
    changes = np.count_nonzero(np.diff(index[order]))
    alternates = 2 * changes >= rows
    numeric = all(map(is_number, filter(None, labels)))
    if numeric and not all(re.fullmatch(r"\d*", label) for label in labels):
        return []

    # A column of whole numbers with a title such as "room" may hold that room's temperature.
    words = _title_words(title)
    is_regular = np.array_equal(index[order][count:], index[order][:-count])
    by_title = words and (not numeric or words & _ID_WORDS or is_regular)
    if by_title and (seconds is None or changes >= count):
        return labels
    if seconds is not None:
        pairs = np.unique(seconds + 1j * index)
        if len(pairs) == rows and 1.5 * len(np.unique(seconds)) <= rows:
            return labels
        blocks = np.count_nonzero(np.diff(index)) + 1
        turns = min(np.sum(np.diff(seconds) < 0), np.sum(np.diff(seconds) > 0))
        if blocks == count > turns and changes >= 2 * count:
            return labels
    if (
        not alternates
        or rows < (3 if is_regular else 10) * count
        or (numeric and not (is_regular and (words or count < 5)))
    ):
        return []
    by_label = order[np.argsort(index[order], kind="stable")]
    steps = np.abs(np.diff(np.where(np.isfinite(values), values, np.nan)[by_label]))
    own_steps = steps[np.diff(index[by_label]) == 0]
    all_steps = np.abs(np.diff(np.where(np.isfinite(values), values, np.nan)[order]))
    return labels if 4 * np.nansum(own_steps) < np.nansum(all_steps) else []


def rows_by_device(
    title: str, column: NDArray[Any], names: list[str], devices: int
) -> dict[str, Integer]:
    """Return the rows of each device, by its name and in the order of the devices.

    Without `names`, the devices are the sorted labels of the column. Numbers are sorted by value.
    """
    index, labels = _labels(column)
    if "" in labels:
        raise RowError(int(np.argmax(index == labels.index(""))), "is empty", title)
    if not names:
        names = sorted(labels)
        if all(re.fullmatch(r"[-+]?\d+(\.\d*)?", label) for label in labels):
            names.sort(key=float)
        require(
            len(names) == devices,
            f"the column {title!r} has {len(names)} name(s), {names!s:.120}, but the profile has "
            f"{devices} devices. Give their names in order with --device-names",
        )
    number = {label: i for i, label in enumerate(labels)}
    return {
        name: np.flatnonzero(index == number.get(unicodedata.normalize("NFC", name), -1))
        for name in names
    }


def absent_name(title: str, column: NDArray[Any], name: str) -> str:
    """Return the message for a device whose name is not in the column."""
    return f"the column {title!r} has no {name!r:.40}; it has {sorted(_labels(column)[1])!s:.160}"
