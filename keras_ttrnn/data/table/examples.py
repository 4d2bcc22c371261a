"""Choose the runs of ordered rows that are examples, and split them by time or by group."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import (
    MIN_EXAMPLES,
    TEST_SHARE,
    VALIDATION_SHARE,
    Sequences,
    Split,
    Values,
    hold_out,
)
from keras_ttrnn.data.schema import Schema, Target
from keras_ttrnn.data.table.notes import check_limit, listed, quoted
from keras_ttrnn.data.table.ordering import OrderedTable

TRAIN, VALIDATION, TEST, _UNUSED = range(4)


@dataclass(frozen=True)
class Runs:
    """Each example's rows. Its targets lie `horizons` rows after its anchor, such as its end."""

    starts: Values
    lengths: Values
    anchors: Values
    horizons: tuple[int, ...]

    def __getitem__(self, chosen: Values) -> "Runs":
        return Runs(self.starts[chosen], self.lengths[chosen], self.anchors[chosen], self.horizons)

    def within(self, is_in_part: Values) -> "Runs":
        """Keep the examples that have all their targets in a part."""
        first, last = (is_in_part[self.anchors + self.horizons[end]] for end in (0, -1))
        return self[first & last]

    def answers(self, targets: Values, target: Target) -> Values:
        """Return `y`, given a target for each row."""
        if target.classes:
            return np.asarray(targets[self.anchors + self.horizons[0]], np.int32)
        size = len(self.anchors) * len(self.horizons)
        check_limit("targets", size, "Use fewer rows or horizons.")
        y = np.empty((len(self.anchors), len(self.horizons)), np.float32)
        for index, horizon in enumerate(self.horizons):
            y[:, index] = targets[self.anchors + horizon] - target.offset
        return y


def _all_runs(order: OrderedTable) -> Runs:
    """Return every whole window, or else every group."""
    window, sizes = order.table.window, np.bincount(order.groups)
    if window is None:
        check_limit("rows in a group", sizes.max(), "Add --window N.")
        starts = np.flatnonzero(order.places == 0)
        return Runs(starts, sizes, starts, (0,))
    order.cells.notes.skipped("too short for a window", (sizes < window).sum(), "group")
    ends = np.flatnonzero(order.places >= window - 1)
    return Runs(ends - (window - 1), np.full(len(ends), window), ends, (0,))


def answerable_runs(order: OrderedTable, target: Target) -> Runs:
    """Return the examples to predict for. A forecast's must end at or before the last target."""
    runs, name = _all_runs(order), target.name
    if target.feature is None:
        return runs
    is_past = _until_last_value(order.read(order.table.target), order)
    if not is_past[runs.anchors].any():
        raise ValueError(
            f"A forecast needs a window of {runs.lengths[0]:,} rows that ends with a value of "
            f"{quoted(name)}. The rows after its last value are the future, and are not filled in."
        )
    if future := (~is_past).sum():
        order.cells.notes.add(f"empty in {future:,} row(s) at the end, which are the future.", name)
    runs = runs[is_past[runs.anchors]]
    return _within_plan(order, runs, target.horizons[-1]) if order.table.known else runs


def _within_plan(order: OrderedTable, runs: Runs, ahead: int) -> Runs:
    """Drop the windows whose furthest horizon lies past the last value of a known column."""
    table = order.table
    known = [order.read(column) for column in table.inputs if column.name in table.known]
    is_planned = np.all([_until_last_value(values, order) for values in known], axis=0)
    planned_rows = np.bincount(order.groups, is_planned)[order.groups]
    is_reached = (order.places + ahead < planned_rows)[runs.anchors]
    target = quoted(table.target.name)
    fix = f"add {ahead:,} row(s) with {listed(table.known)} and an empty {target}"
    if not is_reached.any():
        raise ValueError(f"The table has no plan for any window. After its last target, {fix}.")
    if not is_reached.all():
        order.cells.notes.add(
            f"The plan is missing or runs out, so the last {(~is_reached).sum():,} window(s) have "
            f"no answer. To forecast from the last target, {fix} after it."
        )
    return runs[is_reached]


def _until_last_value(values: Values, order: OrderedTable) -> Values:
    """Tell which rows have a value, or come before one in their group."""
    return np.asarray(pd.Series(values).groupby(order.groups).bfill().notna())


def labelled_runs(order: OrderedTable, targets: Values, horizons: tuple[int, ...]) -> Runs:
    """Return the examples whose targets are all known."""
    cells, table, notes = order.cells, order.table, order.cells.notes
    runs, is_known = _all_runs(order), ~np.isnan(targets)
    if table.window is None:
        if len(varying := varying_groups(order, targets)):
            row = order.rows[runs.starts[varying[0]]]
            raise ValueError(
                "The --target changes within the --group "
                f"{listed([cells.texts(name)[row] for name in table.group])}. Give each group one "
                "value (its other rows may be empty), or add --window N to predict it row by row."
            )
        anchors = _first_in_each_group(order, np.flatnonzero(is_known))
        notes.skipped("whose target is missing", len(runs.starts) - len(anchors), "group")
        return replace(runs[order.groups[anchors]], anchors=anchors)
    rows_left = np.bincount(order.groups)[order.groups] - order.places - 1
    is_reached = rows_left[runs.anchors] >= horizons[-1]
    unreached = np.setdiff1d(order.groups[runs.anchors], order.groups[runs.anchors[is_reached]])
    notes.skipped("too short for a window and its horizon", len(unreached), "group")
    runs = replace(runs[is_reached], horizons=horizons)
    is_answered = np.ones(len(runs.anchors), bool)
    for horizon in horizons:
        is_answered &= is_known[runs.anchors + horizon]
    notes.skipped("whose target is missing", (~is_answered).sum(), "window")
    return runs[is_answered]


def varying_groups(order: OrderedTable, targets: Values) -> Values:
    """Return the groups in which the target changes."""
    return np.flatnonzero(pd.Series(targets).groupby(order.groups).nunique() > 1)


def _first_in_each_group(order: OrderedTable, rows: Values) -> Values:
    return rows[np.unique(order.groups[rows], return_index=True)[1]]


def choose_parts(
    order: OrderedTable, runs: Runs, targets: Values, strata: Values | None, seed: int
) -> Values:
    """Return each row's part. Split by time, unless there are enough groups with one target each.

    Args:
        strata: If each group has one target: the class of each row, to stratify by.
    """
    cells, table, notes = order.cells, order.table, order.cells.notes
    firsts = _first_in_each_group(order, runs.anchors + runs.horizons[0])
    if strata is not None and len(firsts) >= MIN_EXAMPLES:
        notes.add("Each group is wholly in training, validation or test, at random.")
        return _parts_by_group(order, firsts, strata[firsts], seed)
    if table.window is None:
        raise ValueError(
            f"--group {listed(table.group)} makes {len(firsts)} groups with a target; at least "
            f"{MIN_EXAMPLES} are needed. Add --window N to cut them into windows."
        )
    # The cuts do not depend on the window, so that every window gets the same test.
    shares = [(1 - TEST_SHARE) * (1 - VALIDATION_SHARE), 1 - TEST_SHARE]
    cuts = np.quantile(order.moments[~np.isnan(targets)], shares, method="lower")
    parts: Values = np.searchsorted(cuts, order.moments)
    counts = [len(runs.within(parts == part).starts) for part in range(3)]
    if sum(counts) < MIN_EXAMPLES or not all(counts):
        horizon = ":".join(map(str, sorted({runs.horizons[0], runs.horizons[-1]})))
        raise ValueError(
            f"--window {table.window} with --horizon {horizon} leaves {counts[TRAIN]:,} windows "
            f"for training, {counts[VALIDATION]:,} for validation and {counts[TEST]:,} for the "
            f"test: the longest series has {order.places.max() + 1:,} rows. Each part needs one, "
            f"and all together {MIN_EXAMPLES}. Use a shorter window or horizon, or more rows."
        )
    row = order.rows[[np.where(parts == TEST, order.moments, np.inf).argmin()]]
    times = [str(cells.originals(each.name, row)[0]) for each in (*table.time, *table.tiebreak)]
    position = f"row {cells.positions(row)[0]:,}, counting from 0"
    start = quoted(" ".join(times)) if times else position
    notes.add(
        f"Training, validation and test follow each other in time. The test starts at {start}."
    )
    if strata is not None:
        notes.add(
            "Each group has one target, but there are too few to keep apart. A model may score "
            "well just by recognising the group."
        )
    return parts


def _parts_by_group(order: OrderedTable, rows: Values, strata: Values, seed: int) -> Values:
    """Return each row's part, at random. `rows` has one row of each group that is to be used."""
    generator = np.random.default_rng(seed)
    rest, test = hold_out(Split(order.groups[rows], strata), TEST_SHARE, generator)
    parts = np.full(order.groups[-1] + 1, _UNUSED)
    for part, split in enumerate([*hold_out(rest, VALIDATION_SHARE, generator), test]):
        parts[split.x] = part
    return parts[order.groups]


def make_split(
    is_in_part: Values, runs: Runs, rows: Values, targets: Values, schema: Schema
) -> Split:
    """Return one part, with its own rows and the past that its windows reach into."""
    runs = runs.within(is_in_part)
    edges = np.zeros(len(rows) + 1, np.int64)
    edges[runs.starts] += 1
    edges[runs.starts + runs.lengths] -= 1
    kept = (edges.cumsum()[:-1] > 0) | is_in_part
    x = Sequences(rows[kept], kept.cumsum()[runs.starts] - 1, runs.lengths, schema.shape[0])
    return Split(x, runs.answers(targets, schema.target))
