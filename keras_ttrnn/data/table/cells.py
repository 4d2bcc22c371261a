"""A table's columns before and after parsing, and the notes that tell the user how it was read."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.question import MAX_ROWS, MAX_ROWS_IN_EXAMPLE
from keras_ttrnn.data.schema import ColumnFormat

LIMITS = {
    "bytes": 2**30,
    "bytes unpacked": 2**29,  # Of a workbook.
    "rows": MAX_ROWS,
    "columns": 5_000,
    "cells": 100_000_000,
    "values once each category is a feature": 250_000_000,  # 1 GB as float32.
    "targets": 250_000_000,
    "rows in a group": MAX_ROWS_IN_EXAMPLE,
    "classes": 1_000,
}

# If this share of a column's cells are numbers or dates, the others are mistakes.
MOST = 0.9
# The names of id columns. "NO" in capitals is not one: it is a gas.
ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid)|index|idx|(?-i:[Nn]o)\.?|nr\.?|#|row([ _]?(no|num|number))?"
    r"|unnamed: 0)|.*[a-z](Id|ID)"
)

_MAX_LISTED = 40
_MAX_SHOWN = 60
_SUPERSCRIPTS = re.compile(r"(?<=\d)([\u00b2\u00b3\u00b9\u2070-\u208b]+)")


class Notes:
    """Sentences for the user, in order. Columns that get the same sentence are listed in one."""

    def __init__(self) -> None:
        self._columns: dict[str, list[str]] = {}

    def add(self, sentence: str, *columns: str) -> None:
        known = self._columns.setdefault(sentence, [])
        known += [column for column in columns if column not in known]

    def skipped(self, why: str, count: int, what: str = "row") -> None:
        if count:
            self.add(f"Skipped {count:,} {what}{'s' if count > 1 else ''} {why}.")

    def sentences(self) -> tuple[str, ...]:
        """Return the notes. Only the longest list of columns may be shortened."""
        most = max(self._columns.values(), key=len, default=None)
        return tuple(
            f"{listed(columns, columns is most)}: {sentence}" if columns else sentence
            for sentence, columns in self._columns.items()
        )


def check_limit(what: str, count: int, fix: str = "Use a part of it.") -> None:
    if count > (limit := LIMITS[what]):
        raise ValueError(f"The table has more than {limit:,} {what}, which is the limit. {fix}")


def quoted(text: str) -> str:
    """Return a user's text on one short line, with nothing that a terminal would act on."""
    return repr(text if len(text) <= _MAX_SHOWN else text[:_MAX_SHOWN] + "...")


def listed(names: Sequence[str], may_cut: bool = True) -> str:
    shown = names[:_MAX_LISTED] if may_cut else names
    more = len(names) - len(shown)
    return ", ".join(map(quoted, shown)) + f" and {more:,} more" * (more > 0)


def as_flag(names: Sequence[str]) -> str:
    """Return the names as they would be typed after a flag."""
    return " ".join(name if name.isidentifier() else quoted(name) for name in names)


@dataclass(frozen=True)
class Cells:
    """The rows of a file or a DataFrame that hold data.

    Attributes:
        columns: A DataFrame's own columns, or each of a file's as one string with NUL between the
            cells. A string for each cell would take ten times the memory.
        row_numbers: Each row's position: in a file from 1, and in a DataFrame from 0.
        separator: Empty for a workbook.
        marks: The decimal marks that the first rows show.
        notes: Every stage of reading adds to these.
        skipped_checks, code_page: As in `Table`.
        is_as_learnt: False if the marks or the separator differ from those of the training data.
    """

    columns: Mapping[str, "str | pd.Series"]
    row_numbers: Values
    separator: str
    marks: frozenset[str]
    notes: Notes
    skipped_checks: tuple[str, ...]
    code_page: str = ""
    is_as_learnt: bool = True

    def __len__(self) -> int:
        return len(self.row_numbers)

    def typed(self, name: str) -> "pd.Series | None":
        """Return a DataFrame's column, with categories as their values and periods as dates."""
        column = self.columns[name]
        if isinstance(column, str):
            return None
        column = column.iloc[self.row_numbers]
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = pd.Series(column.cat.categories).reindex(column.cat.codes)
        if isinstance(column.dtype, pd.PeriodDtype):
            return column.dt.to_timestamp()
        return column.dt.total_seconds() if column.dtype.kind == "m" else column

    def texts(self, name: str) -> list[str]:
        if (column := self.typed(name)) is not None:
            return frame_texts(column)
        return list(map(str.strip, plain(self.columns[name]).split("\0")))

    def originals(self, name: str, rows: Values) -> "Values | pd.api.extensions.ExtensionArray":
        """Return some cells as the user gave them."""
        column = self.columns[name]
        if isinstance(column, str):
            return np.array(list(map(str.strip, column.split("\0"))), object)[rows]
        chosen = column.iloc[self.row_numbers[rows]]
        return chosen.to_numpy(copy=True) if isinstance(column.dtype, np.dtype) else chosen.array

    def positions(self, rows: Values) -> Values:
        """Number the rows of data from 0. In a DataFrame, these are the indices for `iloc`."""
        is_file = isinstance(next(iter(self.columns.values())), str)
        return rows if is_file else np.asarray(self.row_numbers[rows])


@dataclass(frozen=True)
class Column:
    """A float for each row, or NaN where it is missing.

    Attributes:
        values: For words, an index into the format's categories, or `UNKNOWN_WORD`.
        zones: For dates, what to add to the values for the time as it was written.
        ambiguous_text: A date that another format reads as another day, but in the same order.
    """

    format: ColumnFormat
    values: Values
    zones: Values | float = 0
    ambiguous_text: str = ""

    @property
    def name(self) -> str:
        return self.format.name

    @property
    def kind(self) -> str:
        return self.format.kind

    @property
    def gaps(self) -> int:
        return int(np.isnan(self.values).sum())

    @property
    def is_whole(self) -> bool:
        return not (self.values % 1 > 0).any()

    @property
    def is_full(self) -> bool:
        return self.gaps / len(self.values) <= 1 - MOST

    @property
    def is_id(self) -> bool:
        return bool(ID_NAME.fullmatch(self.name)) and self.is_whole


def frame_texts(column: "pd.Series") -> list[str]:
    """Write the cells as a file would: 3 for the 3.0 that pandas has in a column with gaps."""
    spell = (lambda x: str(x).removesuffix(".0")) if column.dtype.kind == "f" else cell_text
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return ["" if is_gap else plain(spell(value)).strip() for value, is_gap in cells]


def cell_text(value: object) -> str:
    text = "" if value is None else str(value)
    # The text 1.234 may mean 1234, but the float cannot. A fourth decimal removes the doubt.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." else text


def folded(text: str) -> str:
    return " ".join(plain(text).casefold().split())


def plain(text: str) -> str:
    """Spell accents, wide letters, no-break spaces and the minus sign in one way."""
    if text.isascii():
        return text
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{BYTE ORDER MARK}", "")
    pieces = _SUPERSCRIPTS.split(text)  # Or 10³ would become 103.
    pieces[::2] = [unicodedata.normalize("NFKC", piece) for piece in pieces[::2]]
    return "".join(pieces)
