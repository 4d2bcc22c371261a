"""Learn a schema from a table's cells, and apply it to them for the three splits."""

import dataclasses

import numpy as np

from keras_ttrnn.data.dataset import MIN_EXAMPLES, Dataset, Values
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.schema import Feature, Schema, Target
from keras_ttrnn.data.table import splitting
from keras_ttrnn.data.table.cells import Cells, find_column
from keras_ttrnn.data.table.columns import Column, guess_column
from keras_ttrnn.data.table.examples import Runs, first_in_each_group, labelled_runs, varying_groups
from keras_ttrnn.data.table.features import (
    learn_calendar,
    learn_features,
    learn_offset,
    read_features,
)
from keras_ttrnn.data.table.layout import Table
from keras_ttrnn.data.table.notes import Notes, listed, quoted, with_progress
from keras_ttrnn.data.table.ordering import Order, order_rows, read_groups
from keras_ttrnn.data.table.splitting import TEST, TRAIN, VALIDATION
from keras_ttrnn.data.table.target import learn_classes, read_targets
from keras_ttrnn.data.table.time_columns import TimeFinder


def learn(cells: Cells, question: Question, seed: int, notes: Notes) -> Dataset:
    question = _with_own_names(question, list(cells.columns))
    table, columns, order = _learn_order(cells, question, notes)
    column = columns[table.target.name]
    count = len(order.rows) if table.window else order.groups[-1] + 1
    classes = learn_classes(column, order.rows, count, question.target_is, notes)
    targets = read_targets(cells, table.target, classes, notes)[order.rows]

    # If each group has one target, its earlier windows give away that of its later ones.
    is_steady = not len(varying_groups(order, targets))
    is_series = not (classes or is_steady)
    horizons = _horizons(question, is_series)
    runs = labelled_runs(cells, table, order, targets, horizons, notes)
    strata = targets * bool(classes) if is_steady else None
    parts = _parts(cells, table, order, runs, targets, strata, seed, notes)
    is_training = parts == TRAIN
    training = splitting.runs_in(is_training, runs)
    if not np.ptp([targets[training.anchors + horizons[end]] for end in (0, -1)]):
        raise ValueError(
            f"--target {quoted(column.name)} has only one value in the training part, so there is "
            "nothing to learn. Add rows in which it differs"
            + (", early ones too: windows are split by time." if table.window else ".")
        )

    # With no horizon, the target as a feature would give the answer away.
    is_forecast = is_series and horizons[0] > 0
    unused = [each.name for each in table.time] + [column.name] * (not is_forecast)
    candidates = [each for name, each in columns.items() if name not in unused]
    inputs, features = learn_features(candidates, column, order, is_training, notes)
    step, calendar = _learn_calendar(cells, order, is_training)
    if is_forecast and calendar and question.wants_calendar:
        features += calendar
        notes.add("made from the dates.", *(feature.name for feature in calendar))
    elif is_forecast and calendar:
        time = " ".join(quoted(each.name) for each in (*table.time, *table.tiebreak))
        notes.add(f"--time {time} would let the model see the calendar.")
    target = Target(
        column.name,
        classes,
        width=len(horizons),
        horizons=horizons if table.window else (),
        is_range=isinstance(question.horizon, tuple),
        feature=[each.name for each in features].index(column.name) if is_forecast else None,
        offset=0 if classes else learn_offset(targets[is_training & ~np.isnan(targets)]),
    )
    table = dataclasses.replace(table, seconds_a_row=step, inputs=inputs)
    schema = Schema(table, (table.window, len(features)), target, features)

    rows = read_features(cells, table, features, order, notes)
    train, validation, test = (
        splitting.make_split(parts == part, runs, rows, targets, schema)
        for part in (TRAIN, VALIDATION, TEST)
    )
    for name, split in (("training", train), ("test", test)):
        if classes and (absent := sorted(set(range(len(classes))) - set(split.y.tolist()))):
            notes.add(
                f"The {name} part has no example of {listed([str(classes[i]) for i in absent])}."
            )
    return Dataset(schema, train, validation, test, notes.sentences())


def _with_own_names(question: Question, names: list[str]) -> Question:
    """Spell each column as the header does, and refuse one that has two roles."""
    target = find_column(names, question.target, "--target")
    roles = {target: "target"}

    def claim(flag: str, given: tuple[str, ...]) -> tuple[str, ...]:
        found = tuple(dict.fromkeys(find_column(names, name, f"--{flag}") for name in given))
        for name in found:
            if roles.setdefault(name, flag) != flag:
                raise ValueError(
                    f"--{roles[name]} and --{flag} must name different columns. Both name "
                    f"{quoted(name)}."
                )
        return found

    return dataclasses.replace(
        question,
        target=target,
        group=claim("group", question.group),
        time=claim("time", question.time),
        ignore=claim("ignore", question.ignore),
    )


def _learn_order(
    cells: Cells, question: Question, notes: Notes
) -> tuple[Table, dict[str, Column], Order]:
    """Return the table's layout so far, the columns that may be read, and the rows' order."""
    groups = read_groups(cells, question.group, notes)
    for fate, named in (
        ("used only to group the rows", question.group),
        ("ignored", question.ignore),
    ):
        if named:
            notes.add(f"{fate}.", *named)
    names = [name for name in cells.columns if name not in question.group + question.ignore]
    is_class = question.target_is == "class"
    columns = {
        name: guess_column(cells, name, notes, is_class and name == question.target)
        for name in with_progress(names, "Learning columns", len(names), len(cells))
    }
    target = columns[str(question.target)]
    others = [column for column in columns.values() if column is not target]
    finder = TimeFinder(cells, others, groups, notes)
    time = [finder.named(columns[name]) for name in question.time]
    time, tiebreak = (time, []) if time else finder.guess()
    if question.window:
        finder.refuse_mixed_series(time + tiebreak, question.group)
    table = Table(
        question.window,
        target=dataclasses.replace(target.format, categories=()),
        time=tuple(column.format for column in time),
        tiebreak=tuple(column.format for column in tiebreak),
        group=question.group,
        separator=cells.separator,
    )
    return table, columns, order_rows(cells, table, groups, notes)


def _horizons(question: Question, is_series: bool) -> tuple[int, ...]:
    if not isinstance(question.horizon, tuple):
        return (int(is_series) if question.horizon is None else question.horizon,)
    if not is_series:
        raise ValueError(
            "A range of horizons forecasts a number that changes, but --target "
            f"{quoted(str(question.target))} is a class, or has one value in each group. Give "
            "--horizon one step, or pass --target-is number if it is a quantity."
        )
    return question.horizon


def _parts(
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
        return splitting.parts_by_group(order, firsts, strata[firsts], seed)
    if table.window is None:
        raise ValueError(
            f"--group {listed(table.group)} makes {len(firsts)} groups with a target; at least "
            f"{MIN_EXAMPLES} are needed. Add --window N to cut them into windows."
        )
    parts = splitting.parts_by_time(order, targets)
    counts = [len(splitting.runs_in(parts == part, runs).starts) for part in range(3)]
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


def _learn_calendar(
    cells: Cells, order: Order, is_training: Values
) -> tuple[float | None, tuple[Feature, ...]]:
    """Return the usual seconds between rows, and the features that the dates could give."""
    if order.wall_clock is None:
        return None, ()
    steps = np.diff(order.wall_clock)[(order.places > 0)[1:] & is_training[1:]]
    if not len(steps) or (step := round(float(np.median(steps)), 6)) <= 0:
        return None, ()
    span = float(np.ptp(order.wall_clock[is_training])) + step
    return step, learn_calendar(step, span, cells.columns)
