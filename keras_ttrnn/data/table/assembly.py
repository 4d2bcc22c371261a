"""Answer a question with a table's cells."""

import numpy as np

from keras_ttrnn.data.dataset import Dataset
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.table.cells import Cells
from keras_ttrnn.data.table.columns import read_column, read_names
from keras_ttrnn.data.table.examples import (
    TEST,
    TRAIN,
    VALIDATION,
    Deal,
    varying_groups,
    whole_groups,
    windows,
)
from keras_ttrnn.data.table.features import make_features
from keras_ttrnn.data.table.notes import Notes, listed, quoted
from keras_ttrnn.data.table.ordering import order_rows
from keras_ttrnn.data.table.target import read_target


def assemble(cells: Cells, question: Question, seed: int, notes: Notes) -> Dataset:
    target_name = cells.find(question.target, "--target")
    group = None
    if question.group is not None:
        group = read_names(cells, cells.find(question.group, "--group"), notes)
        if group.name == target_name:
            raise ValueError("--target and --group must name different columns.")
        notes.add("used only to group the rows.", group.name)
    columns = {
        name: read_column(cells, name, notes, name == target_name and question.target_is == "class")
        for name in cells.names
        if group is None or name != group.name
    }
    target = columns[target_name]
    others = [column for column in columns.values() if column is not target]
    order = order_rows(others, group, len(target.values), notes)
    count = len(order.rows) if question.window else order.groups[-1] + 1
    targets, classes = read_target(target, order.rows, count, question.target_is, notes)

    is_forecast, deal = False, Deal(seed, bool(classes))
    if question.window:
        # If each group has one target, its earlier windows give away that of its later ones.
        is_steady = not len(varying_groups(order, targets))
        is_series = not (classes or is_steady)
        horizon = int(is_series) if question.horizon is None else question.horizon
        # With no horizon, the target as a feature would give the answer away.
        is_forecast = is_series and horizon > 0
        examples = windows(
            order, targets, question.window, horizon, deal if is_steady else None, notes
        )
    else:
        assert group is not None
        examples = whole_groups(order, group, targets, deal, notes)

    is_training = examples.row_parts == TRAIN
    if not np.ptp(targets[examples.target_rows[is_training[examples.target_rows]]]):
        raise ValueError(
            f"--target {quoted(target_name)} has only one value in the training part, so there is "
            "nothing to learn. Add rows in which it differs"
            + (", early ones too: windows are split by time." if question.window else ".")
        )

    inputs = list(columns.values()) if is_forecast else others
    inputs = [column for column in inputs if column.name not in order.columns]
    names, rows = make_features(inputs, target, order, is_training, notes)
    y = np.nan_to_num(targets).astype(np.int32) if classes else targets.astype(np.float32)[:, None]
    train, validation, test = (examples.split(part, rows, y) for part in (TRAIN, VALIDATION, TEST))
    for part, split in (("training", train), ("test", test)):
        if absent := [str(classes[i]) for i in np.setdiff1d(np.arange(len(classes)), split.y)]:
            notes.add(f"The {part} part has no example of {listed(absent)}.")
    forecast_of = names.index(target_name) if is_forecast else None
    return Dataset(train, validation, test, classes, names, forecast_of, notes.sentences())
