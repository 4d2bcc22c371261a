"""Choose the runs of the ordered rows that are examples, and the rows that hold their targets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.schema import Table, Target
from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.cells import Cells
from keras_ttrnn.data.table.notes import Notes, listed, quoted
from keras_ttrnn.data.table.ordering import Order


@dataclass(frozen=True)
class Runs:
    """Each example's rows. Its targets lie `horizons` rows after its anchor."""

    starts: Values
    lengths: Values
    anchors: Values
    horizons: tuple[int, ...]

    def __getitem__(self, chosen: Values) -> "Runs":
        return Runs(self.starts[chosen], self.lengths[chosen], self.anchors[chosen], self.horizons)

    def answers(self, targets: Values, target: Target) -> Values:
        """Return `y`, given a target for each row."""
        if target.classes:
            return np.asarray(targets[self.anchors + self.horizons[0]], np.int32)
        size = len(self.anchors) * len(self.horizons)
        limits.require_at_most(limits.MAX_VALUES, size, "targets", "Use fewer rows or horizons.")
        y = np.empty((len(self.anchors), len(self.horizons)), np.float32)
        for index, horizon in enumerate(self.horizons):
            y[:, index] = targets[self.anchors + horizon] - target.offset
        return y


def all_runs(order: Order, window: int | None, notes: Notes) -> Runs:
    """Return every whole window, or else every group."""
    sizes = np.bincount(order.groups)
    if window is None:
        limits.require_at_most(limits.MAX_STEPS, sizes.max(), "rows in a group", "Add --window N.")
        starts = np.flatnonzero(order.places == 0)
        return Runs(starts, sizes, starts, (0,))
    notes.skipped("too short for a window", (sizes < window).sum(), "group")
    ends = np.flatnonzero(order.places >= window - 1)
    return Runs(ends - (window - 1), np.full(len(ends), window), ends, (0,))


def until_last_value(values: Values, order: Order) -> Values:
    """Tell which rows have a value, or come before one in their group."""
    return np.asarray(pd.Series(values).groupby(order.groups).bfill().notna())


def until_last_target(runs: Runs, order: Order, targets: Values, name: str, notes: Notes) -> Runs:
    """Drop the windows that end in the future: in a group's last rows, whose target is empty."""
    is_past = until_last_value(targets, order)
    if not is_past[runs.anchors].any():
        raise ValueError(
            f"A forecast needs a window of {runs.lengths[0]:,} rows that ends with a value of "
            f"{quoted(name)}. The rows after its last value are the future, and are not filled in."
        )
    if future := (~is_past).sum():
        notes.add(f"empty in {future:,} row(s) at the end, which are the future.", name)
    return runs[is_past[runs.anchors]]


def labelled_runs(
    cells: Cells,
    table: Table,
    order: Order,
    targets: Values,
    horizons: tuple[int, ...],
    notes: Notes,
) -> Runs:
    """Return those of `all_runs` whose targets are all known."""
    runs, is_known = all_runs(order, table.window, notes), ~np.isnan(targets)
    if table.window is None:
        if len(varying := varying_groups(order, targets)):
            row = order.rows[runs.starts[varying[0]]]
            raise ValueError(
                "The --target changes within the --group "
                f"{listed([cells.texts(name)[row] for name in table.group])}. Give each group one "
                "value (its other rows may be empty), or add --window N to predict it row by row."
            )
        anchors = first_in_each_group(order, np.flatnonzero(is_known))
        notes.skipped("whose target is missing", len(runs.starts) - len(anchors), "group")
        runs = runs[order.groups[anchors]]
        return Runs(runs.starts, runs.lengths, anchors, (0,))
    rows_left = np.bincount(order.groups)[order.groups] - order.places - 1
    is_reached = rows_left[runs.anchors] >= horizons[-1]
    unreached = np.setdiff1d(order.groups[runs.anchors], order.groups[runs.anchors[is_reached]])
    notes.skipped("too short for a window and its horizon", len(unreached), "group")
    runs = Runs(runs.starts, runs.lengths, runs.anchors, horizons)[is_reached]
    is_answered = np.ones(len(runs.anchors), bool)
    for horizon in horizons:
        is_answered &= is_known[runs.anchors + horizon]
    notes.skipped("whose target is missing", (~is_answered).sum(), "window")
    return runs[is_answered]


def varying_groups(order: Order, targets: Values) -> Values:
    """Return the groups in which the target changes."""
    return np.flatnonzero(pd.Series(targets).groupby(order.groups).nunique() > 1)


def first_in_each_group(order: Order, rows: Values) -> Values:
    return rows[np.unique(order.groups[rows], return_index=True)[1]]
