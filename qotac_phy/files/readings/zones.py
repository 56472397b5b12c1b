"""Find the time zone of a log, and convert its local times to UTC."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from ...dsp import Real
from ...errors import InputError, RowError
from ...settings import require_known
from ...times import DAY_S, LOCAL, UTC_OFFSET, ZONE_HOURS, Times, offset_seconds

#: A regular expression for the name of a zone such as Europe/Berlin.
ZONE_NAME = r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2}"

_OFFSET_IN_TITLE = re.compile(
    rf"(?:(?:utc|gmt)\s*|[(\[]\s*|(?:zone|offset)\W+?)({UTC_OFFSET})(?![\d.])", re.IGNORECASE
)
_AMBIGUOUS = ("cst", "ist", "bst", "ast")


def _fixed(seconds: float) -> tzinfo:
    return timezone(timedelta(seconds=seconds))


def find_zone(name: object) -> tzinfo:
    """Return the zone for a name such as Europe/Berlin, UTC, +01:00, GMT-8 or PDT."""
    if isinstance(name, tzinfo):
        return name
    text = str(name).strip()
    with suppress(ValueError):  # an offset of a day or more
        if offset := re.fullmatch(rf"(?:utc|gmt)?\s*({UTC_OFFSET})", text.lower()):
            return _fixed(offset_seconds(offset[1]))
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(text)
    known = {key.lower(): key for key in available_timezones()}
    if text.lower() in known:
        return ZoneInfo(known[text.lower()])
    if text.lower() not in ZONE_HOURS:
        try:
            require_known(text, sorted(known.values()), "--timezone")
        except InputError as error:
            raise InputError(f"{error}. Give a name such as Europe/Berlin, or +01:00") from None
    return _fixed(3600 * ZONE_HOURS[text.lower()])


def abbreviations_of(zone: tzinfo | None) -> dict[str, float]:
    """Return the UTC offsets in hours of a zone's abbreviations for winter and summer."""
    if zone is None:
        return {}
    days = (datetime(2025, month, 15, tzinfo=zone) for month in (1, 7))
    return {
        str(day.tzname()).lower(): (day.utcoffset() or timedelta()) / timedelta(hours=1)
        for day in days
    }


def zone_in_header(texts: Iterable[str], given: tzinfo | None) -> tzinfo | str | None:
    """Return the zone that a title such as "Date Time, GMT-08:00" or "time_utc" names.

    An abbreviation with several meanings, such as CST, is returned as text. If the zone that the
    user has `given` uses the abbreviation, that zone is returned, because it knows summer time.
    """
    for text in (text.replace("\u2212", "-") for text in texts):
        for name in re.findall(ZONE_NAME, text):
            with suppress(KeyError, ValueError, OSError):  # such as Date/Time
                return ZoneInfo(name)
        with suppress(ValueError):
            if offset := _OFFSET_IN_TITLE.search(text):
                return _fixed(offset_seconds(offset[1]))
        # Apart from UTC and GMT, an abbreviation must be in capitals, or "west" would be a zone.
        for word in map(str.lower, re.findall(r"(?i:utc|gmt)(?![a-z])|[A-Z]{3,}", text)):
            if word in abbreviations_of(given) and word not in ("utc", "gmt"):
                return given
            if word in ZONE_HOURS:
                return _fixed(3600 * ZONE_HOURS[word])
            if word in _AMBIGUOUS:
                return word.upper()
    return None


def _second_pass(local: Real, is_first: bool, is_last: bool) -> int | None:
    """Find where the clock is put back among the rows of an hour that comes twice.

    That is where the time stops increasing. If it never does, the log must begin or end within
    this hour. Return the index of the first row after the change, or None if it is ambiguous.
    """
    steps = np.diff(local)
    for back in (np.flatnonzero(steps < 0), np.flatnonzero(steps == 0)):
        if len(back):
            return int(back[0]) + 1 if len(back) == 1 else None
    if is_first == is_last:
        return None
    return 0 if is_first else len(local)


def to_utc(local: Real, zone: tzinfo) -> Real:
    """Convert the local times of one sensor, in the order of its file, to UTC seconds."""
    if (offset := zone.utcoffset(None)) is not None:
        return local - offset.total_seconds()

    import pandas as pd

    whole = np.floor(local).astype(np.int64)
    stamps = pd.DatetimeIndex(whole.astype("M8[s]"))
    summer, winter = (
        stamps.tz_localize(zone, ambiguous=np.full(len(local), is_summer), nonexistent="NaT")
        for is_summer in (True, False)
    )
    for row in np.flatnonzero(summer.isna())[:1].tolist():
        raise RowError(
            row,
            f"= {Times(local, LOCAL)[row]} does not exist in {zone}, because the clocks were put "
            "forward. If the logger ignores summer time, give its offset, as in --timezone=+01:00",
        )
    both = [x.tz_convert(None).to_numpy("M8[s]").astype(np.int64) for x in (summer, winter)]
    earlier, later = np.minimum(*both), np.maximum(*both)
    utc, twice = earlier.copy(), np.flatnonzero(earlier != later)
    newest_first = np.sum(np.diff(local) < 0) > np.sum(np.diff(local) > 0)
    for day in np.unique(whole[twice] // DAY_S):
        rows = twice[whole[twice] // DAY_S == day][:: -1 if newest_first else 1]
        is_first, is_last = local[rows].min() == local.min(), local[rows].max() == local.max()
        if (change := _second_pass(local[rows], is_first, is_last)) is None:
            raise RowError(
                int(rows[0]),
                f"= {Times(local, LOCAL)[rows[0]]} comes twice in {zone}, and the rows around it "
                "do not show which is meant. Add the UTC offset to the times in this hour",
            )
        utc[rows[change:]] = later[rows[change:]]
    return utc + (local - whole)
