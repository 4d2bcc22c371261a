"""Guess a column's format from its cells, and read cells in a known format."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.schema import ColumnFormat
from keras_ttrnn.data.table import dates, numbers
from keras_ttrnn.data.table.cells import ID_NAME, MOST, Cells, Column, listed, quoted

UNKNOWN_WORD = -1
MAX_GUESSED_CLASSES = 20

_REGION = re.compile(r"(?!OK)[A-Z]{2}|EMEA|APAC|LATAM")
_MAX_GRADES = 10


class _Texts:
    """A column's distinct texts, so that each is parsed once."""

    def __init__(self, cells: Cells, name: str) -> None:
        self.cells, self.name = cells, name
        self.codes, self.distinct = pd.factorize(np.array(cells.texts(name), object))
        self.counts = np.bincount(self.codes)
        self.is_filled = np.array([text.lower() not in numbers.NO_NUMBER for text in self.distinct])
        self.filled: list[str] = self.distinct[self.is_filled].tolist()

    def for_rows(self, column: Column) -> Column:
        """Given a value for each filled text, return one for each row."""
        spread = np.full((2, len(self.distinct)), np.nan)
        spread[0, self.is_filled], spread[1, self.is_filled] = _finite(column.values), column.zones
        zones = spread[1, self.codes] if np.any(column.zones) else 0
        return replace(column, values=spread[0, self.codes], zones=zones)

    def refuse(self, is_wrong: Values, what: str) -> None:
        if is_wrong.any():
            stray = np.flatnonzero(self.is_filled)[is_wrong.argmax()]
            raise ValueError(
                f"Row {self.cells.row_numbers[np.argmax(self.codes == stray)]:,} has "
                f"{quoted(self.distinct[stray])} in the column {quoted(self.name)}, which is "
                f"not {what}"
            )


def guess_column(cells: Cells, name: str, is_class: bool = False) -> Column:
    """Guess a column's format. Unless it `is_class`, a word among numbers or dates is an error."""
    if typed := _typed(cells, name):
        return typed
    texts = _Texts(cells, name)
    filled, counts = texts.filled, texts.counts[texts.is_filled]
    if not filled:
        return _words(texts)

    def fit(values: Values, kind: str) -> bool:
        fits = ~np.isnan(values)
        if not fits.all():
            is_most = max(fits.mean(), np.average(fits, weights=counts)) >= MOST
            is_graded = len(filled) <= _MAX_GRADES and counts[~fits].min() > 1  # As in 0, 1, 2, 3+.
            if is_most and not (is_class or is_graded or ID_NAME.fullmatch(name)):
                fix = "Correct or empty that cell, or leave the column out with --ignore."
                texts.refuse(np.isnan(values), f"a {kind} like the others. {fix}")
        return bool(fits.all())

    # A few whole numbers with a word, such as 3G and 4G, are labels.
    is_measured = len(filled) > _MAX_GRADES or any("." in text or "," in text for text in filled)
    has_unit = is_measured and not is_class
    unit = numbers.common_unit(filled) if has_unit else ""
    bare = numbers.without_unit(filled, unit, has_unit and "units" not in cells.skipped_checks)
    values, mark = numbers.guess_numbers(bare, name, cells)
    if fit(values, "number"):
        column = Column(ColumnFormat(name, "number", mark, unit), values)
        return texts.for_rows(_with_signs(column, texts, is_learning=True))
    reading = dates.guess_dates(filled, name, cells.notes)
    return _dated(texts, reading) if fit(reading.values, "date") else _words(texts)


def guess_target(cells: Cells, name: str, target_is: str | None) -> Column:
    """Like `guess_column`, but keep classes apart that as numbers would merge: 007 and 7."""
    column = guess_column(cells, name, is_class=target_is == "class")
    distinct = np.unique(column.values[~np.isnan(column.values)])
    is_few = column.is_whole and len(distinct) <= MAX_GUESSED_CLASSES
    may_be_classes = target_is == "class" if target_is else is_few
    may_merge = "class_spellings" in cells.skipped_checks and column.is_whole
    if column.kind == "number" and may_be_classes and not may_merge:
        texts = _Texts(cells, name)
        spellings = {re.sub(r"^-(?=0[.,]?0*$)|[.,]00?$", "", text) for text in texts.filled}
        if len(spellings) > len(distinct) or (np.abs(distinct) >= 2**53).any():  # Long ids too.
            return _words(texts)
    return column if target_is == "class" else without_gap_codes(cells, column)


def without_gap_codes(cells: Cells, column: Column, classes: Sequence[object] = ()) -> Column:
    """Make a gap of each code such as -9999, unless it is one of the `classes`."""
    if column.kind != "number" or "gap_codes" in cells.skipped_checks:
        return column
    is_code = numbers.gap_codes(column.values) & ~np.isin(column.values, np.array(classes, float))
    for code in np.unique(column.values[is_code]):
        cells.notes.add(f"{code:.7g} is read as a gap.", column.name)
    return replace(column, values=np.where(is_code, np.nan, column.values))


def guess_rare_dates(cells: Cells, name: str) -> Column | None:
    """Read as dates what `guess_column` takes for numbers or words, if every cell is one."""
    texts = _Texts(cells, name)
    if not dates.may_be_dates(list(map(dates.respelled, texts.filled[: dates.SAMPLE]))):
        return None
    reading = dates.guess_dates(list(map(dates.respelled, texts.filled)), name, cells.notes)
    return None if reading.gaps else _dated(texts, reading)


def read_column(cells: Cells, column: ColumnFormat) -> Column:
    """Read cells as they were learnt. One that does not fit is an error."""
    name = column.name
    mark = column.decimal_mark if cells.is_as_learnt else ""
    # Where the unit is % or k, a bare number may be on another scale, and must be checked.
    if not (column.sign == "%" or numbers.is_multiplier(column.sign)):
        typed = _typed(cells, name)
        if typed and typed.kind == column.kind:
            return replace(typed, format=column)
        if column.kind == "number" and (plain := _plain_numbers(cells, name, mark)) is not None:
            return Column(column, _finite(plain))
    texts = _Texts(cells, name)
    if column.kind == "word":
        return Column(column, _known_words(texts, column))
    if not texts.filled:
        return Column(column, np.full(len(cells), np.nan))
    if column.kind == "ordinal":
        read = Column(column, dates.ordinals(texts.filled))
    elif column.kind == "number":
        bare = numbers.without_unit(texts.filled, column.unit, "units" not in cells.skipped_checks)
        if not mark or np.isnan(values := numbers.parse_numbers(bare, mark)).any():
            values, _ = numbers.guess_numbers(bare, name, cells)
        read = Column(column, values)
    else:
        read = replace(dates.read_dates(texts.filled, column, cells.notes), format=column)
    kind = column.kind if column.kind in ("number", "date") else "time"
    misfit = f"a {kind} as in the data that the model learnt from. Correct or empty that cell."
    texts.refuse(np.isnan(read.values), misfit)
    return texts.for_rows(_with_signs(read, texts) if kind == "number" else read)


def read_names(cells: Cells, name: str) -> Column:
    """Read a column as words, whatever they look like: 007 is not 7, and NA is Namibia."""
    return _words(_Texts(cells, name), frozenset([""]))


def _typed(cells: Cells, name: str) -> Column | None:
    """Take a DataFrame's numbers and dates as they are."""
    column = cells.typed(name)
    if column is None or column.dtype.kind not in "iufM" or column.isna().all():
        return None
    if column.dtype.kind != "M":
        values = _finite(column.to_numpy(float, na_value=np.nan))
        return Column(ColumnFormat(name, "number", percent=numbers.one_percent(values)), values)
    written = dates.seconds_since_1970(column)
    seconds = dates.seconds_since_1970(pd.to_datetime(column, utc=True))
    return Column(ColumnFormat(name, "date"), seconds, written - seconds)


def _with_signs(read: Column, texts: _Texts, is_learning: bool = False) -> Column:
    """Scale percentages, and refuse a number in another currency or unit than its column's."""
    if "units" in texts.cells.skipped_checks:
        return read
    column, values, signs = read.format, read.values, numbers.signs_of(texts.filled)
    is_bare = signs == ""
    usual = column.sign or "".join(pd.Series(signs[~is_bare]).mode()[:1])
    if is_learning:
        column = replace(column, sign=usual, percent=numbers.one_percent(values[is_bare]))
    elif numbers.is_multiplier(usual):
        usual = column.sign
    # A bare number is in the usual unit, unless that is a multiplier such as k.
    is_wrong = np.where(is_bare, numbers.is_multiplier(usual) & (values != 0), signs != usual)
    if column.sign == "%" and column.percent != 1 and numbers.one_percent(values[is_bare]) == 1:
        is_wrong |= is_bare & (values != 0)
    kind = f"in {quoted(usual)}" if usual else "a plain number"
    others = "others" if is_learning or not column.sign else "data that the model learnt from"
    texts.refuse(is_wrong, f"{kind} like the {others}. Write the whole column in one unit.")
    return Column(column, np.where(signs == "%", values / round(1 / column.percent), values))


def _plain_numbers(cells: Cells, name: str, mark: str) -> Values | None:
    """The fast path for bare numbers, which repeat too seldom for `_Texts` to save time."""
    texts = cells.texts(name)
    filled = [text for text in texts if text not in numbers.NO_NUMBER]
    if not mark and numbers.may_have_decimal_commas(filled):
        return None
    texts = ["nan" if text in numbers.NO_NUMBER else text for text in texts]
    return numbers.parse_plain(texts, mark or ".")


def _finite(values: Values) -> Values:
    return np.where(np.abs(values) > np.finfo(np.float32).max, np.nan, values)


def _dated(texts: _Texts, reading: Column) -> Column:
    if all(map(dates.is_clock, texts.filled)):
        reading = replace(reading, format=ColumnFormat(texts.name, "clock"))
    return texts.for_rows(reading)


def _words(texts: _Texts, missing: frozenset[str] = numbers.MISSING) -> Column:
    """Number the words in sorted order. Each goes by the commonest of its spellings."""
    counts, add_note = dict(zip(texts.distinct, texts.counts, strict=True)), texts.cells.notes.add
    spellings = {text for text in texts.distinct if text.lower() not in missing}
    regions = sum(bool(_REGION.fullmatch(text)) for text in spellings) if "NA" in counts else 0
    if "NA" not in spellings and 2 * regions > len(spellings):
        add_note("'NA' is a code like the others, and not a gap.", texts.name)
        spellings.add("NA")
    words: dict[str, str] = {}
    for key, _, text in sorted((_key(text), -counts[text], text) for text in spellings):
        words.setdefault(key, key if key in ("true", "false") else text)
    if len(words) < len(spellings):
        add_note("words that differ only in case or a final period count as one.", texts.name)
    places = {key: place for place, key in enumerate(words)}
    values = [places[_key(text)] if text in spellings else np.nan for text in texts.distinct]
    column = ColumnFormat(texts.name, "word", categories=tuple(words.values()))
    return Column(column, np.array(values, float)[texts.codes])


def _known_words(texts: _Texts, column: ColumnFormat) -> Values:
    places = {_key(word): place for place, word in enumerate(column.categories)}
    # Other programs write 01 as 1.0, and true as 1.
    by_number = {_as_number(key): place for key, place in places.items()}

    def place(text: str) -> float:
        if (key := _key(text)) in places:
            return places[key]
        if text.lower() in numbers.MISSING:
            return np.nan
        return by_number.get(_as_number(key), UNKNOWN_WORD)

    values = np.array(list(map(place, texts.distinct)), float)
    if new := texts.distinct[values == UNKNOWN_WORD].tolist():
        texts.cells.notes.add(f"training never saw {listed(new)}.", column.name)
    return np.asarray(values[texts.codes])


def _key(word: str) -> str:
    """Ignore case and a final period, except in a code as short as "a" or "Aa"."""
    return word.casefold().rstrip(".") if len(word) > 2 or word.lower() == "no" else word


def _as_number(key: str) -> str:
    return {"true": "1", "false": "0"}.get(key) or re.sub(r"^0*(\d+)(\.0)?$", r"\1", key)
