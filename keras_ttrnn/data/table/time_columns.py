"""Find the columns that give the time. Where the order or the series is in doubt, refuse."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table.cells import Cells
from keras_ttrnn.data.table.columns import MOST, Column, guess_rare_dates
from keras_ttrnn.data.table.dates import month_number, ordinals
from keras_ttrnn.data.table.layout import ColumnFormat
from keras_ttrnn.data.table.notes import Notes, as_flag, listed, quoted
from keras_ttrnn.data.table.ordering import forward_share, midnight_direction, ranks

_UNIT = r"([ _(\[]+(s|sec|seconds|ms|us|ns|min|h|days|utc|unix)[)\]]?)?"
_STAMP = re.compile(rf"(unix[ _]?time|date[ _]?time|time[ _]?stamps?|date|datum){_UNIT}", re.I)
_CALENDAR = ("year", "quarter", "month", "week", "day", "hour", "minute", "second")
# These may be measurements too, so they order the rows only if they tell them apart.
_COUNT = r"time[ _]?(step|idx|index)?|(?-i:t)|ts|step|tick|seq|frame|epoch|cycle|visit|elapsed"
_STEP = re.compile(rf"({_COUNT}|{'|'.join(_CALENDAR)}){_UNIT}", re.I)
# And these only if the file is sorted by them. T is as often a temperature, and hours an amount.
_PERHAPS = re.compile(rf".*(time|date|zeit).*|t|year|({'|'.join(_CALENDAR)})s{_UNIT}", re.I)
# These count the parts of a longer time, where a store's or a sensor's number names a series.
_PART = re.compile(
    rf"(.*[ _])?({'|'.join(_CALENDAR)}|{_COUNT}|yr|season|q|qtr|mo|mon|mnth|wk|weekday|h|hr|he|min"
    r"|sec|period|slot|interval|block|shift|jahr|quartal|monat|stunde|mes|hora|heure)s?([ _(].*)?",
    re.I,
)
WHOLE_STEP = re.compile(rf"({_COUNT}|ds|day|week){_UNIT}", re.I)
_YEAR = re.compile(r"\b(?:19|20)\d\d\b")


def is_time(column: Column) -> bool:
    return column.kind in ("date", "clock") or bool(_STAMP.fullmatch(column.name))


def is_counter(values: Values) -> bool:
    """Tell whether they are consecutive whole numbers, in any order."""
    return bool(np.ptp(values) == len(values) - 1 and (np.diff(np.sort(values)) == 1).all())


class TimeFinder:
    """Looks for the time among a table's columns, given each row's group."""

    def __init__(
        self, cells: Cells, columns: Sequence[Column], groups: Values, notes: Notes
    ) -> None:
        self._cells, self._columns, self._groups, self._notes = cells, columns, groups, notes
        self._numbers = [column for column in columns if column.kind == "number"]

    def named(self, column: Column) -> Column:
        """Read a column that `--time` names."""
        if (time := self._as_time(column)) is None:
            examples = listed(column.format.categories[:3]) or "only gaps"
            raise ValueError(
                f"--time {quoted(column.name)} holds {examples}, whose order is not known. "
                "Write dates as 2024-01-31, or use numbers."
            )
        return time

    def guess(self) -> tuple[list[Column], list[Column]]:
        """Return the time and its tiebreak, as `Table` has them."""
        if self._distinct([]) == 1:  # Each group has one row.
            return [], []
        if keys := self._declared() or self._sorted_by():
            keys = [self._as_time(key) or key for key in keys]
            self._refuse_restarts(keys)
            return keys, self._tiebreak(keys)
        if not (time := self._undeclared()):
            return [], []
        # A file that is in order needs no time to train, and its columns stay what they seem.
        if self._forward(time) == 1:
            return [], [] if np.isnan(time.values).any() else [time]
        return [time], self._tiebreak([time])

    def _distinct(self, keys: Sequence[Column]) -> float:
        count = len(self._groups)
        return float(
            (ranks([self._groups, *(key.values for key in keys)], count).max() + 1) / count
        )

    def _forward(self, column: Column) -> float:
        return forward_share(column.values, self._groups)

    def _tidiness(self, column: Column) -> float:
        """From 0 if the rows are shuffled, to 1 if they are sorted either way."""
        return float(np.nan_to_num(abs(2 * self._forward(column) - 1)))

    def _declared(self) -> list[Column]:
        """Choose a date and, while that leaves rows tied, what tells them apart."""
        distinct, untimed = self._distinct, self._distinct([])
        has_dates = any(column.kind == "date" for column in self._columns)

        def may_order(date: Column) -> bool:
            """A date of birth or of a repair does not, nor does a duration."""
            is_usual = np.isnan(date.values).mean() < 0.5 or _STAMP.fullmatch(date.name)
            is_named = bool(_PERHAPS.fullmatch(date.name))
            is_likely = date.kind != "clock" or has_dates or is_named or self._tidiness(date) > 0.5
            return bool(is_usual) and is_likely and distinct([date]) > untimed

        def merit(date: Column) -> tuple[bool, bool, float]:
            is_full = np.isnan(date.values).mean() <= 1 - MOST
            return is_full, self._tidiness(date) > MOST, distinct([date])

        times = [column for column in self._columns if is_time(column) and may_order(column)]
        dates, stamps, clocks = (
            [each for each in times if each.kind == kind] for kind in ("date", "number", "clock")
        )
        keys = [max(dates or stamps, key=merit)] if dates or stamps else []
        if keys and distinct(keys) == 1:
            return keys
        if clocks and distinct([*keys, clocks[0]]) > distinct(keys):
            # A clock beside dates such as 03 Dez 2023 orders only the rows of one day.
            day = None if keys else self._rare_dates()
            return [*keys, *filter(None, [day]), clocks[0]]

        numbers = self._numbers
        options = [[column] for column in numbers if _STEP.fullmatch(column.name)]
        if not keys:
            calendar = [each for part in _CALENDAR for each in numbers if each.name.lower() == part]
            options += [calendar] * any(each.name.lower() == "year" for each in calendar)
            options += [[each] for each in numbers if each.is_id and is_counter(each.values)]
        elif distinct(keys) >= MOST:
            return keys
        return next((keys + option for option in options if distinct(keys + option) >= MOST), keys)

    def _sorted_by(self) -> list[Column]:
        """Take a column by its name: words that can be ordered, or numbers that are in order."""
        for column in self._columns:
            if (
                is_time(column)
                and column.format.categories
                and self._distinct([column]) > self._distinct([])
            ):
                if time := self._as_time(column):
                    return [time]
                if self._forward(column) < 1:
                    raise self._doubt(column, "has dates that cannot be read")
            elif column.kind == "number" and _PERHAPS.fullmatch(column.name):
                is_year = column.name.lower() == "year"
                if self._forward(column) in (0, 1) or (is_year and self._tiebreak([column], True)):
                    return [column]
        return []

    def _undeclared(self) -> Column | None:
        """Find a time under any name by its values: rare forms of dates, or Unix times."""
        if dates := self._rare_dates():
            return dates
        for column in self._columns:
            values = column.values[~np.isnan(column.values)]
            if column.kind == "word":
                years = [_YEAR.search(word) for word in column.format.categories]
                if years and all(years) and self._distinct([column]) >= MOST:
                    by_row = np.array([float(year[0]) for year in years if year])[
                        values.astype(int)
                    ]
                    if forward_share(by_row, self._groups[~np.isnan(column.values)]) == 0:
                        raise self._doubt(column, "runs backwards, in dates that cannot be read")
            elif (
                column.kind == "number"
                and column.is_whole
                and len(values) > MOST * len(column.values)
            ):
                is_unix = any(
                    ((values > 6e8 * k) & (values < 2.2e9 * k)).all() for k in (1, 1e3, 1e6, 1e9)
                )
                is_named = column.name == "ds"  # As forecasters call the time.
                if is_named or (is_unix and _is_evenly_spaced(values)):
                    if self._distinct([column]) > self._distinct([]):
                        return column
                elif is_unix and self._forward(column) == 0:
                    raise self._doubt(column, "runs backwards, and may be a Unix time")
        return None

    def _rare_dates(self) -> Column | None:
        for column in self._columns:
            words = column.format.categories
            is_full = np.isnan(column.values).mean() <= 1 - MOST
            if is_full and len(words) > 1 and all(re.search(r"\d\d", word) for word in words):
                dates = guess_rare_dates(self._cells, column.name, self._notes)
                # A month of birth is neither in order nor different in each row.
                is_likely = dates and max(self._tidiness(dates), self._distinct([dates])) >= MOST
                if dates and is_likely and self._distinct([dates]) > self._distinct([]):
                    return dates
        return None

    def _as_time(self, column: Column) -> Column | None:
        """Read words or numbers as the dates that they spell, or else words by their order."""
        if column.kind == "word":
            return guess_rare_dates(self._cells, column.name, self._notes) or _as_ordinal(column)
        if column.kind != "number" or not column.is_whole:
            return column
        least, most = np.nanmin(column.values), np.nanmax(column.values)
        # Six digits are so many other things that only the file's order can show them to be dates.
        may_be_short = least > 1e4 and most < 1e6 and 0.5 < self._tidiness(column) < 1
        if not (may_be_short or (least > 1e6 and most < 1e8)):
            return column
        dates = guess_rare_dates(self._cells, column.name, self._notes)
        return dates if dates and (not may_be_short or self._tidiness(dates) == 1) else column

    def _tiebreak(self, keys: Sequence[Column], must_order: bool = False) -> list[Column]:
        """Find the quarter beside a year, or the hour beside a date."""
        if self._distinct(keys) >= MOST:
            return []
        count = len(self._groups)
        ties = ranks([self._groups, *(key.values for key in keys)], count)
        forward = forward_share(ranks([key.values for key in keys], count), self._groups)
        for column in filter(is_part, self._columns):
            if column.name in (key.name for key in keys) or self._distinct([*keys, column]) < 0.99:
                continue
            part = column if column.kind == "number" else _as_ordinal(column)
            within = forward_share(part.values, ties) if part else np.nan
            # A year's months may begin with April, so a file that runs one way is left as it is.
            is_shuffled = forward not in (0, 1) and (within == 0 or abs(within - 0.5) < 0.25)
            if part and (within in (1, forward) or is_shuffled):
                return [] if np.isnan(part.values).any() else [part]
            if forward == 0 and within < 0.5:
                return []
            if forward < 1 and not must_order:
                raise self._doubt(column, "tells rows of one time apart, but has no known order")
        return []

    def _refuse_restarts(self, keys: Sequence[Column]) -> None:
        """Sorting by a count that starts again would weave its runs together."""
        key = keys[0]
        if len(keys) > 1 or key.kind not in ("number", "ordinal") or is_counter(key.values):
            return
        if np.nanmin(key.values) > 6e8 or midnight_direction(key, self._groups) is not None:
            return
        if 0.5 < self._tidiness(key) < 1 and self._distinct(keys) >= MOST:
            values = key.values[np.argsort(self._groups, kind="stable")]
            moves = np.diff(np.lexsort((values, np.sort(self._groups))))
            turns = (1 - self._tidiness(key)) / 2
            if (np.abs(moves) > 1).mean() > 5 * turns:  # Moving a run of rows breaks three links.
                raise self._doubt(key, "runs one way, but starts again")

    def _doubt(self, column: Column, why: str) -> ValueError:
        name = as_flag([column.name])
        example = self._cells.texts(column.name)[int(np.isnan(column.values).argmin())]
        fix = (
            "Write dates as 2024-01-31"
            if column.kind == "word"
            else f"Pass --time {name} to sort by it, name its series with --group"
        )
        return ValueError(
            f"The order of the rows is in doubt: the column {quoted(column.name)} {why}, such as "
            f"{quoted(example)}. {fix}, name other columns with --time, or pass --ignore {name} "
            "if the file is oldest first."
        )


def is_part(column: Column) -> bool:
    """Tell whether it counts the parts of a longer time, by its name or by words such as Q1."""
    words = column.format.categories
    is_spelled = all(re.fullmatch("[Qq][1-4]", word) or month_number(word) for word in words)
    is_named = bool(_PART.fullmatch(column.name)) and column.kind in ("number", "word")
    return is_named or (bool(words) and is_spelled)


def _as_ordinal(column: Column) -> Column | None:
    places = ordinals(column.format.categories)
    if not len(places) or np.isnan(places).any():
        return None
    values = pd.Series(places).reindex(column.values).to_numpy()
    return Column(ColumnFormat(column.name, "ordinal"), values)


def _is_evenly_spaced(values: Values) -> bool:
    steps = np.diff(np.unique(values))
    return len(steps) > 1 and bool((steps == np.median(steps)).mean() > 0.5)
