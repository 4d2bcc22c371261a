"""Learn features from the training rows alone, and make them from any rows."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.schema import ColumnFormat, Feature, Table
from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.calendar import read_calendar
from keras_ttrnn.data.table.cells import Cells
from keras_ttrnn.data.table.columns import UNKNOWN_WORD, Column, read_column, without_gap_codes
from keras_ttrnn.data.table.notes import Notes, quoted, with_progress
from keras_ttrnn.data.table.ordering import Order
from keras_ttrnn.data.table.plans import read_plan
from keras_ttrnn.data.table.time_columns import is_counter, is_time

_MAX_CATEGORIES = 50
# Of a usual step: with a smaller error in it, a model goes on taking the column's raw values.
_MAX_BLUR = 0.1


def learn_features(
    columns: Sequence[Column], table: Table, order: Order, is_training: Values, notes: Notes
) -> tuple[tuple[ColumnFormat, ...], tuple[Feature, ...]]:
    """Return the columns that are worth reading, and the features that they give."""
    inputs: list[ColumnFormat] = []
    features: list[Feature] = []
    for column in columns:
        values = column.values[order.rows]
        is_seen = is_training & ~np.isnan(values)
        is_target = column.name == table.target.name
        if not is_target and (flaw := _flaw(column, values, is_seen, order, is_training)):
            notes.add(f"left out, as {flaw}.", column.name)
            continue
        if column.kind == "number":
            fate, default = "used as numbers", "the training median"
            orders_rows = any(each.name == column.name for each in table.tiebreak)
            offset = 0 if orders_rows else learn_offset(values[is_seen])  # Its steps say nothing.
            fate += f" of {quoted(column.format.unit)}" * bool(column.format.unit)
            fate += f", where 1% is {column.format.percent}" * (column.format.sign == "%")
            fate += f", less {offset:,.12g} to keep their steps" * bool(offset)
            inputs.append(column.format)
            features.append(
                Feature(column.name, float(np.median(values[is_seen]) - offset), offset)
            )
        else:
            words = tuple(column.format.categories[int(i)] for i in np.unique(values[is_seen]))
            fate, default = f"one-hot, of {len(words)} categories in training", "zeros"
            inputs.append(dataclasses.replace(column.format, categories=words))
            features += [Feature(f"{column.name}={word}") for word in words]
        if np.isnan(values).any():
            fate += f"; gaps take the last value before them, or else {default}"
        notes.add(f"{fate}.", column.name)
    if not features:
        raise ValueError(f"No column is left to learn from. {' '.join(notes.sentences())}")
    return tuple(inputs), tuple(features)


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


def read_features(
    cells: Cells, table: Table, features: Sequence[Feature], order: Order, notes: Notes
) -> NDArray[np.float32]:
    """Return `(rows, features)`, in order and with every gap filled."""
    limits.require_at_most(
        limits.MAX_VALUES,
        len(order.rows) * len(features),
        "values once each category is a feature",
        "Use a part of it, or leave columns out with --ignore.",
    )
    rows = np.empty((len(order.rows), len(features)), np.float32)
    start = 0
    for column in with_progress(table.inputs, "Reading columns", len(table.inputs), len(cells)):
        values = without_gap_codes(cells, read_column(cells, column, notes), notes).values
        values = values[order.rows]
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
            rows[:, index] = read_calendar(feature, table, order)
        else:
            rows[:, index] = read_plan(rows[:, feature.copies], feature.ahead, order)
    return rows


def _flaw(
    column: Column, values: Values, is_seen: Values, order: Order, is_training: Values
) -> str | None:
    """Say why a column is no feature, if it is none."""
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
