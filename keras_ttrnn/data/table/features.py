"""Turn columns into finite features, learning from the training rows alone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.columns import Column
from keras_ttrnn.data.table.notes import Notes
from keras_ttrnn.data.table.ordering import Order, is_counter, is_time

_MAX_CATEGORIES = 50


def make_features(
    columns: Sequence[Column], target: Column, order: Order, is_training: Values, notes: Notes
) -> tuple[tuple[str, ...], Values]:
    """Return the features' names, and their values as `(rows, features)`."""
    names: list[str] = []
    features: list[Values] = []
    for column in columns:
        values = column.values[order.rows]
        is_seen = is_training & ~np.isnan(values)
        if column is not target and (flaw := _flaw(column, values, is_seen, order, is_training)):
            notes.add(f"left out, as {flaw}.", column.name)
            continue
        filled = pd.Series(values).groupby(order.groups).ffill().to_numpy()
        if column.kind == "number":
            fate, default = "used as numbers", "the training median"
            names.append(column.name)
            filled = np.where(np.isnan(filled), np.median(values[is_seen]), filled)
            features.append(filled.astype(np.float32))
        else:
            categories = np.unique(values[is_seen]).astype(int)
            fate, default = f"one-hot, of {len(categories)} categories in training", "zeros"
            names += [f"{column.name}={column.words[category]}" for category in categories]
            features += [filled == category for category in categories]
        if np.isnan(values).any():
            fate += f"; gaps take the last value before them, or else {default}"
        notes.add(f"{fate}.", column.name)
        limits.require_at_most(limits.MAX_CELLS, len(names) * len(values), "cells once one-hot")
    if not names:
        raise ValueError(f"No column is left to learn from. {' '.join(notes.sentences())}")
    return tuple(names), np.stack(features, axis=1, dtype=np.float32)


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
