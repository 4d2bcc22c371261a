"""Learn the features and the target from the training rows alone, and make them from any rows.

The features are the table's own columns, then the calendar, and then the plan: each row also holds
the values that the `--known` columns have at the furthest horizon. A window's last rows thus hold
the plan for every horizon, and the model still takes one array, which a device can feed row by row.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from keras_ttrnn import progress
from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.schema import ColumnFormat, Feature, Label, Table
from keras_ttrnn.data.table.cells import Column, Notes, check_limit, listed, quoted
from keras_ttrnn.data.table.columns import MAX_GUESSED_CLASSES, UNKNOWN_WORD
from keras_ttrnn.data.table.dates import DAY, HOUR, day_or_month
from keras_ttrnn.data.table.ordering import OrderedTable
from keras_ttrnn.data.table.time_columns import is_counter, is_time

_MAX_CATEGORIES = 50
_MAX_BLUR = 0.1  # The share of a usual step that float32 may lose before an offset is subtracted.
_HOURS_A_DAY, _DAYS_A_WEEK, _DAYS_A_YEAR = 24.0, 7.0, 365.25


def learn_features(
    columns: Sequence[Column], order: OrderedTable, is_training: Values
) -> tuple[tuple[ColumnFormat, ...], list[Feature]]:
    """Return the columns that are worth reading, and the features that they give."""
    table, notes = order.table, order.cells.notes
    inputs: list[ColumnFormat] = []
    features: list[Feature] = []
    for column in columns:
        is_target = column.name == table.target.name
        if not is_target and (reason := _why_no_feature(column, order, is_training)):
            notes.add(f"left out, as {reason}.", column.name)
            continue
        values = column.values[order.rows]
        seen = values[is_training & ~np.isnan(values)]
        if column.kind == "number":
            use, default = "used as numbers", "the training median"
            # The steps of a column that orders the rows tell the model nothing.
            orders_rows = any(each.name == column.name for each in table.tiebreak)
            offset = 0 if orders_rows else learn_offset(seen)
            use += f" of {quoted(column.format.unit)}" * bool(column.format.unit)
            use += f", where 1% is {column.format.percent}" * (column.format.sign == "%")
            use += f", less {offset:,.12g} to keep their steps" * bool(offset)
            inputs.append(column.format)
            features.append(Feature(column.name, float(np.median(seen) - offset), offset))
        else:
            words = tuple(column.format.categories[int(i)] for i in np.unique(seen))
            use, default = f"one-hot, of {len(words)} categories in training", "zeros"
            inputs.append(replace(column.format, categories=words))
            features += [Feature(f"{column.name}={word}") for word in words]
        if np.isnan(values).any():
            use += f"; gaps take the last value before them, or else {default}"
        notes.add(f"{use}.", column.name)
    if not features:
        raise ValueError(f"No column is left to learn from. {' '.join(notes.sentences())}")
    return tuple(inputs), features


def _why_no_feature(column: Column, order: OrderedTable, is_training: Values) -> str | None:
    values = column.values[order.rows]
    is_seen = is_training & ~np.isnan(values)
    if not is_seen.any():
        return "empty in the training part"
    if is_time(column):
        return "a date or time"
    if column.is_id:
        return "an id"
    if column.kind == "number":
        counts_in_group = order.places.any() and np.ptp(values - order.places) == 0
        return "a row counter" if counts_in_group or is_counter(column.values) else None
    groups_by_category = pd.Series(order.groups[is_seen]).groupby(values[is_seen]).nunique()
    if len(groups_by_category) == 1:
        return "always the same word"
    if len(groups_by_category) > min(_MAX_CATEGORIES, is_seen.sum() / 2):
        return f"free text or over {_MAX_CATEGORIES} categories"
    has_new_groups = not is_training[order.places == 0].all()
    return "a name for the group" if has_new_groups and groups_by_category.max() == 1 else None


def learn_offset(values: Values) -> float:
    """Return what to subtract so that the steps between values survive float32, or 0."""
    steps = np.diff(values)
    if not (moves := steps != 0).any():
        return 0

    def blur(offset: float) -> float:
        rounded = (values - offset).astype(np.float32).astype(float)
        return float(np.abs(np.diff(rounded) - steps)[moves].mean())

    middle = float(np.round(np.median(values)))
    is_blurred = blur(0) > _MAX_BLUR * np.median(np.abs(steps[moves]))
    return middle if is_blurred and blur(middle) < blur(0) / 4 else 0


def usual_step(order: OrderedTable, is_training: Values) -> float | None:
    """Return the median of the seconds between rows, if they have dates that move."""
    if order.wall_clock is None:
        return None
    steps = np.diff(order.wall_clock)[(order.places > 0)[1:] & is_training[1:]]
    return step if len(steps) and (step := round(float(np.median(steps)), 6)) > 0 else None


def learn_calendar(order: OrderedTable, is_training: Values, is_wanted: bool) -> list[Feature]:
    """Return the cycles that the rows are close enough to follow, and that training repeats."""
    table, notes = order.table, order.cells.notes
    if (step := table.seconds_per_row) is None or order.wall_clock is None:
        if is_wanted:
            notes.add("The rows have no dates such as 2024-01-31, so the model sees no calendar.")
        return []
    span = float(np.ptp(order.wall_clock[is_training])) + step
    cycles = [
        ("hour_of_day", _HOURS_A_DAY, step < DAY),
        ("day_of_week", _DAYS_A_WEEK, step < 7 * DAY and span >= 14 * DAY),
        ("day_of_year", _DAYS_A_YEAR, step < 360 * DAY and span >= 700 * DAY),
    ]
    features = []
    for name, period, is_seen in cycles:
        while name in order.cells.columns:
            name += "_"
        features += [Feature(name, period=period)] * is_seen
    if features and is_wanted:
        notes.add("made from the dates.", *(feature.name for feature in features))
    elif features:
        time = " ".join(quoted(each.name) for each in (*table.time, *table.tiebreak))
        notes.add(f"--time {time} would let the model see the calendar.")
    return features if is_wanted else []


def learn_plan(
    table: Table, own: list[Feature], horizons: Sequence[int], notes: Notes
) -> list[Feature]:
    """Return a further feature for each of the table's `own` that a known column gives."""
    ahead, span = horizons[-1], horizons[-1] - horizons[0] + 1
    if (table.window or 0) < span:
        raise ValueError(
            f"With --known, the window must cover the range of horizons. Pass --window {span}, or "
            "more."
        )
    if unused := sorted(set(table.known) - {column.name for column in table.inputs}):
        reasons = [each for each in notes.sentences() if quoted(unused[0]) in each]
        raise ValueError(f"--known {quoted(unused[0])} is not a feature. {' '.join(reasons)}")
    owners = [column.name for column in table.inputs for _ in column.categories or [""]]
    notes.add("known ahead, so each horizon reads its own row.", *table.known)
    return [
        replace(each, name=f"{owner}+{ahead}{each.name[len(owner) :]}", ahead=ahead, copies=index)
        for index, (owner, each) in enumerate(zip(owners, own, strict=False))
        if owner in table.known
    ]


def read_features(order: OrderedTable, features: Sequence[Feature]) -> NDArray[np.float32]:
    """Return `(rows, features)`, in order and with every gap filled."""
    inputs, notes = order.table.inputs, order.cells.notes
    fix = "Use a part of it, or leave columns out with --ignore."
    check_limit("values once each category is a feature", len(order.rows) * len(features), fix)
    rows = np.empty((len(order.rows), len(features)), np.float32)
    start = 0
    for column in progress.tracked("Reading columns", inputs, "columns"):
        values = order.read(column)
        if np.isnan(values).all():
            notes.add("empty, and so filled as a gap at the start of training is.", column.name)
        values = pd.Series(values).groupby(order.groups).ffill().to_numpy()
        width = len(column.categories) or 1
        if column.kind == "number":
            feature = features[start]
            rows[:, start] = np.where(np.isnan(values), feature.fill, values - feature.offset)
        else:
            rows[:, start : start + width] = values[:, None] == np.arange(width)
            if UNKNOWN_WORD in values:
                notes.add("a new category is all zeros.", column.name)
        start += width
    for index, feature in enumerate(features[start:], start):
        if feature.copies is None:
            rows[:, index] = _calendar(feature, order)
        else:  # No example reads the plan past its group's end.
            last_rows = np.bincount(order.groups).cumsum()[order.groups] - 1
            later = np.minimum(np.arange(len(rows)) + feature.ahead, last_rows)
            rows[:, index] = rows[later, feature.copies]
    return rows


def _calendar(feature: Feature, order: OrderedTable) -> Values:
    seconds = order.wall_clock
    assert seconds is not None
    if feature.period == _HOURS_A_DAY:
        return np.asarray(seconds % DAY / HOUR)
    if order.ambiguous_text:
        raise day_or_month(order.ambiguous_text, (order.table.time + order.table.tiebreak)[0].name)
    if feature.period == _DAYS_A_WEEK:
        return np.asarray((seconds + 3 * DAY) % (7 * DAY) / DAY)  # 1970 began on a Thursday.
    days = (seconds // DAY).astype(np.int64).astype("datetime64[D]")
    return np.asarray((days - days.astype("datetime64[Y]")).astype(float))


def learn_classes(column: Column, order: OrderedTable, target_is: str | None) -> tuple[Label, ...]:
    """Return the target's classes, or none if it is a number."""
    flag, values = f"--target {quoted(column.name)}", column.values[order.rows]
    examples = len(order.rows) if order.table.window else order.groups[-1] + 1
    distinct = np.unique(values[~np.isnan(values)])
    if column.kind in ("date", "clock"):
        raise ValueError(f"{flag} holds dates or times. Name a column of numbers or classes.")
    if len(distinct) < 2:
        raise ValueError(f"{flag} is empty or never changes, so there is nothing to learn.")

    classes: tuple[Label, ...]
    is_repeated = len(distinct) <= max(2, examples / 2)
    hint = ""
    if column.kind == "word":
        classes = words = tuple(column.format.categories[int(index)] for index in distinct)
        if target_is == "number" or not (is_repeated or target_is):
            raise ValueError(
                f"{flag} holds {len(classes):,} different texts, such as "
                f"{listed(words[-3:])}. It needs plain numbers, or classes that repeat "
                "(see --target-is)."
            )
    else:
        is_whole = bool((distinct == distinct.round()).all())
        is_class = is_whole and is_repeated and len(distinct) <= MAX_GUESSED_CLASSES
        if target_is:
            is_class = target_is == "class"
        elif is_whole:
            other = "number" if is_class else "class"
            hint = f" Its values are whole: --target-is {other} reads them the other way."
        if not is_class:
            order.cells.notes.add(f"the target, a number.{hint}", column.name)
            return ()
        classes = tuple(map(int if is_whole else str, distinct.tolist()))
    check_limit("classes", len(classes), "Check --target.")
    order.cells.notes.add(f"the target, one of {len(classes):,} classes.{hint}", column.name)
    return classes


def read_targets(order: OrderedTable, classes: tuple[Label, ...]) -> Values:
    """Return for each row a number, the index of a class, -1 for a new class, or NaN."""
    column = order.table.target
    if column.kind == "word":
        return order.read(replace(column, categories=tuple(map(str, classes))))
    values = order.read(column, classes)
    if not classes:
        return values
    places = pd.Index(np.array(classes, float)).get_indexer(values)
    is_gap = np.isnan(values)
    if new := [f"{value:.15g}" for value in np.unique(values[(places < 0) & ~is_gap])]:
        order.cells.notes.add(f"training never saw {listed(new)}.", column.name)
    return np.where(is_gap, np.nan, places)
