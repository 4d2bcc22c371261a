"""Give each row to training, validation or test: by time, or with its whole group."""

import numpy as np

from keras_ttrnn.data.dataset import (
    MIN_EXAMPLES,
    TEST_SHARE,
    VALIDATION_SHARE,
    Sequences,
    Split,
    Values,
    hold_out,
)
from keras_ttrnn.data.schema import Schema, Table
from keras_ttrnn.data.table.cells import Cells
from keras_ttrnn.data.table.examples import Runs, first_in_each_group
from keras_ttrnn.data.table.notes import Notes, listed, quoted
from keras_ttrnn.data.table.ordering import Order

TRAIN, VALIDATION, TEST, UNUSED = range(4)


def choose_parts(
    cells: Cells,
    table: Table,
    order: Order,
    runs: Runs,
    targets: Values,
    strata: Values | None,
    seed: int,
    notes: Notes,
) -> Values:
    """Split by time, unless each group is in one of `strata` and there are enough groups."""
    firsts = first_in_each_group(order, runs.anchors + runs.horizons[0])
    if strata is not None and len(firsts) >= MIN_EXAMPLES:
        notes.add("Each group is wholly in training, validation or test, at random.")
        return _parts_by_group(order, firsts, strata[firsts], seed)
    if table.window is None:
        raise ValueError(
            f"--group {listed(table.group)} makes {len(firsts)} groups with a target; at least "
            f"{MIN_EXAMPLES} are needed. Add --window N to cut them into windows."
        )
    parts = _parts_by_time(order, targets)
    counts = [len(runs_in(parts == part, runs).starts) for part in range(3)]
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
    start = (
        quoted(" ".join(times)) if times else f"row {cells.positions(row)[0]:,}, counting from 0"
    )
    notes.add(
        f"Training, validation and test follow each other in time. The test starts at {start}."
    )
    if strata is not None:
        notes.add(
            "Each group has one target, but there are too few to keep apart. A model may score "
            "well just by recognising the group."
        )
    return parts


def _parts_by_time(order: Order, targets: Values) -> Values:
    """Return each row's part. The cuts ignore the window, so all windows meet the same test."""
    shares = [(1 - TEST_SHARE) * (1 - VALIDATION_SHARE), 1 - TEST_SHARE]
    cuts = np.quantile(order.moments[~np.isnan(targets)], shares, method="lower")
    return np.asarray(np.searchsorted(cuts, order.moments))


def _parts_by_group(order: Order, rows: Values, strata: Values, seed: int) -> Values:
    """Return each row's part, at random. `rows` has one row of each group that is to be used."""
    generator = np.random.default_rng(seed)
    rest, test = hold_out(Split(order.groups[rows], strata), TEST_SHARE, generator)
    parts = np.full(order.groups[-1] + 1, UNUSED)
    for part, split in enumerate([*hold_out(rest, VALIDATION_SHARE, generator), test]):
        parts[split.x] = part
    return parts[order.groups]


def runs_in(is_in_part: Values, runs: Runs) -> Runs:
    """Keep the examples that have all their targets in a part."""
    first, last = (is_in_part[runs.anchors + runs.horizons[end]] for end in (0, -1))
    return runs[first & last]


def make_split(
    is_in_part: Values, runs: Runs, rows: Values, targets: Values, schema: Schema
) -> Split:
    """Return one part, with its own rows and the past that its windows reach into."""
    runs = runs_in(is_in_part, runs)
    edges = np.zeros(len(rows) + 1, np.int64)
    edges[runs.starts] += 1
    edges[runs.starts + runs.lengths] -= 1
    kept = (edges.cumsum()[:-1] > 0) | is_in_part
    x = Sequences(rows[kept], kept.cumsum()[runs.starts] - 1, runs.lengths, schema.shape[0])
    return Split(x, runs.answers(targets, schema.target))
