"""Refuse a table that holds several series, and name the columns that tell them apart."""

import itertools
from collections.abc import Sequence

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table.columns import Column
from keras_ttrnn.data.table.notes import as_flag, listed
from keras_ttrnn.data.table.ordering import MANY_REPEATS, ranks
from keras_ttrnn.data.table.time_columns import WHOLE_STEP, is_part

_SAMPLE = 20_000


def refuse_mixed_series(
    columns: Sequence[Column], time: Sequence[Column], groups: Values, group: Sequence[str]
) -> None:
    """Refuse if other columns tell apart the rows that share a time and a group."""
    whole = [each for each in columns if each.kind in ("word", "number") and each.is_whole]
    steps = [[each] for each in whole if each.kind == "number" and WHOLE_STEP.fullmatch(each.name)]
    for keys in [time] if time else steps:
        times = [key.name for key in keys]
        others = [each for each in whole if not (is_part(each) or each.name in times)]
        if labels := [label.name for label in _labels(others, keys, groups)]:
            raise ValueError(
                f"Each time in {listed(times)} has a row for each {listed(labels)}, so a window "
                f"would mix several series. Pass --group {as_flag([*group, *labels])}. If it is "
                f"all one series, pass --time {as_flag(times + labels)}."
            )


def _labels(columns: Sequence[Column], keys: Sequence[Column], groups: Values) -> Sequence[Column]:
    """Return the fewest columns that name a series, judging by the earliest rows."""
    times = ranks([key.values for key in keys], len(groups))
    rows = np.argsort(times, kind="stable")[:_SAMPLE]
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
