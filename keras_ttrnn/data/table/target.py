"""Decide whether the target is a class or a number."""

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.columns import Column
from keras_ttrnn.data.table.notes import Notes, listed, quoted

Classes = tuple[int | str, ...]

_MAX_GUESSED_CLASSES = 20


def read_target(
    column: Column, rows: Values, examples: int, target_is: str | None, notes: Notes
) -> tuple[Values, Classes]:
    """Return a number or the index of a class for each of `rows`, or NaN; and the classes."""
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
        classes = tuple(column.words[int(index)] for index in distinct)
        if target_is == "number" or not (is_repeated or target_is):
            raise ValueError(
                f"{flag} holds {len(classes):,} different texts, such as "
                f"{listed(column.words[-3:])}. It needs plain numbers, or classes that repeat "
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
            return values, ()
        classes = tuple(map(int if is_whole else str, distinct.tolist()))
    limits.require_at_most(limits.MAX_CLASSES, len(classes), "classes", "Check --target.")
    notes.add(f"the target, one of {len(classes):,} classes.{hint}", column.name)
    return np.where(np.isnan(values), np.nan, np.searchsorted(distinct, values)), classes
