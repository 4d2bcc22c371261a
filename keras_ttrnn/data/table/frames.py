"""Take a DataFrame's cells as they are, without changing or copying it."""

import numpy as np
import pandas as pd

from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.cells import (
    INDEX_NAMES,
    Cells,
    Request,
    column_names,
    frame_texts,
    select_columns,
)
from keras_ttrnn.data.table.notes import Notes
from keras_ttrnn.data.table.numbers import decimal_marks


def frame_cells(frame: pd.DataFrame, request: Request, notes: Notes) -> Cells:
    """Return the columns that are asked for. An index is a column, unless it only counts."""
    labels = list(map(str, frame.columns))
    if frame.columns.nlevels > 1 and not set(labels) & set(request.sought):
        labels = _flat_labels(list(frame.columns))
    labelled = list(zip(labels, (column for _, column in frame.items()), strict=True))
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        name = _index_name(index, level, frame.index.nlevels)
        # `set_index(drop=False)` leaves the same values in both places.
        if name and not any(name == label and index.equals(pd.Index(c)) for label, c in labelled):
            labelled.insert(0, (name, pd.Series(index)))
    places = select_columns(column_names([label for label, _ in labelled]), request)
    limits.require_at_most(limits.MAX_ROWS, len(frame), "rows")
    limits.require_at_most(limits.MAX_CELLS, len(frame) * len(places), "cells")
    kept = np.flatnonzero(np.any([column.notna().to_numpy() for _, column in labelled], axis=0))
    if not len(kept):
        raise ValueError("The table has a header, but no rows of data below it.")
    notes.skipped("left empty", len(frame) - len(kept))
    columns = {name: labelled[place][1] for name, place in places.items()}
    head = (text for column in columns.values() for text in frame_texts(column.iloc[:100]))
    return Cells(columns, kept, ",", decimal_marks(head), is_legacy=request.is_legacy)


def _flat_labels(labels: list[tuple[object, ...]]) -> list[str]:
    """Join the levels of each label, without those that all share, such as one stock's ticker."""
    levels = [list(map(str, level)) for level in zip(*labels, strict=True)]
    varying = [level for level in levels if len(set(level) - {""}) > 1] or levels[:1]
    names = [" ".join(parts).strip() for parts in zip(*varying, strict=True)]
    return [name or str(label[0]) for name, label in zip(names, labels, strict=True)]


def _index_name(index: "pd.Index", level: int, levels: int) -> str | None:
    if index.name is not None:
        return str(index.name)
    if index.dtype.kind == "m":
        return "elapsed"
    if levels > 1:
        return f"(column {level + 1})"  # As in the frame's file.
    return INDEX_NAMES[0] if index.dtype.kind == "M" or isinstance(index, pd.PeriodIndex) else None
