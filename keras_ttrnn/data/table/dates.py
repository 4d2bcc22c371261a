"""Read dates and times of day as seconds, which serve only to order rows."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table.notes import Notes, quoted

_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_CLOCK = re.compile(
    r"(?:^|[ T_])(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?[a-z]{0,4} ?(?:([-+])(\d\d):?(\d\d)?)?$",
    re.I,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", re.I)
_QUARTER = re.compile(r"q([1-4])\b")  # It is read as its last month.
_FORMATS = {
    "%Y %m %d": "year, month, day",
    "%Y%m%d": "year, month, day",
    "%d %m %Y": "day, month, year",
    "%m %d %Y": "month, day, year",
    "%d %m %y": "day, month, year",
    "%m %d %y": "month, day, year",
    "%d %b %Y": "day, month, year",
    "%d %b %y": "day, month, year",
    "%b %d %Y": "month, day, year",
    "%Y %b %d": "year, month, day",
    "%Y %m": "year, month",
    "%Y %b": "year, month",
    "%m %Y": "month, year",
    "%b %Y": "month, year",
    "%b %y": "month, year",
    "%Y q %m": "year, quarter",
    "q %m %Y": "quarter, year",
    "%y %m %d": "year, month, day",
}
_RARE = "%y %m %d"  # It fits most dates that have the day first, too.
_SAMPLE = 200


def read_dates(texts: Sequence[str], name: str, notes: Notes) -> Values:
    """Return seconds since 1970 or since midnight for each text, or NaN."""
    if all(map(_ISO.match, texts)):
        seconds = _seconds(texts, "ISO8601")
        if not np.isnan(seconds).any():
            return seconds
    # Free text is not worth the full search.
    if all(np.isnan(reading).all() for reading in _readings(texts[:_SAMPLE]).values()):
        return np.full(len(texts), np.nan)
    readings = _readings(texts)
    fewest = min(np.isnan(reading).sum() for reading in readings.values())
    forms = [form for form in readings if np.isnan(readings[form]).sum() == fewest]
    if forms[1:] and forms[-1] == _RARE:
        rare, usual = readings[forms.pop()], readings[forms[0]]
        if _is_sorted(rare) and not _is_sorted(usual) and np.ptp(rare) < np.ptp(usual):
            forms = [_RARE]
    form, *rivals = [form for form in forms if _is_sorted(readings[form])] or forms
    order = np.argsort(readings[form], kind="stable")
    for rival in rivals:
        if (reversals := np.diff(readings[rival][order]) < 0).any() and not fewest:
            raise ValueError(
                f"{quoted(texts[order[reversals.argmax() + 1]])} in the column {quoted(name)} may "
                "have the day or the month first. Write the dates as 2024-01-31."
            )
    if not rivals and not fewest:
        notes.add(f"read as {_FORMATS[form]}.", name)
    return readings[form]


def is_clock(text: str) -> bool:
    """Tell whether it is a time of day with no date."""
    return bool(_CLOCK.fullmatch(text))


def _is_sorted(seconds: Values) -> bool:
    steps = np.diff(seconds)
    return not ((steps < 0).any() and (steps > 0).any())


def _readings(texts: Sequence[str]) -> dict[str, Values]:
    days, clocks = zip(*map(_day_and_clock, texts), strict=True)
    codes, distinct = pd.factorize(np.array(days, object))
    # "Monday, 1st March 2024" becomes "1 Mar 2024".
    plain = [" ".join(re.findall(r"\d+|(?<![a-z])[a-z]{1,3}", _bare(day))) for day in distinct]
    clock = np.array(clocks)
    return {
        form: np.where(distinct == "", 0, _seconds(plain, form))[codes] + clock for form in _FORMATS
    }


def _bare(day: str) -> str:
    return _QUARTER.sub(lambda match: f"q{3 * int(match[1])}", _WEEKDAY.sub("", day.lower()))


def _day_and_clock(text: str) -> tuple[str, float]:
    match = _CLOCK.search(text)
    if match is None:
        return text, 0
    hours, minutes, seconds, half, sign, zone_hours, zone_minutes = match.groups("0")
    hour = float(hours) if half == "0" else float(hours) % 12 + 12 * (half in "pP")
    zone = (60 * int(zone_hours) + int(zone_minutes)) * (-1 if sign == "-" else 1)
    clock = 60 * (60 * hour + int(minutes) - zone) + float(seconds.replace(",", "."))
    return text[: match.start()], clock


def _seconds(texts: Sequence[str], form: str) -> Values:
    dates = pd.to_datetime(pd.Index(texts, object), format=form, errors="coerce", utc=True)
    return np.asarray(
        (dates.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    )
