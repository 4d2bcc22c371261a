"""Read a CSV, TSV or xlsx file, or a DataFrame: to learn from it, or with what was learnt."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from keras_ttrnn import progress
from keras_ttrnn.data import dataset
from keras_ttrnn.data.dataset import MIN_EXAMPLES, Dataset, Examples, Sequences, Split, Values
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.schema import Schema, Table, Target
from keras_ttrnn.data.table import features, time_columns
from keras_ttrnn.data.table.cells import Cells, Column, check_limit, listed, quoted
from keras_ttrnn.data.table.columns import guess_column, guess_target, without_gap_codes
from keras_ttrnn.data.table.files import Request, find_column, read_cells
from keras_ttrnn.data.table.ordering import OrderedTable, order_rows, read_groups

_TRAIN, _VALIDATION, _TEST, _UNUSED = range(4)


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

    def as_split(self, is_in_part: Values, rows: Values, targets: Values, schema: Schema) -> Split:
        """Return one part, with its own rows and the past that its windows reach into."""
        runs = self.within(is_in_part)
        edges = np.zeros(len(rows) + 1, np.int64)
        edges[runs.starts] += 1
        edges[runs.starts + runs.lengths] -= 1
        kept = (edges.cumsum()[:-1] > 0) | is_in_part
        x = Sequences(rows[kept], kept.cumsum()[runs.starts] - 1, runs.lengths, schema.shape[0])
        return Split(x, runs.answers(targets, schema.target))


def learn_table(source: Path | pd.DataFrame, question: Question, seed: int) -> Dataset:
    """Return windows split by time, or whole groups split by `seed`, and their schema."""
    # With no target, the error can list the columns once the header is found.
    if question.target is not None and question.window is None and not question.group:
        raise ValueError(
            "A table also needs either --window N to learn from runs of N rows, or --group COLUMN "
            "to make a sequence of each group."
        )
    if question.window is None and question.horizon is not None:
        raise ValueError("--horizon counts rows after a window, so it needs --window N.")
    request = Request(question.target, (), True, question.code_page, question.skipped_checks)
    cells = read_cells(source, request)
    question = _with_own_names(question, list(cells.columns))
    columns, order = _learn_order(cells, question)
    name, window = order.table.target.name, question.window
    classes = features.learn_classes(columns[name], order, question.target_is)
    targets = features.read_targets(order, classes)

    # If each group has one target, its earlier windows give away that of its later ones.
    is_steady = not len(_varying_groups(order, targets))
    is_series = not (classes or is_steady)
    ahead = int(is_series) if question.horizon is None else question.horizon
    horizons, is_range = (ahead, True) if isinstance(ahead, tuple) else ((ahead,), False)
    if is_range and not is_series:
        raise ValueError(
            f"A range of horizons forecasts a number that changes, but --target {quoted(name)} is "
            "a class, or has one value in each group. Give --horizon one step, or pass "
            "--target-is number if it is a quantity."
        )
    runs = _labelled_runs(order, targets, horizons)
    strata = targets * bool(classes) if is_steady else None
    parts = _choose_parts(order, runs, targets, strata, seed)
    is_training = parts == _TRAIN
    anchors = runs.within(is_training).anchors
    if not np.ptp([targets[anchors + horizons[end]] for end in (0, -1)]):
        raise ValueError(
            f"--target {quoted(name)} has only one value in the training part, so there is "
            "nothing to learn. Add rows in which it differs"
            + (", early ones too: windows are split by time." if window else ".")
        )

    # With no horizon, the target as a feature would give the answer away.
    is_forecast = is_series and horizons[0] > 0
    unused = [each.name for each in order.table.time] + [name] * (not is_forecast)
    candidates = [column for column in columns.values() if column.name not in unused]
    inputs, learnt = features.learn_features(candidates, order, is_training)
    step = features.usual_step(order, is_training)
    table = replace(order.table, inputs=inputs, seconds_per_row=step)
    order = replace(order, table=table)
    if is_forecast:
        learnt += features.learn_calendar(order, is_training, question.wants_calendar)
        learnt += features.learn_plan(table, learnt, horizons, cells.notes) if table.known else []
    elif table.known:
        raise ValueError(
            "--known is for a forecast: a number that changes, with --window and a --horizon of 1 "
            f"or more. If {quoted(name)} is a quantity, pass --target-is number."
        )
    target = Target(
        name,
        classes,
        width=len(horizons),
        horizons=horizons if window else (),
        is_range=is_range,
        feature=[each.name for each in learnt].index(name) if is_forecast else None,
        offset=0 if classes else features.learn_offset(targets[is_training & ~np.isnan(targets)]),
    )
    schema = Schema(table, (window, len(learnt)), target, tuple(learnt))

    rows = features.read_features(order, learnt)
    train, validation, test = (
        runs.as_split(parts == each, rows, targets, schema) for each in (_TRAIN, _VALIDATION, _TEST)
    )
    for part, split in (("training", train), ("test", test)):
        if absent := [str(classes[index]) for index in np.setdiff1d(range(len(classes)), split.y)]:
            cells.notes.add(f"The {part} part has no example of {listed(absent)}.")
    return Dataset(schema, train, validation, test, cells.notes.sentences())


def read_table(source: Path | pd.DataFrame, schema: Schema, labelled: bool) -> Examples:
    """Return each whole window or group, in order. If `labelled`, those whose targets are known."""
    table, target = schema.source, schema.target
    assert isinstance(table, Table)
    times = [column.name for column in (*table.time, *table.tiebreak)]
    inputs = [column.name for column in table.inputs]
    needed = list(dict.fromkeys([*times, *table.group, *inputs, *[target.name] * labelled]))
    may_be_reversed = not times and "order" not in table.skipped_checks
    request = Request(target.name, needed, may_be_reversed, table.code_page, table.skipped_checks)
    cells = read_cells(source, request)
    # The learnt decimal marks settle doubts, unless the file is plainly written otherwise.
    learnt = frozenset(each.decimal_mark for each in (*table.inputs, *table.time, table.target))
    if cells.separator != table.separator or (any(learnt) and cells.marks - learnt):
        cells = replace(cells, is_as_learnt=False)
    else:
        cells = replace(cells, marks=cells.marks or learnt - {""})
    groups = read_groups(cells, table.group)
    if may_be_reversed:
        time_columns.refuse_falling_counts(cells, table, groups)
    order = order_rows(cells, table, groups)
    if table.window and (longest := order.places.max() + 1) < table.window:
        raise ValueError(
            f"The model needs a window of {table.window:,} rows, but the "
            f"{'longest group' if table.group else 'table'} has {longest:,}."
        )
    if labelled:
        targets = features.read_targets(order, target.classes)
        runs = _labelled_runs(order, targets, target.horizons)
        if not len(runs.starts):
            ahead = max(target.horizons, default=0)
            raise ValueError(
                f"No example has a known {quoted(target.name)} to compare with."
                + f" One takes {table.window} rows, and {ahead:,} more for its targets."
                * (ahead > 0)
            )
        y = runs.answers(targets, target)
    else:
        runs, y = _answerable_runs(order, target), None
    rows = features.read_features(order, schema.features)
    last_rows = order.rows[runs.starts + runs.lengths - 1]
    keys = {name: cells.originals(name, last_rows) for name in (*times, *table.group)}
    if table.window and not times:
        keys = {"row_" if "row" in keys else "row": cells.positions(last_rows), **keys}
    x = Sequences(rows, runs.starts, runs.lengths, table.window)
    return Examples(x, y, keys, cells.notes.sentences())


def _with_own_names(question: Question, names: list[str]) -> Question:
    """Spell each column as the header does, and refuse one that has two roles."""
    target = find_column(names, question.target, "--target")
    roles = {target: "target"}

    def claim(flag: str) -> tuple[str, ...]:
        found = tuple(find_column(names, name, f"--{flag}") for name in getattr(question, flag))
        for name in found:
            if (role := roles.setdefault(name, flag)) != flag:
                raise ValueError(
                    f"--{role} and --{flag} must name different columns. Both name {quoted(name)}."
                )
        return found

    group, time, ignore, known = map(claim, ("group", "time", "ignore", "known"))
    return replace(question, target=target, group=group, time=time, ignore=ignore, known=known)


def _learn_order(cells: Cells, question: Question) -> tuple[dict[str, Column], OrderedTable]:
    """Return the columns that may be read, and the rows in order. The table has no inputs yet."""
    groups = read_groups(cells, question.group)
    if question.group:
        cells.notes.add("used only to group the rows.", *question.group)
    if question.ignore:
        cells.notes.add("ignored.", *question.ignore)
    names = [name for name in cells.columns if name not in question.group + question.ignore]
    columns = {
        name: guess_target(cells, name, question.target_is)
        if name == question.target
        else without_gap_codes(cells, guess_column(cells, name))
        for name in progress.tracked("Learning columns", names, "columns")
    }
    target = columns[str(question.target)]
    others = [column for column in columns.values() if column is not target]
    finder = time_columns.TimeFinder(cells, others, groups)
    time = [finder.named(columns[name]) for name in question.time]
    time, tiebreak = (time, []) if time else finder.guess()
    if question.window:
        time_columns.refuse_mixed_series(others, time + tiebreak, groups, question.group)
    untimed = [] if time or tiebreak else others
    counts = [each.name for each in untimed if time_columns.falls_like_a_time(each, groups, -1)]
    table = Table(
        question.window,
        target=replace(target.format, categories=()),
        time=tuple(column.format for column in time),
        tiebreak=tuple(column.format for column in tiebreak),
        group=question.group,
        separator=cells.separator,
        code_page=cells.code_page,
        counts=tuple(counts),
        ignored=question.ignore,
        known=question.known,
        skipped_checks=question.skipped_checks,
    )
    return columns, order_rows(cells, table, groups)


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


def _answerable_runs(order: OrderedTable, target: Target) -> Runs:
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


def _labelled_runs(order: OrderedTable, targets: Values, horizons: tuple[int, ...]) -> Runs:
    """Return the examples whose targets are all known."""
    cells, table, notes = order.cells, order.table, order.cells.notes
    runs, is_known = _all_runs(order), ~np.isnan(targets)
    if table.window is None:
        if len(varying := _varying_groups(order, targets)):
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


def _varying_groups(order: OrderedTable, targets: Values) -> Values:
    """Return the groups in which the target changes."""
    return np.flatnonzero(pd.Series(targets).groupby(order.groups).nunique() > 1)


def _first_in_each_group(order: OrderedTable, rows: Values) -> Values:
    return rows[np.unique(order.groups[rows], return_index=True)[1]]


def _choose_parts(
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
        groups = Split(order.groups[firsts], strata[firsts])
        splits = dataset.three_splits(groups, None, None, seed, dataset.VALIDATION_SHARE)
        is_in = [np.isin(order.groups, split.x) for split in splits]
        return np.select(is_in, [_TRAIN, _VALIDATION, _TEST], _UNUSED)
    if table.window is None:
        raise ValueError(
            f"--group {listed(table.group)} makes {len(firsts)} groups with a target; at least "
            f"{MIN_EXAMPLES} are needed. Add --window N to cut them into windows."
        )
    # The cuts do not depend on the window, so that every window gets the same test.
    shares = (1 - dataset.TEST_SHARE) * np.array([1 - dataset.VALIDATION_SHARE, 1])
    cuts = np.quantile(order.moments[~np.isnan(targets)], shares, method="lower")
    parts: Values = np.searchsorted(cuts, order.moments)
    counts = [len(runs.within(parts == part).starts) for part in range(3)]
    if sum(counts) < MIN_EXAMPLES or not all(counts):
        horizon = ":".join(map(str, sorted({runs.horizons[0], runs.horizons[-1]})))
        raise ValueError(
            f"--window {table.window} with --horizon {horizon} leaves {counts[_TRAIN]:,} windows "
            f"for training, {counts[_VALIDATION]:,} for validation and {counts[_TEST]:,} for the "
            f"test: the longest series has {order.places.max() + 1:,} rows. Each part needs one, "
            f"and all together {MIN_EXAMPLES}. Use a shorter window or horizon, or more rows."
        )
    row = order.rows[[np.where(parts == _TEST, order.moments, np.inf).argmin()]]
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
