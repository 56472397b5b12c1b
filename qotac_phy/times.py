"""Times of readings: parse them as loggers and spreadsheets write them, and format them.

This module does not use pandas, for two reasons. The profile's `start` is parsed on every host,
also where no table is read. And pandas guesses the order of day and month from the first row,
whereas a date such as 03/04/2026 must be refused unless another row settles the order.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .dsp import Integer, Real
from .errors import RowError

T = TypeVar("T")

DATE_ORDERS = ("dmy", "mdy", "ymd")
#: The kinds of time, in the words that messages use.
NUMBER, CLOCK, LOCAL, UTC = "numbers", "times of day", "dates without a zone", "dates with a zone"
DAY_S = 86400
#: The UTC offsets in hours of the zone abbreviations that have only one common meaning.
#: CST, IST and BST have several, so they need `--timezone`.
ZONE_HOURS: dict[str, float] = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "msk": 3, "hkt": 8, "sgt": 8, "awst": 8, "jst": 9, "kst": 9},
    **{"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cdt": -5},
    **{"mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10},
}
#: A regular expression for a UTC offset such as +01:00, -0800 or +2.
UTC_OFFSET = r"[+-]\d\d?(?::?\d\d)?"

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_HOUR = re.compile(r"(?:^|(?<=[\st_,@]))\d\d?$")
_AFTER_HOUR = re.compile(
    r":(?P<minutes>[0-5]\d)(?::(?P<seconds>(?:[0-5]\d|60)(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    rf"\s*(?P<zone>z|[a-z]{{3,5}})?\s*(?:(?P<offset>{UTC_OFFSET})\s*(?:[a-z]+|[(\[].*[)\]])?)?"
)
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)|(?<![a-z])a?t$")
# Two spellings are first rewritten to the usual one: 20260314_130509, and that of the `date`
# command, which puts the year last.
_REWRITES = {
    re.compile(r"^(\d{4})(\d\d)(\d\d)[Tt_ -](\d\d)(\d\d)(\d\d)"): r"\1-\2-\3 \4:\5:\6",
    re.compile(r"^(.*\S)\s+(\d\d:\d\d:\d\d(?:\s+[A-Za-z]{2,5})*)\s+(\d{4})$"): r"\1 \3 \2",
}
_MAX_CHARACTERS = 100


@dataclass(frozen=True, eq=False)
class Times:
    """An array of times of one kind: `NUMBER`, `CLOCK`, `LOCAL` or `UTC`."""

    #: Seconds since 1970 for dates, and since midnight for times of day. Numbers keep their unit.
    seconds: Real
    kind: str

    def __getitem__(self, index: Any) -> "Times":
        return Times(np.atleast_1d(self.seconds[index]), self.kind)

    def __str__(self) -> str:
        first = self[0].labels()[0]
        return f"{first:.15g}" if self.kind == NUMBER else str(first)

    def labels(self) -> NDArray[Any]:
        """Return the times as results show them: as numbers, or as text in ISO 8601."""
        if self.kind == NUMBER:
            return self.seconds
        micros = np.rint(self.seconds * 1e6).astype(np.int64)
        unit: Any = next(
            u for u, n in (("s", 10**6), ("ms", 1000), ("us", 1)) if not (micros % n).any()
        )
        text = np.datetime_as_string(
            micros.astype("M8[us]"), unit, "UTC" if self.kind == UTC else "naive"
        )
        return np.array([x[11:] for x in text] if self.kind == CLOCK else text, "U27")


def offset_seconds(text: str) -> int:
    """Convert text that matches `UTC_OFFSET` to seconds."""
    digits = text[1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    return int(f"{text[0]}1") * (3600 * int(hours) + 60 * int(minutes))


def _parse_distinct(
    texts: Iterable[str], parse: Callable[[str], T], cells: Sequence[str]
) -> tuple[list[T], Integer]:
    """Parse each distinct text once. Return the results, and each row's index among them."""
    distinct: dict[str, int] = {}
    index = np.fromiter((distinct.setdefault(text, len(distinct)) for text in texts), np.int64)
    results = []
    for number, text in enumerate(distinct):
        try:
            results.append(parse(" ".join(text[:_MAX_CHARACTERS].lower().split())))
        except ValueError as error:
            row = int(np.argmax(index == number))
            raise RowError(row, f"= {cells[row]!r:.50} {error}") from None
    return results, index


def _date_and_hour(text: str) -> tuple[str, int]:
    """Split the text up to and including the first colon into the date and the hour."""
    if not text.endswith(":"):
        return text, 0
    hour = _HOUR.search(text[:-1])
    if hour is None or int(hour[0]) > 24:
        raise ValueError("is not a date or a time")
    return text[: hour.start()].strip(" _,@"), int(hour[0])


def _after_hour(text: str, zone_hours: Mapping[str, float]) -> tuple[float, float, float]:
    """Parse the text from the first colon on.

    Return the seconds after the hour, 0 for AM or 12 for PM, and the UTC offset in seconds.
    The last two are NaN if the text does not state them.
    """
    if not text:
        return 0, np.nan, np.nan
    if (found := _AFTER_HOUR.fullmatch(text)) is None:
        raise ValueError("is not a time")
    minutes, seconds, half, zone, stated = found.groups()
    offset = np.nan
    if stated and zone in (None, "z", "utc", "gmt"):
        offset = offset_seconds(stated)
    elif zone and (stated or zone not in zone_hours):
        raise ValueError("has an unknown or ambiguous zone; name it with --timezone AREA/CITY")
    elif zone:
        offset = 3600 * zone_hours[zone]
    after = 60 * int(minutes) + float((seconds or "0").replace(",", "."))
    return after, {"a": 0, "p": 12}.get(half, np.nan), offset


def _possible_days(text: str) -> dict[str, int]:
    """Return the days since 1970 that a date means, for each order in which it is valid."""
    text = _FILLER.sub("", text)
    parts = re.findall(r"\d+|[a-z]+", text)
    if len(parts) != 3 or re.search(r"[^\w\s.,/-]", text):
        return {}
    found = {}
    for order in DATE_ORDERS:
        fields = dict(zip(order, parts, strict=True))
        day, month, year = (fields[key] for key in "dmy")
        if len(day) > 2 or len(year) not in (2, 4):
            continue
        try:
            number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
            found[order] = (date(century + int(year), number, int(day)) - date(1970, 1, 1)).days
        except (ValueError, OverflowError):
            continue
    return found


def _candidate_orders(first: str, given: str | None) -> list[str]:
    """Return the orders of day, month and year that a column may have, from its first date."""
    if given:
        is_iso = len(_possible_days(first)) == 1 and re.match(r"\d{4}", first)
        return ["ymd" if is_iso else given]
    if re.fullmatch(r"\d\d?\.\s?\d\d?\.\s?\d+\.?", first):  # dots are used with the day first
        return ["dmy"]
    if re.match(r"\d\d?\W*[a-z]{3}", first):  # in 14-Mar-26, the year never comes first
        return ["dmy", "mdy"]
    return list(DATE_ORDERS)


def _day_numbers(
    dates: list[str], refuse: Callable[[int, str], RowError], order: str | None
) -> Real:
    """Convert dates to days since 1970. One order must fit all, and no other may disagree."""
    days = {text: _possible_days(text) for text in dict.fromkeys(dates)}
    orders = _candidate_orders(dates[0], order)
    for i, text in enumerate(dates):
        if not (orders := [own for own in orders if own in days[text]]):
            hint = " in the order of the others" if days[text] else ""
            raise refuse(i, f"is not a date or a time{hint}")
    for i, text in enumerate(dates):
        if len({days[text][own] for own in orders}) > 1:
            choices = " or ".join(f"--date-order {own}" for own in orders)
            raise refuse(i, f"is ambiguous: no row shows which number is the day. Give {choices}")
    return np.array([days[text][orders[0]] for text in dates], float)


def parse_times(
    cells: Sequence[str], order: str | None = None, zone_hours: Mapping[str, float] = ZONE_HOURS
) -> tuple[Times, NDArray[np.bool_]]:
    """Parse a column of dates, or of times of day. A `RowError` names the first bad cell.

    Each cell is split at its first colon. A log has few distinct texts on either side of it, and
    each of these is parsed only once.

    Return the times, and for each row whether it states a zone. Such a row is converted to UTC.
    The kind is `UTC` if every date has a zone.
    """
    texts = cells
    for pattern, usual in _REWRITES.items():
        if pattern.match(cells[0][:_MAX_CHARACTERS]):
            texts = [pattern.sub(usual, text[:_MAX_CHARACTERS]) for text in texts]
    before = (text[: text.find(":") + 1] or text for text in texts)
    after = (text[text.find(":") :] if ":" in text else "" for text in texts)
    starts, start_of = _parse_distinct(before, _date_and_hour, cells)
    ends, end_of = _parse_distinct(after, lambda text: _after_hour(text, zone_hours), cells)

    def refuse(start: int, cause: str) -> RowError:
        row = int(np.argmax(start_of == start))
        return RowError(row, f"= {cells[row]!r:.50} {cause}" if cells[row] else "is empty")

    dates = [text for text, _ in starts]
    for i, text in enumerate(dates):
        if bool(text) != bool(dates[0]):
            raise refuse(i, "is not of the first row's kind")
    if "" in cells:
        raise RowError(list(cells).index(""), "is empty")
    hours = np.array([hour for _, hour in starts])[start_of]
    seconds, half, offsets = np.array(ends)[end_of].T
    for row in np.flatnonzero((hours > 12) & ~np.isnan(half))[:1].tolist():
        raise RowError(row, f"= {cells[row]!r:.50} is not a time")
    hours = np.where(np.isnan(half), hours, hours % 12 + half)
    seconds, zoned = seconds + 3600 * hours - np.nan_to_num(offsets), ~np.isnan(offsets)
    if not dates[0]:
        return Times(seconds, CLOCK), zoned
    seconds += DAY_S * _day_numbers(dates, refuse, order)[start_of]
    return Times(seconds, UTC if zoned.all() else LOCAL), zoned


def on_grid(start: str | float, interval: float, rows: Any) -> Times:
    """Return the times start + row * interval of the given rows."""
    first = parse_times([start])[0] if isinstance(start, str) else Times(np.array([start]), NUMBER)
    return Times(np.round(first.seconds + interval * np.asarray(rows), 9), first.kind)
