"""Columns whose future is known. Each row also holds their values at the furthest horizon.

A window's last rows therefore hold the plan for every horizon, and a model still takes one array
of rows, which a device can feed one at a time.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.schema import Feature, Table
from keras_ttrnn.data.table.cells import Cells
from keras_ttrnn.data.table.columns import read_column, without_gap_codes
from keras_ttrnn.data.table.examples import Runs, until_last_value
from keras_ttrnn.data.table.notes import Notes, listed, quoted
from keras_ttrnn.data.table.ordering import Order


def learn_plan(
    table: Table, features: Sequence[Feature], horizons: Sequence[int], notes: Notes
) -> tuple[Feature, ...]:
    """Return a further feature for each one that a known column gives."""
    ahead, span = horizons[-1], horizons[-1] - horizons[0] + 1
    if (table.window or 0) < span:
        raise ValueError(
            f"With --known, the window must cover the range of horizons. Pass --window {span}, or "
            "more."
        )
    if unused := sorted(set(table.known) - {column.name for column in table.inputs}):
        fates = [each for each in notes.sentences() if quoted(unused[0]) in each]
        raise ValueError(f"--known {quoted(unused[0])} is not a feature. {' '.join(fates)}")
    owners = [column.name for column in table.inputs for _ in column.categories or [""]]
    notes.add("known ahead, so each horizon reads its own row.", *table.known)
    return tuple(
        dataclasses.replace(
            feature, name=f"{owner}+{ahead}{feature.name[len(owner) :]}", ahead=ahead, copies=index
        )
        for index, (owner, feature) in enumerate(zip(owners, features, strict=False))
        if owner in table.known
    )


def read_plan(values: Values, ahead: int, order: Order) -> Values:
    """Return the value `ahead` rows later. No example reads one past its group's end."""
    last_rows = np.bincount(order.groups).cumsum()[order.groups] - 1
    return np.asarray(values[np.minimum(np.arange(len(values)) + ahead, last_rows)])


def within_plan(
    cells: Cells, table: Table, order: Order, runs: Runs, ahead: int, notes: Notes
) -> Runs:
    """Drop the windows whose furthest horizon lies past the last value of a known column."""
    is_planned = np.ones(len(order.rows), bool)
    for column in (column for column in table.inputs if column.name in table.known):
        values = without_gap_codes(cells, read_column(cells, column, notes), notes).values
        is_planned &= until_last_value(values[order.rows], order)
    planned_rows = np.bincount(order.groups, is_planned)[order.groups]
    is_reached = (order.places + ahead < planned_rows)[runs.anchors]
    fix = (
        f"add {ahead:,} row(s) with {listed(table.known)} and an empty {quoted(table.target.name)}"
    )
    if not is_reached.any():
        raise ValueError(f"The table has no plan for any window. After its last target, {fix}.")
    if not is_reached.all():
        notes.add(
            f"The plan is missing or runs out, so the last {(~is_reached).sum():,} window(s) have "
            f"no answer. To forecast from the last target, {fix} after it."
        )
    return runs[is_reached]
