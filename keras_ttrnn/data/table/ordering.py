"""Put the rows in order: by group, and within it by time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table.columns import Column
from keras_ttrnn.data.table.notes import Notes, listed, quoted

_UNIT = r"([ _(\[]+(s|sec|seconds|ms|us|ns|min|h|days|utc|unix)[)\]]?)?"
_STAMP = re.compile(rf"(unix[ _]?time|date[ _]?time|time[ _]?stamps?|date|datum){_UNIT}", re.I)
_CALENDAR = ("year", "quarter", "month", "week", "day", "hour", "minute", "second")
# These may be measurements too, so they order the rows only if they tell them apart.
_STEP = re.compile(
    r"(time[ _]?(step|idx|index)?|(?-i:t)|ts|step|tick|seq|frame|epoch|cycle|visit|elapsed"
    rf"|{'|'.join(_CALENDAR)}){_UNIT}",
    re.I,
)
# And these only if the file is sorted by them. T is as often a temperature, and hours an amount.
_PERHAPS = re.compile(rf".*(time|date|zeit).*|t|year|({'|'.join(_CALENDAR)})s{_UNIT}", re.I)
_MOST = 0.9


@dataclass(frozen=True)
class Order:
    """The usable rows in order, and for each its group, its place in that, and its moment.

    Attributes:
        moments: Numbers that rise within a group, and that compare across groups.
        columns: The names of those that gave the time.
    """

    rows: Values
    groups: Values
    places: Values
    moments: Values
    columns: tuple[str, ...]


def order_rows(columns: Sequence[Column], group: Column | None, count: int, notes: Notes) -> Order:
    groups = np.zeros(count) if group is None else group.values
    keys = _time_columns(columns, groups)
    rows = np.arange(count)
    for column in keys if group is None else [group, *keys]:
        is_missing = np.isnan(column.values[rows])
        if is_missing.sum() > (1 - _MOST) * count:
            raise ValueError(
                f"The column {quoted(column.name)} places the rows, but is empty in "
                f"{is_missing.sum():,} of {count:,}. Fill it in every row."
            )
        notes.skipped(f"with no {quoted(column.name)}", is_missing.sum())
        rows = rows[~is_missing]

    times = _ranks([key.values[rows] for key in keys], len(rows))
    forward = _forward_share(times, groups[rows])
    if forward < 0.5:  # Newest first, and so are rows that share a time.
        rows, times = rows[::-1], times[::-1]
    if [key.kind for key in keys] == ["clock"] and 0.75 < max(forward, 1 - forward) < 1:
        times = np.zeros_like(times)  # It passes midnight, so only its direction counts.
    by_time = np.lexsort((times, groups[rows]))
    rows, times = rows[by_time], times[by_time]
    groups = pd.factorize(groups[rows])[0]
    places = _places(groups)
    repeats = _places(_ranks([groups, times], len(rows)))
    if times.any():
        moments = _ranks([times, repeats], len(rows))
    else:
        moments = places / np.bincount(groups)[groups]

    order = Order(rows, groups, places, moments, tuple(key.name for key in keys))
    if not keys:
        notes.add("The rows keep the file's order.")
        return order
    was = "newest first" if forward == 0 else "out of order" if forward < 1 else ""
    notes.add(f"used only to order the rows{was and ', which were '}{was}.", *order.columns)
    if times.any():
        _check_spacing(order, keys, repeats > 0, group is not None, notes)
    return order


def _check_spacing(
    order: Order, keys: list[Column], is_repeat: Values, has_groups: bool, notes: Notes
) -> None:
    is_woven = is_repeat[1:] & (np.abs(np.diff(order.rows)) > 1)
    if not has_groups and is_woven.mean() > 0.25:
        raise ValueError(
            f"The same times in {listed(order.columns)} come up in different parts of the file, as "
            "if it held several series. Name the column that tells them apart with --group, or "
            "delete the times to keep the file's order."
        )
    if is_repeat.any():
        notes.add(
            f"The time repeats in {is_repeat.sum():,} of the rows."
            + " If the file holds several series, name them with --group." * (not has_groups)
        )
    steps = np.diff(keys[0].values[order.rows])[(order.places[1:] > 0) & ~is_repeat[1:]]
    is_date = [key.kind for key in keys] == ["date"]  # Numbers such as 202412 jump by themselves.
    if is_date and len(steps) and (gaps := (steps > 1.5 * np.median(steps)).sum()):
        notes.add(f"Rows count as evenly spaced, though the time has {gaps:,} longer gap(s).")


def is_time(column: Column) -> bool:
    return column.kind in ("date", "clock") or _is_stamp(column)


def _is_stamp(column: Column) -> bool:
    return bool(_STAMP.fullmatch(column.name))


def is_counter(values: Values) -> bool:
    """Tell whether they are consecutive whole numbers, in any order."""
    return bool(np.ptp(values) == len(values) - 1 and (np.diff(np.sort(values)) == 1).all())


def _time_columns(columns: Sequence[Column], groups: Values) -> list[Column]:
    """Choose a date and, while that leaves rows tied, what tells them apart."""

    def distinct(keys: list[Column]) -> float:
        ranks = _ranks([groups, *(key.values for key in keys)], len(groups))
        return float((ranks.max() + 1) / len(groups))

    def tidiness(column: Column) -> float:
        """From 0 if the rows are shuffled, to 1 if they are sorted either way."""
        return float(np.nan_to_num(abs(2 * _forward_share(column.values, groups) - 1)))

    def may_order(date: Column) -> bool:
        """A date of birth or of a repair does not, nor does a duration."""
        is_usual = np.isnan(date.values).mean() < 0.5
        is_named = bool(_PERHAPS.fullmatch(date.name))
        is_likely = date.kind != "clock" or has_dates or is_named or tidiness(date) > 0.5
        return (is_usual or _is_stamp(date)) and is_likely and distinct([date]) > untimed

    def merit(date: Column) -> tuple[bool, bool, float]:
        return np.isnan(date.values).mean() <= 1 - _MOST, tidiness(date) > _MOST, distinct([date])

    if (untimed := distinct([])) == 1:  # Each group has one row.
        return []
    has_dates = any(column.kind == "date" for column in columns)
    numbers = [column for column in columns if column.kind == "number"]
    times = [column for column in columns if is_time(column) and may_order(column)]
    dates, stamps, clocks = (
        [each for each in times if each.kind == kind] for kind in ("date", "number", "clock")
    )
    dates = dates or stamps
    keys = [max(dates, key=merit)] if dates else []
    if keys and distinct(keys) == 1:
        return keys
    if clocks and distinct([*keys, clocks[0]]) > distinct(keys):
        return [*keys, clocks[0]]

    options = [[column] for column in numbers if _STEP.fullmatch(column.name)]
    if not keys:
        calendar = [each for part in _CALENDAR for each in numbers if each.name.lower() == part]
        options += [calendar] * any(each.name.lower() == "year" for each in calendar)
        options += [[each] for each in numbers if each.is_id and is_counter(each.values)]
    elif distinct(keys) >= _MOST:
        return keys
    for option in options:
        if distinct(keys + option) >= _MOST:
            return keys + option
    return keys or _sorted_by(columns, groups)


def _sorted_by(columns: Sequence[Column], groups: Values) -> list[Column]:
    """Trust a doubtful time, or dates such as 2024-Q1, if the rows are in its order already."""
    for column in columns:
        is_unread = is_time(column) and bool(column.words)
        if is_unread or (column.kind == "number" and _PERHAPS.fullmatch(column.name)):
            forward = _forward_share(column.values, groups)
            if forward in (0, 1):
                return [column]
            if is_unread and not np.isnan(forward):
                raise ValueError(
                    f"The column {quoted(column.name)} has dates such as "
                    f"{quoted(column.words[0])}, which cannot be read. Write them as 2024-01-31, "
                    "or delete the column to keep the file's order."
                )
    return []


def _forward_share(times: Values, groups: Values) -> float:
    """Of the changes from one row of a group to its next, return the share that go forward."""
    steps = pd.Series(times).groupby(groups).diff()
    changes = (steps.abs() > 0).sum()
    return float((steps > 0).sum() / changes) if changes else np.nan


def _ranks(keys: Sequence[Values], count: int) -> Values:
    """Number the distinct combinations in sorted order, from 0."""
    ranks = np.zeros(count, np.int64)
    for key in keys:
        within = np.unique(key, return_inverse=True)[1]
        ranks = np.unique(ranks * count + within, return_inverse=True)[1]
    return ranks


def _places(runs: Values) -> Values:
    """Count from 0 within each run of equal values, which are sorted."""
    return np.arange(len(runs)) - np.searchsorted(runs, runs)
