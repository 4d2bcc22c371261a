"""Learn a schema from a table's cells, and apply it to them for the three splits."""

import dataclasses

import numpy as np

from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.schema import Schema, Table, Target
from keras_ttrnn.data.table import splitting
from keras_ttrnn.data.table.calendar import learn_calendar, usual_step
from keras_ttrnn.data.table.cells import Cells, find_column
from keras_ttrnn.data.table.columns import Column, guess_column, without_gap_codes
from keras_ttrnn.data.table.examples import labelled_runs, varying_groups
from keras_ttrnn.data.table.features import learn_features, learn_offset, read_features
from keras_ttrnn.data.table.notes import Notes, listed, quoted, with_progress
from keras_ttrnn.data.table.ordering import Order, order_rows, read_groups
from keras_ttrnn.data.table.plans import learn_plan
from keras_ttrnn.data.table.series import refuse_mixed_series
from keras_ttrnn.data.table.splitting import TEST, TRAIN, VALIDATION
from keras_ttrnn.data.table.target import guess_target, learn_classes, read_targets
from keras_ttrnn.data.table.time_columns import TimeFinder, falls_like_a_time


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
    parts = splitting.choose_parts(cells, table, order, runs, targets, strata, seed, notes)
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
    inputs, features = learn_features(candidates, table, order, is_training, notes)
    step = usual_step(order, is_training)
    calendar = learn_calendar(step, order, is_training, cells.columns) if is_forecast else ()
    if calendar and question.wants_calendar:
        features += calendar
        notes.add("made from the dates.", *(feature.name for feature in calendar))
    elif calendar:
        time = " ".join(quoted(each.name) for each in (*table.time, *table.tiebreak))
        notes.add(f"--time {time} would let the model see the calendar.")
    elif is_forecast and question.wants_calendar and not step:
        notes.add("The rows have no dates such as 2024-01-31, so the model sees no calendar.")
    table = dataclasses.replace(table, seconds_per_row=step, inputs=inputs, known=question.known)
    if table.known and not is_forecast:
        raise ValueError(
            "--known is for a forecast: a number that changes, with --window and a --horizon of 1 "
            f"or more. If {quoted(column.name)} is a quantity, pass --target-is number."
        )
    features += learn_plan(table, features, horizons, notes) if table.known else ()
    target = Target(
        column.name,
        classes,
        width=len(horizons),
        horizons=horizons if table.window else (),
        is_range=isinstance(question.horizon, tuple),
        feature=[each.name for each in features].index(column.name) if is_forecast else None,
        offset=0 if classes else learn_offset(targets[is_training & ~np.isnan(targets)]),
    )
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
        known=claim("known", question.known),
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
    columns = {
        name: guess_target(cells, name, question.target_is, notes)
        if name == question.target
        else without_gap_codes(cells, guess_column(cells, name, notes), notes)
        for name in with_progress(names, "Learning columns", len(names), len(cells))
    }
    target = columns[str(question.target)]
    others = [column for column in columns.values() if column is not target]
    finder = TimeFinder(cells, others, groups, notes)
    time = [finder.named(columns[name]) for name in question.time]
    time, tiebreak = (time, []) if time else finder.guess()
    if question.window:
        refuse_mixed_series(others, time + tiebreak, groups, question.group)
    untimed = [] if time or tiebreak else others
    table = Table(
        question.window,
        target=dataclasses.replace(target.format, categories=()),
        time=tuple(column.format for column in time),
        tiebreak=tuple(column.format for column in tiebreak),
        group=question.group,
        separator=cells.separator,
        code_page=cells.code_page,
        counts=tuple(each.name for each in untimed if falls_like_a_time(each, groups, -1)),
        ignored=question.ignore,
        is_legacy=cells.is_legacy,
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
