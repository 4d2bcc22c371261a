"""Read dates and times of day as seconds since 1970, or since midnight.

Each reading is a `Column` with a value for each text, or NaN if the text does not fit.
"""

import contextlib
import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.schema import ColumnFormat
from keras_ttrnn.data.table.cells import Column, Notes, quoted

HOUR = 3_600
DAY = 24 * HOUR
SAMPLE = 200

_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_CLOCK = re.compile(
    r"(?:^|[ T_])(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:([cew]est|bst|mesz|[a-z]{1,2}dt)|[a-z]{0,4}) ?([-+]\d\d:?(?:\d\d)?)?$",
    re.I,
)
_DOTTED_CLOCK = re.compile(r"(?<=\d )(\d\d?)[.h](\d\d)(?:\.(\d\d))?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", re.I)
_QUARTER = re.compile(r"q([1-4])\b")
# How each month's name begins in English, German, Dutch, French, Spanish, Portuguese and Italian.
_MONTHS = {
    "jan": "jan|ene|gen",
    "feb": "f[eé][bv]",
    "mar": "m[aä]r|mr[zt]|maa",
    "apr": "a[pbv]r",
    "may": "ma[iyg]|mei",
    "jun": "jui?n|giu",
    "jul": "jui?l|lug",
    "aug": "aug|ago|ao[uû]",
    "sep": "se[pt]",
    "oct": "o[ckut]t",
    "nov": "nov",
    "dec": "d[eéi][cz]",
}
_MONTH = re.compile(rf"\b(?:{'|'.join(f'({start})' for start in _MONTHS.values())})[^\W\d]*", re.I)
_RARE = "%y %m %d"  # It fits most dates that have the day first, too.
# In order of preference. A quarter is rewritten as "q" and its last month.
_IN_NUMBERS = ("%Y %m %d", "%Y%m%d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y")
_WITH_NAMES = ("%d %b %Y", "%d %b %y", "%b %d %Y", "%Y %b %d")
_WITHOUT_DAYS = ("%Y %m", "%Y %b", "%m %Y", "%b %Y", "%b %y", "%Y q %m", "q %m %Y")
_FORMATS = (*_IN_NUMBERS, *_WITH_NAMES, *_WITHOUT_DAYS, _RARE)
_FIELDS = {"%y": "year", "q %m": "quarter", "%m": "month", "%b": "month", "%d": "day"}
# 2020110113, 20201101T130000 or 011120201300.
_COMPACT_STAMP = re.compile(r"(\d{8})[T _]?(\d\d)(\d\d)?(\d\d)?Z?")


def may_be_dates(texts: Sequence[str]) -> bool:
    return any(each.gaps < len(texts) for each in _Pieces(texts).readings())


def guess_dates(texts: Sequence[str], name: str, notes: Notes) -> Column:
    if iso := _iso_dates(texts, name):
        return iso
    if not may_be_dates(texts[:SAMPLE]):  # Free text is not worth the full search.
        return Column(ColumnFormat(name, "date"), np.full(len(texts), np.nan))
    readings = _Pieces(texts, name).readings()
    fewest = min(each.gaps for each in readings)
    readings = [each for each in readings if each.gaps == fewest]
    if readings[1:] and readings[-1].format.date_format == _RARE:
        rare, usual = readings.pop(), readings[0].values
        is_closer = np.ptp(rare.values) < np.ptp(usual)
        if _is_sorted(rare.values) and not _is_sorted(usual) and is_closer:
            readings = [rare]
    readings = [each for each in readings if _is_sorted(each.values)] or readings
    if fewest or not readings[0].format.date_format:
        return readings[0]
    order = np.argsort(readings[0].values, kind="stable")
    for rival in readings[1:]:
        if (reversals := np.diff(rival.values[order]) < 0).any():
            raise day_or_month(texts[order[reversals.argmax() + 1]], name)
    # Read the wrong way round, the first days of the months are twelve days and then a long gap.
    evenest = min(_unevenness(each.values) for each in readings)
    best, *rivals = [each for each in readings if _unevenness(each.values) <= 2 * evenest]
    if not rivals:
        fields = re.findall("|".join(_FIELDS), best.format.date_format.lower())
        notes.add(f"read as {', '.join(_FIELDS[field] for field in fields)}.", name)
        return best
    differs = np.any([rival.values != best.values for rival in rivals], axis=0)
    ambiguous_text = texts[differs.argmax()] if differs.any() else ""
    return Column(ColumnFormat(name, "date"), best.values, best.zones, ambiguous_text)


def read_dates(texts: Sequence[str], column: ColumnFormat, notes: Notes) -> Column:
    """Read dates in the learnt format, unless they are clearly in another."""
    if iso := _iso_dates(texts, column.name):
        return iso
    if not column.date_format:
        return guess_dates(list(map(respelled, texts)), column.name, notes)
    learnt = _Pieces(texts, column.name).read(column.date_format, column.first_year)
    if learnt.gaps:
        texts = list(map(respelled, texts))
        learnt = _Pieces(texts, column.name).read(column.date_format, column.first_year)
    if learnt.gaps <= max(len(texts) > 1, len(texts) / 10):  # Those few are mistakes.
        return learnt
    return min(learnt, guess_dates(texts, column.name, notes), key=lambda each: each.gaps)


def day_or_month(text: str, name: str) -> ValueError:
    return ValueError(
        f"{quoted(text)} in the column {quoted(name)} may have the day or the month first. Write "
        "the dates as 2024-01-31."
    )


def respelled(text: str) -> str:
    """Rewrite a date that could also pass for a number or a label, as 31122020 or 2025-W08 do."""
    if text.isdecimal() and len(text) == 11:  # As a number, it lost its first zero.
        text = f"0{text}"
    if stamp := _COMPACT_STAMP.fullmatch(text):
        day, *clock = stamp.groups("00")
        is_unix = len(text) == 10 and text < "19"
        return "?" if is_unix or clock[0] > "24" else f"{respelled(day)} {':'.join(clock)}"
    if text.isdecimal() and 5 <= len(text) <= 8:
        if re.fullmatch(r"(19|20)\d\d[01]\d{3}", text) and text[4:6] <= "12":
            return f"{text[:4]}-{text[4:6]}-{text[6:]}"
        text = text.zfill(len(text) + len(text) % 2)
        is_date = len(text) == 6 or text[4:6] in ("19", "20")
        return f"{text[:2]}/{text[2:4]}/{text[4:]}" if is_date else "?"
    if week := re.fullmatch(r"(\d{4})[- ]?W(\d\d?)(?:-?([1-7]))?", text, re.I):
        with contextlib.suppress(ValueError):
            return str(datetime.date.fromisocalendar(*map(int, week.groups("1"))))
    text = _DOTTED_CLOCK.sub(lambda clock: ":".join(clock.groups("00")), text)
    return _MONTH.sub(lambda match: list(_MONTHS)[(match.lastindex or 1) - 1], text)


def month_number(word: str) -> int | None:
    match = _MONTH.fullmatch(word.rstrip("."))
    return match.lastindex if match else None


def ordinals(words: Sequence[str]) -> Values:
    """Rank months, hours, or words that differ in a number, as Q1 and Q2 do. Others get NaN."""
    months = list(map(month_number, words))
    if all(months):
        return np.array(months, float)
    if all(hours := [re.fullmatch(r"(\d\d?) ?([ap])m", word.lower()) for word in words]):
        return np.array([int(hour[1]) % 12 + 12.0 * (hour[2] == "p") for hour in hours if hour])
    shapes = [re.sub(r"\d+", "0", word.casefold()) for word in words]
    digits = [re.findall(r"\d+", word) for word in words]
    # Of several numbers, the first is the most significant only if it is a year, or starts a span.
    is_clear = [
        shape == shapes[0]
        and bool(found)
        and (len(found) == 1 or len(found[0]) == 4 or shape in ("0-0", "0:0-0:0", "0:0 - 0:0"))
        for shape, found in zip(shapes, digits, strict=True)
    ]
    keys = [tuple(map(float, found)) for found in digits]
    places = {key: place for place, key in enumerate(sorted(set(keys)))}
    return np.where(is_clear, [places[key] for key in keys], np.nan)


def is_clock(text: str) -> bool:
    """Tell whether it is a time of day with no date."""
    return bool(_CLOCK.fullmatch(text))


def _is_sorted(values: Values) -> bool:
    steps = np.diff(values)
    return not ((steps < 0).any() and (steps > 0).any())


def seconds_since_1970(dates: "pd.DatetimeIndex | pd.Series") -> Values:
    """Use the local time, if the dates have a zone."""
    naive = pd.DatetimeIndex(dates).tz_localize(None).to_numpy()
    return np.asarray((naive - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


class _Pieces:
    """Texts cut into a day and a time of day, so that each day is parsed once in each format."""

    def __init__(self, texts: Sequence[str], name: str = "") -> None:
        self._name = name
        days: dict[str, int] = {}
        pieces = (
            (days.setdefault(day, len(days)), clock, zone)
            for day, clock, zone in map(_day_clock_and_zone, texts)
        )
        codes, self._clocks, self._zones = np.fromiter(pieces, np.dtype((float, 3)), len(texts)).T
        self._codes = codes.astype(int)
        self._has_no_day = np.array([not day for day in days])
        self._days = list(map(_bare, days))

    def readings(self) -> list[Column]:
        """Read them in each format that has as many fields as some day; or else as clocks."""
        sizes = {len(day.split()) for day in self._days if re.search(r"\d", day)}
        forms = [form for form in _FORMATS if len(form.split()) in sizes]
        months = _parse(self._days, "%b %y").dropna()
        may_be_days = ((months.year > 2000) & (months.year <= 2031)).all()
        if may_be_days and 2 * (np.diff(months.month) == 0).sum() > len(months):
            forms.remove("%b %y")  # Nov 01, Nov 02 and Nov 03 are hardly three years.
        if forms:
            return list(map(self.read, forms))
        clocks = np.where(self._has_no_day[self._codes], self._clocks, np.nan)
        return [Column(ColumnFormat(self._name, "date"), clocks, self._zones)]

    def read(self, form: str, first_year: int | None = None) -> Column:
        days = _parse(self._days, form)
        if "%y" in form:
            first_year = first_year or _first_year(days.year.dropna().to_numpy(int) % 100)
            days = days.where(days.year < first_year + 100, days - pd.DateOffset(years=100))
            days = days.where(days.year >= first_year, days + pd.DateOffset(years=100))
        seconds = np.where(self._has_no_day, 0, seconds_since_1970(days))[self._codes]
        first_year = first_year or ColumnFormat.first_year
        column = ColumnFormat(self._name, "date", date_format=form, first_year=first_year)
        return Column(column, seconds + self._clocks, self._zones)


def _first_year(years: Values) -> int:
    """Python reads 68 as 2068 and 69 as 1969. Near there, start the century in the widest gap."""
    years = np.unique(years)
    if not ((years > 45) & (years < 69)).any():
        return ColumnFormat.first_year
    gaps = np.diff(years, append=years[0] + 100)
    return int(1900 + (years + (gaps + 1) // 2)[gaps.argmax()] % 100)


def _unevenness(seconds: Values) -> float:
    steps = np.diff(np.unique(seconds))
    return float(steps.max() / np.median(steps)) if len(steps) else 1


def _iso_dates(texts: Sequence[str], name: str) -> Column | None:
    if not all(map(_ISO.match, texts)):
        return None
    seconds = seconds_since_1970(_parse(texts, "ISO8601"))
    if np.isnan(seconds).any():
        return None
    zones = np.fromiter((_last_zone(text[13:][-6:]) for text in texts), float)
    return Column(ColumnFormat(name, "date"), seconds, zones)


@functools.lru_cache(maxsize=4_096)
def _last_zone(text: str) -> int:
    """Return the seconds of the offset, such as +01:00, that ends a text. Without one, 0."""
    if (match := re.search(r"([-+])(\d\d):?(\d\d)?$", text)) is None:
        return 0
    return (HOUR * int(match[2]) + 60 * int(match[3] or 0)) * (-1 if match[1] == "-" else 1)


def _bare(day: str) -> str:
    """Turn "Monday, 1st March 2024" into "1 mar 2024"."""
    day = _QUARTER.sub(lambda match: f"q{3 * int(match[1])}", _WEEKDAY.sub("", day.lower()))
    return " ".join(re.findall(r"\d+|(?<![a-z])[a-z]{1,3}", day))


def _day_clock_and_zone(text: str) -> tuple[str, float, int]:
    match = _CLOCK.search(text)
    if match is None:
        return text, 0, 0
    hours, minutes, seconds, half, summer, offset = match.groups("0")
    hour = float(hours) if half == "0" else float(hours) % 12 + 12 * (half in "pP")
    zone = HOUR * (summer != "0") if offset == "0" else _last_zone(offset)
    clock = HOUR * hour + 60 * int(minutes) - zone + float(seconds.replace(",", "."))
    return text[: match.start()], clock, zone


def _parse(texts: Sequence[str], form: str) -> pd.DatetimeIndex:
    return pd.to_datetime(pd.Index(texts, object), format=form, errors="coerce", utc=True)
