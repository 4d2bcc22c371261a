"""Read a CSV, TSV or xlsx file, or a DataFrame: to learn from it, or with what was learnt."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Dataset, Examples, Sequences, Values
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.schema import Feature, Schema, Table, Target
from keras_ttrnn.data.table import examples, features
from keras_ttrnn.data.table.cells import Cells, Request, find_column, frame_cells
from keras_ttrnn.data.table.columns import Column, guess_column, without_gap_codes
from keras_ttrnn.data.table.files import file_cells
from keras_ttrnn.data.table.notes import LIMITS, listed, quoted, with_progress
from keras_ttrnn.data.table.ordering import OrderedTable, order_rows, read_groups
from keras_ttrnn.data.table.time_columns import (
    TimeFinder,
    falls_like_a_time,
    refuse_falling_counts,
    refuse_mixed_series,
)


def learn_table(source: Path | pd.DataFrame, question: Question, seed: int) -> Dataset:
    """Return windows split by time, or whole groups split by `seed`, and their schema."""
    _check(question)
    request = Request(question.target, (), True, question.code_page, question.skipped_checks)
    cells = _cells(source, request)
    question = _with_own_names(question, list(cells.columns))
    columns, order = _learn_order(cells, question)
    name, window = order.table.target.name, question.window
    classes = features.learn_classes(columns[name], order, question.target_is)
    targets = features.read_targets(order, classes)

    # If each group has one target, its earlier windows give away that of its later ones.
    is_steady = not len(examples.varying_groups(order, targets))
    is_series = not (classes or is_steady)
    horizons = _horizons(question, is_series)
    runs = examples.labelled_runs(order, targets, horizons)
    strata = targets * bool(classes) if is_steady else None
    parts = examples.choose_parts(order, runs, targets, strata, seed)
    is_training = parts == examples.TRAIN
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
        learnt += _calendar(order, is_training, question.wants_calendar)
        learnt += features.learn_plan(table, learnt, horizons, cells.notes) if table.known else ()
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
        is_range=isinstance(question.horizon, tuple),
        feature=[each.name for each in learnt].index(name) if is_forecast else None,
        offset=0 if classes else features.learn_offset(targets[is_training & ~np.isnan(targets)]),
    )
    schema = Schema(table, (window, len(learnt)), target, learnt)

    rows = features.read_features(order, learnt)
    train, validation, test = (
        examples.make_split(parts == part, runs, rows, targets, schema)
        for part in (examples.TRAIN, examples.VALIDATION, examples.TEST)
    )
    for part, split in (("training", train), ("test", test)):
        absent = [str(classes[index]) for index in np.setdiff1d(range(len(classes)), split.y)]
        if absent:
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
    cells = _with_learnt_marks(_cells(source, request), table)
    groups = read_groups(cells, table.group)
    if may_be_reversed:
        refuse_falling_counts(cells, table, groups)
    order = order_rows(cells, table, groups)
    if table.window and (longest := order.places.max() + 1) < table.window:
        raise ValueError(
            f"The model needs a window of {table.window:,} rows, but the "
            f"{'longest group' if table.group else 'table'} has {longest:,}."
        )
    if labelled:
        targets = features.read_targets(order, target.classes)
        runs = examples.labelled_runs(order, targets, target.horizons)
        if not len(runs.starts):
            ahead = max(target.horizons, default=0)
            raise ValueError(
                f"No example has a known {quoted(target.name)} to compare with."
                + f" One takes {table.window} rows, and {ahead:,} more for its targets."
                * (ahead > 0)
            )
        y = runs.answers(targets, target)
    else:
        runs, y = examples.answerable_runs(order, target), None
    rows = features.read_features(order, schema.features)
    last_rows = order.rows[runs.starts + runs.lengths - 1]
    keys = {name: cells.originals(name, last_rows) for name in (*times, *table.group)}
    if table.window and not times:
        keys = {"row_" if "row" in keys else "row": cells.positions(last_rows), **keys}
    x = Sequences(rows, runs.starts, runs.lengths, table.window)
    return Examples(x, y, keys, cells.notes.sentences())


def _cells(source: Path | pd.DataFrame, request: Request) -> Cells:
    if isinstance(source, pd.DataFrame):
        return frame_cells(source, request)
    return file_cells(source, request)


def _with_learnt_marks(cells: Cells, table: Table) -> Cells:
    """Let the learnt decimal marks settle doubts, unless the file is plainly written otherwise."""
    learnt = frozenset(each.decimal_mark for each in (*table.inputs, *table.time, table.target))
    if cells.separator != table.separator or (any(learnt) and cells.marks - learnt):
        return replace(cells, is_as_learnt=False)
    return replace(cells, marks=cells.marks or learnt - {""})


def _check(question: Question) -> None:
    window, horizon = question.window, question.horizon
    most_steps, most_rows = LIMITS["rows in a group"], LIMITS["rows"]
    # With no target, the error can list the columns once the header is found.
    if question.target is not None and window is None and not question.group:
        raise ValueError(
            "A table also needs either --window N to learn from runs of N rows, or --group COLUMN "
            "to make a sequence of each group."
        )
    if window is None and horizon is not None:
        raise ValueError("--horizon counts rows after a window, so it needs --window N.")
    if window is not None and not 1 <= window <= most_steps:
        raise ValueError(f"--window must be from 1 to {most_steps:,}. It is {window:,}.")
    furthest = horizon[-1] if isinstance(horizon, tuple) else horizon
    if furthest is not None and not 0 <= furthest <= most_rows:
        raise ValueError(f"--horizon must be from 0 to {most_rows:,}. It is {furthest:,}.")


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

    return replace(
        question,
        target=target,
        group=claim("group", question.group),
        time=claim("time", question.time),
        ignore=claim("ignore", question.ignore),
        known=claim("known", question.known),
    )


def _learn_order(cells: Cells, question: Question) -> tuple[dict[str, Column], OrderedTable]:
    """Return the columns that may be read, and the rows in order. The table has no inputs yet."""
    groups = read_groups(cells, question.group)
    if question.group:
        cells.notes.add("used only to group the rows.", *question.group)
    if question.ignore:
        cells.notes.add("ignored.", *question.ignore)
    names = [name for name in cells.columns if name not in question.group + question.ignore]
    columns = {
        name: features.guess_target(cells, name, question.target_is)
        if name == question.target
        else without_gap_codes(cells, guess_column(cells, name))
        for name in with_progress(names, "Learning columns", len(names), len(cells))
    }
    target = columns[str(question.target)]
    others = [column for column in columns.values() if column is not target]
    finder = TimeFinder(cells, others, groups)
    time = [finder.named(columns[name]) for name in question.time]
    time, tiebreak = (time, []) if time else finder.guess()
    if question.window:
        refuse_mixed_series(others, time + tiebreak, groups, question.group)
    untimed = [] if time or tiebreak else others
    table = Table(
        question.window,
        target=replace(target.format, categories=()),
        time=tuple(column.format for column in time),
        tiebreak=tuple(column.format for column in tiebreak),
        group=question.group,
        separator=cells.separator,
        code_page=cells.code_page,
        counts=tuple(each.name for each in untimed if falls_like_a_time(each, groups, -1)),
        ignored=question.ignore,
        known=question.known,
        skipped_checks=question.skipped_checks,
    )
    return columns, order_rows(cells, table, groups)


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


def _calendar(order: OrderedTable, is_training: Values, is_wanted: bool) -> tuple[Feature, ...]:
    """Return a forecast's calendar features if they are wanted, and note how to get them if not."""
    table, notes = order.table, order.cells.notes
    calendar = features.learn_calendar(order, is_training)
    if calendar and is_wanted:
        notes.add("made from the dates.", *(feature.name for feature in calendar))
    elif calendar:
        time = " ".join(quoted(each.name) for each in (*table.time, *table.tiebreak))
        notes.add(f"--time {time} would let the model see the calendar.")
    elif is_wanted and not table.seconds_per_row:
        notes.add("The rows have no dates such as 2024-01-31, so the model sees no calendar.")
    return calendar if is_wanted else ()
