"""Learn whether the target is a class or a number, and read it as that."""

import dataclasses

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.schema import ColumnFormat, Label
from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.cells import Cells
from keras_ttrnn.data.table.columns import (
    Column,
    as_classes,
    guess_column,
    read_column,
    without_gap_codes,
)
from keras_ttrnn.data.table.notes import Notes, listed, quoted

Classes = tuple[Label, ...]

_MAX_GUESSED_CLASSES = 20


def guess_target(cells: Cells, name: str, target_is: str | None, notes: Notes) -> Column:
    column = guess_column(cells, name, notes, is_class=target_is == "class")
    if column.kind == "number" and target_is != "number":
        is_few = column.is_whole and pd.Series(column.values).nunique() <= _MAX_GUESSED_CLASSES
        if (target_is or is_few) and not (cells.is_legacy and column.is_whole):
            column = as_classes(cells, column, notes)
    return column if target_is == "class" else without_gap_codes(cells, column, notes)


def learn_classes(
    column: Column, rows: Values, examples: int, target_is: str | None, notes: Notes
) -> Classes:
    """Return the classes among `rows`, or none if the target is a number."""
    flag, values = f"--target {quoted(column.name)}", column.values[rows]
    distinct = np.unique(values[~np.isnan(values)])
    if column.kind in ("date", "clock"):
        raise ValueError(f"{flag} holds dates or times. Name a column of numbers or classes.")
    if len(distinct) < 2:
        raise ValueError(f"{flag} is empty or never changes, so there is nothing to learn.")

    classes: Classes
    is_repeated = len(distinct) <= max(2, examples / 2)
    hint = ""
    if column.kind == "word":
        classes = words = tuple(column.format.categories[int(index)] for index in distinct)
        if target_is == "number" or not (is_repeated or target_is):
            raise ValueError(
                f"{flag} holds {len(classes):,} different texts, such as "
                f"{listed(words[-3:])}. It needs plain numbers, or classes that repeat "
                "(see --target-is)."
            )
    else:
        is_whole = bool((distinct == distinct.round()).all())
        is_class = is_whole and is_repeated and len(distinct) <= _MAX_GUESSED_CLASSES
        if target_is:
            is_class = target_is == "class"
        elif is_whole:
            other = "number" if is_class else "class"
            hint = f" Its values are whole: --target-is {other} reads them the other way."
        if not is_class:
            notes.add(f"the target, a number.{hint}", column.name)
            return ()
        classes = tuple(map(int if is_whole else str, distinct.tolist()))
    limits.require_at_most(limits.MAX_CLASSES, len(classes), "classes", "Check --target.")
    notes.add(f"the target, one of {len(classes):,} classes.{hint}", column.name)
    return classes


def read_targets(cells: Cells, column: ColumnFormat, classes: Classes, notes: Notes) -> Values:
    """Return for each row a number, the index of a class, -1 for a new one, or NaN."""
    if column.kind == "word":
        column = dataclasses.replace(column, categories=tuple(map(str, classes)))
    values = without_gap_codes(cells, read_column(cells, column, notes), notes, classes).values
    if column.kind == "word" or not classes:
        return values
    places = pd.Index(np.array(classes, float)).get_indexer(values)
    is_gap = np.isnan(values)
    if new := [f"{value:.15g}" for value in np.unique(values[(places < 0) & ~is_gap])]:
        notes.add(f"training never saw {listed(new)}.", column.name)
    return np.where(is_gap, np.nan, places)
