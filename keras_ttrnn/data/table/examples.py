"""Choose the runs of rows that are examples, their targets, and the part that each belongs to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import (
    MIN_EXAMPLES,
    TEST_SHARE,
    VALIDATION_SHARE,
    Split,
    Values,
    hold_out,
)
from keras_ttrnn.data.sequences import Sequences
from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.columns import Column
from keras_ttrnn.data.table.notes import Notes, quoted
from keras_ttrnn.data.table.ordering import Order

TRAIN, VALIDATION, TEST, UNUSED = range(4)


@dataclass(frozen=True)
class Examples:
    """Runs of the ordered rows. Each has the target of one row, and is in that row's part."""

    starts: Values
    lengths: Values
    target_rows: Values
    row_parts: Values
    steps: int | None = None

    def split(self, part: int, rows: Values, targets: Values) -> Split:
        """Return one part, with its own rows and the past that its windows reach into."""
        chosen = self.row_parts[self.target_rows] == part
        starts, lengths = self.starts[chosen], self.lengths[chosen]
        edges = np.zeros(len(rows) + 1, np.int64)
        edges[starts] += 1
        edges[starts + lengths] -= 1
        kept = (edges.cumsum()[:-1] > 0) | (self.row_parts == part)
        x = Sequences(rows[kept], kept.cumsum()[starts] - 1, lengths, self.steps)
        return Split(x, targets[self.target_rows[chosen]])


@dataclass(frozen=True)
class Deal:
    """A split at random that keeps each group whole."""

    seed: int
    is_stratified: bool

    def parts(self, order: Order, target_rows: Values, targets: Values, notes: Notes) -> Values:
        """Return each row's part. `target_rows` has one row of each group that is to be used."""
        generator = np.random.default_rng(self.seed)
        groups = Split(order.groups[target_rows], targets[target_rows] * self.is_stratified)
        rest, test = hold_out(groups, TEST_SHARE, generator)
        parts = np.full(order.groups[-1] + 1, UNUSED)
        for part, split in enumerate([*hold_out(rest, VALIDATION_SHARE, generator), test]):
            parts[split.x] = part
        notes.add("Each group is wholly in training, validation or test, at random.")
        return parts[order.groups]


def varying_groups(order: Order, targets: Values) -> Values:
    """Return the groups in which the target changes."""
    return np.flatnonzero(pd.Series(targets).groupby(order.groups).nunique() > 1)


def windows(
    order: Order, targets: Values, window: int, horizon: int, deal: Deal | None, notes: Notes
) -> Examples:
    """Split by time, unless there is a `deal` and enough groups for it."""
    is_known = ~np.isnan(targets)
    has_past = order.places >= window + horizon - 1
    target_rows = np.flatnonzero(is_known & has_past)
    if deal and len(firsts := _firsts(order, target_rows)) >= MIN_EXAMPLES:
        row_parts = deal.parts(order, firsts, targets, notes)
    else:
        # The cuts ignore the window, so that all windows meet the same test.
        shares = [(1 - TEST_SHARE) * (1 - VALIDATION_SHARE), 1 - TEST_SHARE]
        cuts = np.quantile(order.moments[is_known], shares, method="lower")
        row_parts = np.searchsorted(cuts, order.moments)
        notes.add("Training, validation and test follow each other in time.")
        if deal:
            notes.add(
                "Each group has one target, but there are too few to keep apart. A model may score "
                "well just by recognising the group."
            )
    counts = np.bincount(row_parts[target_rows], minlength=3)
    if counts.sum() < MIN_EXAMPLES or not counts.all():
        raise ValueError(
            f"--window {window} with --horizon {horizon} leaves {counts[TRAIN]:,} windows for "
            f"training, {counts[VALIDATION]:,} for validation and {counts[TEST]:,} for the test: "
            f"the longest series has {order.places.max() + 1:,} rows. Each part needs one, and "
            f"all together {MIN_EXAMPLES}. Use a shorter window, or more rows."
        )
    notes.skipped("whose target is missing", (has_past & ~is_known).sum(), "window")
    is_short = np.bincount(order.groups) < window + horizon
    notes.skipped("too short for a window", is_short.sum(), "group")
    starts = target_rows - (window + horizon - 1)
    return Examples(starts, np.full(len(starts), window), target_rows, row_parts, window)


def whole_groups(
    order: Order, group: Column, targets: Values, deal: Deal, notes: Notes
) -> Examples:
    starts, lengths = np.flatnonzero(order.places == 0), np.bincount(order.groups)
    limits.require_at_most(limits.MAX_STEPS, lengths.max(), "rows in a group", "Add --window N.")
    if len(varying := varying_groups(order, targets)):
        name = group.words[int(group.values[order.rows[starts[varying[0]]]])]
        raise ValueError(
            f"The --target changes within the --group {quoted(name)}. Give each group one value "
            "(its other rows may be empty), or add --window N to predict it row by row."
        )
    target_rows = _firsts(order, np.flatnonzero(~np.isnan(targets)))
    used = order.groups[target_rows]
    if len(used) < MIN_EXAMPLES:
        raise ValueError(
            f"--group {quoted(group.name)} makes {len(used)} groups with a target; at least "
            f"{MIN_EXAMPLES} are needed. Add --window N to cut them into windows."
        )
    notes.skipped("whose target is missing", len(starts) - len(used), "group")
    row_parts = deal.parts(order, target_rows, targets, notes)
    return Examples(starts[used], lengths[used], target_rows, row_parts)


def _firsts(order: Order, rows: Values) -> Values:
    """Keep the first of `rows` in each group."""
    return rows[np.unique(order.groups[rows], return_index=True)[1]]
