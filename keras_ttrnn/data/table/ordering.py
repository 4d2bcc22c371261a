"""Put the rows in order: by group, and within it by the columns that are known to give the time."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.schema import ColumnFormat, Table
from keras_ttrnn.data.table.cells import MOST, Cells, Column, Notes, listed, quoted
from keras_ttrnn.data.table.columns import read_column, read_names, without_gap_codes
from keras_ttrnn.data.table.dates import DAY, HOUR

# If this share of the rows repeat another row's time, the table may hold several series.
MANY_REPEATS = 0.25

_MOSTLY = 0.75
_UNEVEN = 1.5
_SECONDS_IN = {"hour": HOUR, "hr": HOUR, "minute": 60, "second": 1}


@dataclass(frozen=True)
class OrderedTable:
    """A table's usable rows in order. Each array has an entry for each of them.

    Attributes:
        rows: Their indices among the cells.
        groups: The number of their group, which counts up from 0.
        places: Their position within the group.
        moments: Numbers that rise within a group, and can be compared across groups.
        wall_clock: Seconds since 1970 in the local time as written, if the time is a date.
        ambiguous_text: As in `Column`.
    """

    cells: Cells
    table: Table
    rows: Values
    groups: Values
    places: Values
    moments: Values
    wall_clock: Values | None
    ambiguous_text: str
    _cache: dict[ColumnFormat, Values] = field(default_factory=dict)

    def read(self, column: ColumnFormat, classes: Sequence[object] = ()) -> Values:
        """Return a column in order, with NaN for gaps. None of the `classes` is a code for one."""
        if column in self._cache:
            return self._cache[column]
        read = without_gap_codes(self.cells, read_column(self.cells, column), classes)
        values: Values = read.values[self.rows]
        if column.name in (self.table.target.name, *self.table.known):  # These are needed again.
            self._cache[column] = values
        return values


def read_groups(cells: Cells, names: Sequence[str]) -> Values:
    """Return a number for each row's group, or NaN."""
    columns = [read_names(cells, name) for name in names]
    groups = ranks([column.values for column in columns], len(cells)).astype(float)
    groups[~_are_placed(columns, cells)] = np.nan
    return groups


def order_rows(cells: Cells, table: Table, groups: Values) -> OrderedTable:
    notes = cells.notes
    keys = [read_column(cells, column) for column in table.time]
    tiebreak = [read_column(cells, column) for column in table.tiebreak]
    rows = np.flatnonzero(~np.isnan(groups) & _are_placed(keys + tiebreak, cells))
    rows = rows[np.argsort(groups[rows], kind="stable")]
    times = ranks([key.values[rows] for key in keys], len(rows))
    leading = times if keys or not tiebreak else tiebreak[0].values[rows]
    forward = forward_share(leading, groups[rows])
    if len(keys) == 1 and (direction := midnight_direction(keys[0], groups)) is not None:
        forward, times = direction, np.zeros_like(times)
    if forward < 0.5:  # The file is newest first, and so are the rows that share a time.
        rows, times = rows[::-1], times[::-1]
    wall_clock = _wall_clock(keys + tiebreak)
    is_nearly_sorted = _MOSTLY < max(forward, 1 - forward) < 1
    if wall_clock is not None and is_nearly_sorted and not np.any(keys[0].zones):
        _hold_repeated_hours(times, wall_clock[rows], groups[rows], notes)
    ties = ranks([column.values[rows] for column in tiebreak], len(rows))
    by_time = np.lexsort((ties, times, groups[rows]))
    rows, times, ties = rows[by_time], times[by_time], ties[by_time]
    groups = pd.factorize(groups[rows])[0]
    places = _places(groups)
    if times.any():
        moments = ranks([times, _places(ranks([groups, times], len(rows)))], len(rows))
    else:
        moments = places / np.bincount(groups)[groups]
    wall_clock = None if wall_clock is None else wall_clock[rows]
    ambiguous_text = "".join(column.ambiguous_text for column in (keys + tiebreak)[:1])

    if keys:
        was = "newest first" if forward == 0 else "out of order" if forward < 1 else ""
        names = [key.name for key in keys]
        notes.add(f"used only to order the rows{was and ', which were '}{was}.", *names)
    if tiebreak:
        notes.add(f"{'also ' * bool(keys)}orders the rows.", *(each.name for each in tiebreak))
    elif not keys:
        notes.add("The rows keep the file's order.")
    if times.any():
        is_repeat = (places[1:] > 0) & (np.diff(times) == 0) & (np.diff(ties) == 0)
        _check_repeats(table, is_repeat, np.abs(np.diff(by_time)) > 1, notes)
    if [key.kind for key in keys] == ["date"]:  # Numbers jump, as after 202412.
        steps = np.diff(keys[0].values[rows])[places[1:] > 0]
        _check_spacing(steps[steps > 0], None if tiebreak else table.seconds_per_row, notes)
    return OrderedTable(cells, table, rows, groups, places, moments, wall_clock, ambiguous_text)


def _check_spacing(steps: Values, learnt: float | None, notes: Notes) -> None:
    if not len(steps):
        return
    usual = np.median(steps)
    if gaps := (steps > _UNEVEN * usual).sum():
        notes.add(f"Rows count as evenly spaced, though the time has {gaps:,} longer gap(s).")
    if learnt and max(usual / learnt, learnt / usual) > _UNEVEN:
        now, then = (datetime.timedelta(seconds=float(each)) for each in (usual, learnt))
        notes.add(f"These rows are {now} apart, but the model learnt from rows {then} apart.")


def _are_placed(columns: Sequence[Column], cells: Cells) -> Values:
    is_placed = np.ones(len(cells), bool)
    for column in columns:
        is_missing = np.isnan(column.values) & is_placed
        if is_missing.sum() > (1 - MOST) * len(cells):
            raise ValueError(
                f"The column {quoted(column.name)} places the rows, but is empty in "
                f"{is_missing.sum():,} of {len(cells):,}. Fill it in every row, or train with "
                "another --time or --group."
            )
        cells.notes.skipped(f"with no {quoted(column.name)}", is_missing.sum())
        is_placed &= ~is_missing
    return is_placed


def _check_repeats(table: Table, is_repeat: Values, is_apart: Values, notes: Notes) -> None:
    if (table.window or not table.group) and (is_repeat & is_apart).mean() > MANY_REPEATS:
        raise ValueError(
            f"The same times in {listed([column.name for column in table.time])} come up in "
            "different parts of the file, as if it held several series. Train with --group and "
            "all the columns that tell them apart, or --ignore the times to keep the file's order."
        )
    if is_repeat.any():
        notes.add(
            f"The time repeats in {is_repeat.sum():,} of the rows."
            + " If the file holds several series, name them with --group." * (not table.group)
        )


def midnight_direction(column: Column, groups: Values) -> float | None:
    """For a time of day that passes midnight, return the share of its steps that go forward."""
    seconds = _time_of_day(column)
    if column.kind == "number" and 23 < np.nanmax(column.values, initial=0) < 24:
        seconds = HOUR * column.values  # As in 23.5 or 23.59.
    if seconds is None or (forward := forward_share(seconds, groups)) in (0, 1):
        return None
    if column.kind == "number" and np.nanmax(seconds) - np.nanmin(seconds) < DAY / 2:
        return None  # 202401 also reads as a time of day.
    steps = pd.Series(seconds).groupby(groups).diff().to_numpy() % DAY
    steps = steps[steps > 0]
    if len(steps) and (share := float((steps < DAY / 2).mean())) in (0, 1) and DAY / 2 not in steps:
        return share
    return forward if max(forward, 1 - forward) > _MOSTLY else None


def _time_of_day(column: Column) -> Values | None:
    """Return the seconds of a clock, or of numbers that read as one: 2359 or 235900."""
    if column.kind == "clock":
        return column.values
    if column.kind != "number" or not np.nanmax(column.values, initial=0) >= 1_000:
        return None
    digits = column.values * (100 if np.nanmax(column.values) <= 2_400 else 1)
    hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
    is_valid = not ((digits < 0) | (hours > 24) | (minutes > 59) | (seconds >= 60)).any()
    return HOUR * hours + 60 * minutes + seconds if is_valid else None


def _wall_clock(columns: Sequence[Column]) -> Values | None:
    """Add a date and the columns that give its time of day."""
    if not columns or columns[0].kind != "date":
        return None
    seconds = columns[0].values + columns[0].zones
    for column in columns[1:]:
        if column.kind == "number" and (unit := _SECONDS_IN.get(column.name.lower())):
            seconds = seconds + unit * np.nan_to_num(column.values)
        elif (clock := _time_of_day(column)) is not None:
            seconds = seconds + np.nan_to_num(clock + column.zones)
    return seconds


def _hold_repeated_hours(times: Values, wall_clock: Values, groups: Values, notes: Notes) -> None:
    """Hold `times` still where the clocks go back, or the two hours would be interleaved."""
    steps = np.where(np.diff(groups) == 0, np.diff(wall_clock), np.nan)
    usual = np.nanmedian(steps)
    # Two rows that have changed places go back by one step only.
    is_change = (steps <= -min(1.5 * usual, HOUR / 2)) & (steps <= 10 * usual - HOUR)
    for last in np.flatnonzero(is_change & (steps > -HOUR) & (steps < 0)):
        when = pd.Timestamp(wall_clock[last] + HOUR, unit="s")
        # In both hemispheres, it happens in a night of an autumn weekend.
        if when.month in (3, 4, 9, 10, 11) and when.day_of_week >= 4 and when.hour < 5:
            end = last + 1
            while end < len(times) and times[end] < times[last] and groups[end] == groups[last]:
                end += 1
            times[last:end] = times[last]
            notes.add("Where the clocks go back an hour, the rows keep the file's order.")


def forward_share(times: Values, groups: Values) -> float:
    """Of the changes from one row of a group to its next, return the share that go forward."""
    steps = pd.Series(times).groupby(groups).diff()
    changes = (steps.abs() > 0).sum()
    return float((steps > 0).sum() / changes) if changes else np.nan


def ranks(keys: Sequence[Values], count: int) -> Values:
    """Number the distinct combinations in sorted order, from 0."""
    combined = np.zeros(count, np.int64)
    for key in keys:
        within = np.unique(key, return_inverse=True)[1]
        combined = np.unique(combined * count + within, return_inverse=True)[1]
    return combined


def _places(runs: Values) -> Values:
    """Count from 0 within each run of equal values, which are sorted."""
    return np.arange(len(runs)) - np.searchsorted(runs, runs)
