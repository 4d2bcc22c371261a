"""Read a CSV, TSV or xlsx file, or a DataFrame: to learn from it, or with what was learnt."""

import dataclasses
from pathlib import Path

import pandas as pd

from keras_ttrnn.data.dataset import Dataset, Examples, Sequences
from keras_ttrnn.data.question import Question
from keras_ttrnn.data.schema import Schema, Table
from keras_ttrnn.data.table.cells import Cells, Request
from keras_ttrnn.data.table.examples import all_runs, labelled_runs, until_last_target
from keras_ttrnn.data.table.features import read_features
from keras_ttrnn.data.table.frames import frame_cells
from keras_ttrnn.data.table.learning import learn
from keras_ttrnn.data.table.limits import MAX_ROWS, MAX_STEPS
from keras_ttrnn.data.table.notes import Notes, quoted
from keras_ttrnn.data.table.ordering import order_rows, read_groups
from keras_ttrnn.data.table.plans import within_plan
from keras_ttrnn.data.table.sheets import file_cells
from keras_ttrnn.data.table.target import read_targets
from keras_ttrnn.data.table.time_columns import refuse_falling_counts
from keras_ttrnn.data.text import WESTERN


def learn_table(source: Path | pd.DataFrame, question: Question, seed: int) -> Dataset:
    """Return windows split by time, or whole groups split by `seed`, and their schema."""
    _check(question)
    notes = Notes()
    is_legacy = question.is_legacy
    request = Request(question.target, code_page=WESTERN * is_legacy, is_legacy=is_legacy)
    return learn(_cells(source, request, notes), question, seed, notes)


def read_table(source: Path | pd.DataFrame, schema: Schema, labelled: bool) -> Examples:
    """Return each whole window or group, in order. If `labelled`, those whose targets are known."""
    table, target, notes = schema.source, schema.target, Notes()
    if not isinstance(table, Table):
        raise ValueError(f"The model learnt from {table.kind}, so it cannot read a table.")
    times = [column.name for column in (*table.time, *table.tiebreak)]
    inputs = [column.name for column in table.inputs]
    needed = list(dict.fromkeys([*times, *table.group, *inputs, *[target.name] * labelled]))
    may_be_reversed = not (times or table.is_legacy)
    request = Request(target.name, needed, may_be_reversed, table.code_page, table.is_legacy)
    cells = _with_learnt_marks(_cells(source, request, notes), table)
    groups = read_groups(cells, table.group, notes)
    if may_be_reversed:
        refuse_falling_counts(cells, table, groups)
    order = order_rows(cells, table, groups, notes)
    if table.window and (longest := order.places.max() + 1) < table.window:
        raise ValueError(
            f"The model needs a window of {table.window:,} rows, but the "
            f"{'longest group' if table.group else 'table'} has {longest:,}."
        )
    if labelled:
        targets = read_targets(cells, table.target, target.classes, notes)[order.rows]
        runs = labelled_runs(cells, table, order, targets, target.horizons, notes)
        if not len(runs.starts):
            ahead = max(target.horizons, default=0)
            raise ValueError(
                f"No example has a known {quoted(target.name)} to compare with."
                + f" One takes {table.window} rows, and {ahead:,} more for its targets."
                * (ahead > 0)
            )
        y = runs.answers(targets, target)
    else:
        runs, y = all_runs(order, table.window, notes), None
        if target.feature is not None:
            targets = read_targets(cells, table.target, (), notes)[order.rows]
            runs = until_last_target(runs, order, targets, target.name, notes)
        if table.known:
            runs = within_plan(cells, table, order, runs, target.horizons[-1], notes)
    rows = read_features(cells, table, schema.features, order, notes)
    last_rows = order.rows[runs.starts + runs.lengths - 1]
    keys = {name: cells.originals(name, last_rows) for name in (*times, *table.group)}
    if table.window and not times:
        keys = {"row_" if "row" in keys else "row": cells.positions(last_rows), **keys}
    x = Sequences(rows, runs.starts, runs.lengths, table.window)
    return Examples(x, y, keys, notes.sentences())


def _cells(source: Path | pd.DataFrame, request: Request, notes: Notes) -> Cells:
    if isinstance(source, pd.DataFrame):
        return frame_cells(source, request, notes)
    return file_cells(source, request, notes)


def _with_learnt_marks(cells: Cells, table: Table) -> Cells:
    """Let the learnt decimal marks settle doubts, unless the file is plainly written otherwise."""
    learnt = frozenset(each.decimal_mark for each in (*table.inputs, *table.time, table.target))
    if cells.separator != table.separator or (any(learnt) and cells.marks - learnt):
        return dataclasses.replace(cells, is_as_learnt=False)
    return dataclasses.replace(cells, marks=cells.marks or learnt - {""})


def _check(question: Question) -> None:
    window, horizon = question.window, question.horizon
    # With no target, the error can list the columns once the header is found.
    if question.target is not None and window is None and not question.group:
        raise ValueError(
            "A table also needs either --window N to learn from runs of N rows, or --group COLUMN "
            "to make a sequence of each group."
        )
    if window is None and horizon is not None:
        raise ValueError("--horizon counts rows after a window, so it needs --window N.")
    if window is not None and not 1 <= window <= MAX_STEPS:
        raise ValueError(f"--window must be from 1 to {MAX_STEPS:,}. It is {window:,}.")
    furthest = horizon[-1] if isinstance(horizon, tuple) else horizon
    if furthest is not None and not 0 <= furthest <= MAX_ROWS:
        raise ValueError(f"--horizon must be from 0 to {MAX_ROWS:,}. It is {furthest:,}.")
