"""Find the columns that give the time. Refuse a table whose order or series are in doubt."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.schema import ColumnFormat, Table
from keras_ttrnn.data.table.cells import MOST, Cells, Column, Notes, as_flag, folded, listed, quoted
from keras_ttrnn.data.table.columns import guess_column, guess_rare_dates
from keras_ttrnn.data.table.dates import month_number, ordinals
from keras_ttrnn.data.table.ordering import MANY_REPEATS, forward_share, midnight_direction, ranks

_UNIT = r"([ _(\[]+(s|sec|seconds|ms|us|ns|min|h|days|utc|unix)[)\]]?)?"
_STAMP = re.compile(rf"(unix[ _]?time|date[ _]?time|time[ _]?stamps?|date|datum){_UNIT}", re.I)
_CALENDAR = ("year", "quarter", "month", "week", "day", "hour", "minute", "second")
# Columns of these names may be measurements, so they order rows only if they tell them apart.
_COUNT = r"time[ _]?(step|idx|index)?|(?-i:t)|ts|step|tick|seq|frame|epoch|cycle|visit|elapsed"
_STEP = re.compile(rf"({_COUNT}|{'|'.join(_CALENDAR)}){_UNIT}", re.I)
# These order the rows only if the file is sorted by them: T is as often a temperature.
_PERHAPS = re.compile(rf".*(time|date|zeit).*|t|year|({'|'.join(_CALENDAR)})s{_UNIT}", re.I)
# These count the parts of a longer time, where a store's or a sensor's number names a series.
_PART = re.compile(
    rf"(.*[ _]|(?-i:.*[a-z](?=[A-Z])))?({'|'.join(_CALENDAR)}|{_COUNT}|yr|season|q|qtr|mo|mon|mnth"
    r"|wk|weekday|h|hr|he|min|sec|period|slot|interval|block|shift|jahr|quartal|monat|stunde"
    r"|uhrzeit|mes|hora|heure)s?([ _(].*)?",
    re.I,
)
_WHOLE_STEP = re.compile(rf"({_COUNT}|ds|day|week){_UNIT}", re.I)
_SAMPLE = 2_000
_SERIES_SAMPLE = 20_000


def is_time(column: Column) -> bool:
    return column.kind in ("date", "clock") or bool(_STAMP.fullmatch(column.name))


def is_counter(values: Values) -> bool:
    """Tell whether they are consecutive whole numbers, in any order."""
    return bool(np.ptp(values) == len(values) - 1 and (np.diff(np.sort(values)) == 1).all())


def falls_like_a_time(column: Column, groups: Values, way: int = 1) -> bool:
    """Tell whether it is a count or a date in digits that runs backwards, whatever its name.

    A battery's charge falls too, but in fractions. With a `way` of -1, the rows are read upwards.
    """
    if column.kind != "number" or not column.is_full:
        return False
    values, groups = column.values[::way], groups[::way]
    is_large = np.nanmin(values) > 1_700  # As years, 202401 and a spreadsheet's days are.
    if not (is_large or column.is_whole) or not (forward := forward_share(values, groups)) < 0.25:
        return False
    if forward == 0 and (column.is_whole or _may_be_unix(column)):
        return bool(is_large or pd.Series(values).nunique() > 2)  # A flag is no count.
    return _even_share(pd.Series(values).groupby(groups).diff().to_numpy()) > 0.75


def refuse_falling_counts(cells: Cells, table: Table, groups: Values) -> None:
    """Refuse new rows that may be newest first, for a model that keeps the file's order."""
    cells = dataclasses.replace(cells, notes=Notes())  # The model does not read these columns.
    measured = {each.name for each in (*table.inputs, table.target)} - set(table.counts)
    skipped = set(map(folded, (*measured, *table.group, *table.ignored)))
    for name in (name for name in cells.columns if folded(name) not in skipped):
        is_falling = False
        with contextlib.suppress(ValueError):
            is_falling = falls_like_a_time(guess_column(cells, name), groups)
        if is_falling:
            raise ValueError(
                f"The order of the rows is in doubt: the column {quoted(name)} runs backwards, "
                "and may be a time. The model reads rows in the file's order, so sort them oldest "
                "first. If they are, delete that column."
            )


def refuse_mixed_series(
    columns: Sequence[Column], time: Sequence[Column], groups: Values, group: Sequence[str]
) -> None:
    """Refuse if other columns tell apart the rows that share a time and a group."""
    whole = [each for each in columns if each.kind in ("word", "number") and each.is_whole]
    steps = [[each] for each in whole if each.kind == "number" and _WHOLE_STEP.fullmatch(each.name)]
    for keys in [time] if time else steps:
        times = [key.name for key in keys]
        others = [each for each in whole if not (_is_part(each) or each.name in times)]
        if labels := [label.name for label in _series_labels(others, keys, groups)]:
            raise ValueError(
                f"Each time in {listed(times)} has a row for each {listed(labels)}, so a window "
                f"would mix several series. Pass --group {as_flag([*group, *labels])}. If it is "
                f"all one series, pass --time {as_flag(times + labels)}."
            )


def _series_labels(
    columns: Sequence[Column], keys: Sequence[Column], groups: Values
) -> Sequence[Column]:
    """Return the fewest columns that name a series, judging by the earliest rows."""
    times = ranks([key.values for key in keys], len(groups))
    rows = np.argsort(times, kind="stable")[:_SERIES_SAMPLE]
    times, groups = times[rows], groups[rows]

    def count(*values: Values) -> int:
        return int(ranks([groups, *values], len(rows)).max() + 1)

    if count(times) > (1 - MANY_REPEATS) * len(rows) or not times.any():
        return ()
    most_series = min(2 * np.bincount(times).max(), len(rows) / 3)
    labels = [
        column
        for column in columns
        if count() < count(column.values[rows]) <= most_series
        and count(times, column.values[rows]) > count(times)
    ]
    for size in (1, 2, 3):
        for chosen in itertools.combinations(labels[:10], size):
            values = [label.values[rows] for label in chosen]
            if count(*values) <= most_series and count(times, *values) >= 0.99 * len(rows):
                return chosen
    return ()


class TimeFinder:
    """Looks for the time among a table's columns, given each row's group."""

    def __init__(self, cells: Cells, columns: Sequence[Column], groups: Values) -> None:
        self._cells, self._columns, self._groups = cells, columns, groups
        self._checks_order = "order" not in cells.skipped_checks
        self._numbers = [column for column in columns if column.kind == "number"]
        self._words = [column for column in columns if column.kind == "word"]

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
        if keys := self._by_name_or_type() or self._sorted_by():
            keys = [self._as_time(key) or key for key in keys]
            if len(keys) == 1 and self._may_be_measured(keys[0]):
                raise self._doubt(keys[0], "is named like a time, but may be a measurement")
            self._refuse_restarts(keys)
            return keys, self._tiebreak(keys)
        if not (time := self._by_values()):
            return [], []
        # A file that is in order needs no time to train, and its columns stay what they seem.
        if self._forward(time) == 1:
            return [], [] if np.isnan(time.values).any() else [time]
        return [time], self._tiebreak([time])

    def _ties(self, keys: Sequence[Column]) -> Values:
        """Give one number to the rows that agree in their group and in all the keys."""
        return ranks([self._groups, *(key.values for key in keys)], len(self._groups))

    def _distinct(self, keys: Sequence[Column]) -> float:
        """Return the share of the rows that the keys tell apart."""
        return float((self._ties(keys).max() + 1) / len(self._groups))

    def _changes(self, column: Column) -> bool:
        """Tell whether it is in most rows, and changes within some group."""
        return column.is_full and not np.isnan(self._forward(column))

    def _forward(self, column: Column) -> float:
        return forward_share(column.values, self._groups)

    def _sortedness(self, column: Column) -> float:
        """From 0 if the rows are shuffled, to 1 if they are sorted either way."""
        return float(np.nan_to_num(abs(2 * self._forward(column) - 1)))

    def _by_name_or_type(self) -> list[Column]:
        """Choose a date and, while that leaves rows tied, what tells them apart."""
        distinct, untimed = self._distinct, self._distinct([])
        has_dates = any(column.kind == "date" for column in self._columns)

        def may_order(date: Column) -> bool:
            """A date of birth or of a repair does not order the rows, nor does a duration."""
            is_usual = np.isnan(date.values).mean() < 0.5 or _STAMP.fullmatch(date.name)
            is_named = bool(_PERHAPS.fullmatch(date.name))
            is_likely = (
                date.kind != "clock" or has_dates or is_named or self._sortedness(date) > 0.5
            )
            return bool(is_usual) and is_likely and distinct([date]) > untimed

        def merit(date: Column) -> tuple[bool, bool, float]:
            return date.is_full, self._sortedness(date) > MOST, distinct([date])

        times = [column for column in self._columns if is_time(column) and may_order(column)]
        dates, stamps, clocks = (
            [each for each in times if each.kind == kind] for kind in ("date", "number", "clock")
        )
        keys = [max(dates or stamps, key=merit)] if dates or stamps else []
        if keys and distinct(keys) == 1:
            return keys
        if clocks and distinct([*keys, clocks[0]]) > distinct(keys):
            # A clock beside dates such as 03 Dez 2023 orders only the rows of one day.
            day = None if keys else self._rare_dates(self._words)
            return [*keys, *filter(None, [day]), clocks[0]]

        numbers = self._numbers
        options = [[column] for column in numbers if _STEP.fullmatch(column.name)]
        if not keys:
            calendar = [each for part in _CALENDAR for each in numbers if each.name.lower() == part]
            options += [calendar] * any(each.name.lower() == "year" for each in calendar)
            options += [[each] for each in numbers if each.is_id and is_counter(each.values)]
        elif distinct(keys) >= MOST:
            return keys
        else:
            options = [each for each in options if not self._may_be_measured(each[0], keys)]
        return next((keys + option for option in options if distinct(keys + option) >= MOST), keys)

    def _may_be_measured(self, column: Column, keys: Sequence[Column] = ()) -> bool:
        """Tell whether it would reorder the rows that `keys` leave tied, on its name alone.

        A time shows itself by even steps. Failing that, a temperature named t and a lap's time
        must not pass for one.
        """
        if column.kind != "number" or is_time(column) or _may_be_unix(column):
            return False
        ties = self._ties(keys)
        forward, order = forward_share(column.values, ties), np.lexsort((column.values, ties))
        steps = np.diff(column.values[order])[np.diff(ties[order]) == 0]
        if forward == 1 or _even_share(steps) > 0.75 or not self._checks_order:
            return False
        return len(column.name) == 1 or (not column.is_whole and 0.25 < forward < 0.75)

    def _sorted_by(self) -> list[Column]:
        """Take a column by its name: words that can be ordered, or numbers that are in order."""
        for column in self._columns:
            if is_time(column) and column.kind == "word" and not np.isnan(self._forward(column)):
                if time := self._as_time(column):
                    return [time]
                if self._forward(column) < 1:
                    raise self._doubt(column, "has dates that cannot be read")
            elif column.kind == "number" and _PERHAPS.fullmatch(column.name):
                is_year = column.name.lower() == "year"
                if self._forward(column) in (0, 1) or (is_year and self._tiebreak([column], True)):
                    return [column]
        return []

    def _by_values(self) -> Column | None:
        """Find a time under any name by its values. Refuse what only might be one, if it falls."""
        # Shorter numbers, such as a pressure of 101325, too easily pass for dates.
        long = [each for each in self._numbers if not (each.values < 1e6).any()]
        if dates := self._rare_dates(self._words + long):
            return dates
        for column in filter(self._changes, self._numbers):
            is_named = column.name == "ds"  # As forecasters call the time.
            is_unix = _may_be_unix(column) and _even_share(np.diff(np.unique(column.values))) > 0.5
            if column.is_whole and (is_named or is_unix):
                return column
        for column in filter(self._changes, self._columns):
            if falls_like_a_time(column, self._groups) and self._checks_order:
                raise self._doubt(column, "runs backwards, and may be a time")
            if column.kind == "word" and self._has_falling_figures(column):
                raise self._doubt(column, "runs backwards, in dates that cannot be read")
        return None

    def _has_falling_figures(self, column: Column) -> bool:
        """In whatever way a date is written, one of its numbers mostly moves as the time does."""
        words = pd.Series(column.format.categories).reindex(column.values[:_SAMPLE]).fillna("")
        figures = pd.DataFrame([re.findall(r"\d{1,18}", word) for word in words], dtype=float)
        is_label = words.nunique() < len(words) / 2 and not (figures > 1_900).any(axis=None)
        if is_label or figures.notna().mean().min() < MOST or self._distinct([column]) < MOST:
            return False
        shares = [forward_share(each, self._groups[:_SAMPLE]) for each in figures.to_numpy().T]
        return any(each < 1 - MOST for each in shares) and not any(each > MOST for each in shares)

    def _rare_dates(self, columns: Sequence[Column]) -> Column | None:
        for column in filter(self._changes, columns):
            if dates := guess_rare_dates(self._cells, column.name):
                # A month of birth is neither in order nor different in each row.
                is_distinct = column.kind == "word" and self._distinct([dates]) >= MOST
                if is_distinct or self._sortedness(dates) >= MOST:
                    return dates
        return None

    def _as_time(self, column: Column) -> Column | None:
        """Read words or numbers as the dates that they spell, or else words by their order."""
        if column.kind == "word":
            return guess_rare_dates(self._cells, column.name) or _as_ordinal(column)
        if column.kind != "number":
            return column
        least, most = np.nanmin(column.values), np.nanmax(column.values)
        # Six digits, or 12.2020, are so many other things that only the file's order shows dates.
        is_short = (least > 1e4 and most < 1e6) or (least > 1.19 and most < 12.21)
        if not (least > 1e6 or (is_short and 0.5 < self._sortedness(column) < 1)):
            return column
        dates = guess_rare_dates(self._cells, column.name)
        return dates if dates and (not is_short or self._sortedness(dates) == 1) else column

    def _tiebreak(self, keys: Sequence[Column], must_order: bool = False) -> list[Column]:
        """Find the quarter beside a year, or the hour and minute beside a date."""
        if self._distinct(keys) >= MOST:
            return []
        count, names = len(self._groups), [key.name for key in keys]
        forward = forward_share(ranks([key.values for key in keys], count), self._groups)
        parts = [each for each in self._columns if _is_part(each) and each.name not in names]
        for chosen in [*itertools.combinations(parts, 1), *itertools.combinations(parts[:4], 2)]:
            if self._distinct([*keys, *chosen]) < 0.99:
                continue
            read = list(filter(None, map(_as_ordinal, chosen)))
            within = forward_share(ranks([each.values for each in read], count), self._ties(keys))
            # A year's months may begin with April, so a file that runs one way is left as it is.
            is_shuffled = forward not in (0, 1) and (within == 0 or abs(within - 0.5) < 0.25)
            if len(read) == len(chosen) and (within in (1, forward) or is_shuffled):
                return [] if any(np.isnan(each.values).any() for each in read) else read
            if forward == 0 and within < 0.5:
                return []
            if forward < 1 and not must_order:
                raise self._doubt(chosen[0], "tells rows of one time apart, but has no known order")
        return []

    def _refuse_restarts(self, keys: Sequence[Column]) -> None:
        """Sorting by a count that starts again would interleave its runs."""
        key = keys[0]
        if len(keys) > 1 or key.kind not in ("number", "ordinal") or is_counter(key.values):
            return
        if np.nanmin(key.values) > 6e8 or midnight_direction(key, self._groups) is not None:
            return
        if 0.5 < self._sortedness(key) < 1 and self._distinct(keys) >= MOST:
            values = key.values[np.argsort(self._groups, kind="stable")]
            moves = np.diff(np.lexsort((values, np.sort(self._groups))))
            turns = (1 - self._sortedness(key)) / 2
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


def _is_part(column: Column) -> bool:
    """Tell whether it counts the parts of a longer time, by its name or by words such as Q1."""
    words = column.format.categories
    is_spelled = all(re.fullmatch("[Qq][1-4]", word) or month_number(word) for word in words)
    is_named = bool(_PART.fullmatch(column.name)) and column.kind in ("number", "word")
    return is_named or (bool(words) and is_spelled)


def _as_ordinal(column: Column) -> Column | None:
    if column.kind == "number":
        return column
    places = ordinals(column.format.categories)
    if not len(places) or np.isnan(places).any():
        return None
    values = pd.Series(places).reindex(column.values).to_numpy()
    return Column(ColumnFormat(column.name, "ordinal"), values)


def _may_be_unix(column: Column) -> bool:
    """Tell whether it counts from 1970 to a year from 1989 to 2039, in seconds or finer units."""
    least, most = np.nanmin(column.values), np.nanmax(column.values)
    return any(least > 6e8 * unit and most < 2.2e9 * unit for unit in (1, 1e3, 1e6, 1e9))


def _even_share(steps: Values) -> float:
    """Of the steps that move, return the share that are of the usual size."""
    steps = steps[np.abs(steps) > 0]
    return float(np.isclose(steps, np.median(steps), 1e-3, 0).mean()) if len(steps) > 1 else 0
