"""Decide what each column holds: numbers, dates, times of day or words."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table.cells import Cells
from keras_ttrnn.data.table.dates import is_clock, read_dates
from keras_ttrnn.data.table.notes import Notes, quoted
from keras_ttrnn.data.table.numbers import MISSING, NO_NUMBER, read_numbers

# NO is a gas.
_ID = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid)|index|idx|(?-i:[Nn]o)\.?|nr\.?|#|row([ _]?(no|num|number))?"
    r"|unnamed: 0)|.*[a-z](Id|ID)"
)
# With this share of numbers or dates, the other cells are mistakes.
_MOST = 0.9
_MAX_GRADES = 10


@dataclass(frozen=True)
class Column:
    """A float for each row, or NaN where it is missing. For words, it is an index into `words`."""

    name: str
    kind: Literal["number", "date", "clock", "word"]
    values: Values
    words: Sequence[str] = ()

    @property
    def is_id(self) -> bool:
        return bool(_ID.fullmatch(self.name)) and not (self.values % 1 > 0).any()


def read_column(cells: Cells, name: str, notes: Notes, may_be_mixed: bool = False) -> Column:
    """Type a column. Unless it `may_be_mixed`, a stray word among numbers or dates is an error."""
    codes, distinct = pd.factorize(np.array(cells.column(name), object))
    is_filled = np.array([text.lower() not in NO_NUMBER for text in distinct])
    texts, counts = distinct[is_filled].tolist(), np.bincount(codes)[is_filled]
    values = np.full(len(distinct), np.nan)
    if not texts:
        return _words(name, codes, distinct, MISSING, notes)
    kind: Literal["number", "date"]
    for kind in ("number", "date"):
        if kind == "number":
            values[is_filled] = read_numbers(texts, name, cells.separator, cells.marks, notes)
        else:
            values[is_filled] = read_dates(texts, name, notes)
        fits = ~np.isnan(values[is_filled])
        if fits.all():
            values[np.abs(values) > np.finfo(np.float32).max] = np.nan
            return Column(name, "clock" if all(map(is_clock, texts)) else kind, values[codes])
        is_most = max(fits.mean(), np.average(fits, weights=counts)) >= _MOST
        is_graded = len(texts) <= _MAX_GRADES and counts[~fits].min() > 1  # Such as 0, 1, 2, 3+.
        if is_most and not (may_be_mixed or is_graded or _ID.fullmatch(name)):
            stray = np.flatnonzero(is_filled)[fits.argmin()]
            raise ValueError(
                f"Row {cells.row_numbers[np.argmax(codes == stray)]:,} has "
                f"{quoted(distinct[stray])} in the column {quoted(name)}, which is not a {kind} "
                "like the others. Correct or empty that cell, or delete the column."
            )
    return _words(name, codes, distinct, MISSING, notes)


def read_names(cells: Cells, name: str, notes: Notes) -> Column:
    """Read a column as words, whatever they look like: 007 is not 7, and NA is Namibia."""
    codes, distinct = pd.factorize(np.array(cells.column(name), object))
    return _words(name, codes, distinct, frozenset([""]), notes)


def _words(
    name: str, codes: Values, distinct: Values, missing: frozenset[str], notes: Notes
) -> Column:
    """Number the words in sorted order. Each goes by the commonest of its spellings."""
    counts = np.bincount(codes).tolist()
    spellings = sorted(
        (_key(text), -counts[index], text, index)
        for index, text in enumerate(distinct)
        if text.lower() not in missing
    )
    values = np.full(len(distinct), np.nan)
    words: list[str] = []
    for key, alike in itertools.groupby(spellings, lambda spelling: spelling[0]):
        _, _, texts, indices = zip(*alike, strict=True)
        values[list(indices)] = len(words)
        words.append(key if key in ("true", "false") else texts[0])
    if len(words) < len(spellings):
        notes.add("words that differ only in case or a final period count as one.", name)
    return Column(name, "word", values[codes], words)


def _key(word: str) -> str:
    """In a code as short as "a" or "Aa", case is meant."""
    return word.casefold().rstrip(".") if len(word) > 2 or word.lower() == "no" else word
