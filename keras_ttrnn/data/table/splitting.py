"""Give each row to training, validation or test: by time, or with its whole group."""

import numpy as np

from keras_ttrnn.data.dataset import TEST_SHARE, VALIDATION_SHARE, Split, Values, hold_out
from keras_ttrnn.data.schema import Schema
from keras_ttrnn.data.sequences import Sequences
from keras_ttrnn.data.table.examples import Runs
from keras_ttrnn.data.table.ordering import Order

TRAIN, VALIDATION, TEST, UNUSED = range(4)


def parts_by_time(order: Order, targets: Values) -> Values:
    """Return each row's part. The cuts ignore the window, so all windows meet the same test."""
    shares = [(1 - TEST_SHARE) * (1 - VALIDATION_SHARE), 1 - TEST_SHARE]
    cuts = np.quantile(order.moments[~np.isnan(targets)], shares, method="lower")
    return np.asarray(np.searchsorted(cuts, order.moments))


def parts_by_group(order: Order, rows: Values, strata: Values, seed: int) -> Values:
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
