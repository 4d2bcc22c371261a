"""Find the table in a file: its header, and the rows that hold data."""

import collections
import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.files import Row, Sheet, open_sheets
from keras_ttrnn.data.table.notes import Notes, listed, quoted
from keras_ttrnn.data.table.numbers import NO_NUMBER, decimal_marks

_BLOCK_ROWS = 1_000
_MAX_FOOTER_ROWS = 50
_FIGURES = re.compile(r"\W*\d|[a-z]{3,9}\W+\d{1,4}\b[\d\W]*(?:[ap]m)?$", re.I)  # Or "May 1, 2024".
_TOTAL = re.compile(
    r"(grand |sub)?(total[se]?|sum|summe|gesamt|average|avg|mean|median|count|std(ev)?"
    r"|(min|max)(imum)?)\W*"
)


@dataclass(frozen=True)
class Cells:
    """A table's text.

    Attributes:
        blocks: For each run of rows, each column's cells joined by NUL. A string for each cell
            would take ten times the memory.
        kept: The rows of the blocks that are data.
        row_numbers: Where those stand in the file, counted from 1.
        separator: Empty for a workbook.
        marks: The decimal marks that the first rows show.
    """

    names: list[str]
    blocks: list[list[str]]
    kept: slice
    row_numbers: Values
    separator: str
    marks: set[str]

    def column(self, name: str) -> list[str]:
        index = self.names.index(name)
        text = _plain("\0".join(block[index] for block in self.blocks))
        return [cell.strip() for cell in text.split("\0")[self.kept]]

    def find(self, name: str | None, flag: str) -> str:
        return _find(self.names, name, flag)


def read_cells(path: Path, target: str | None, notes: Notes) -> Cells:
    with open_sheets(path, notes) as sheets:
        heads = [(sheet, index) for sheet in sheets for index in range(len(sheet.head))]
        if not any(any(sheet.head[index]) for sheet, index in heads):
            raise ValueError(f"{str(path)!r} is empty. A table needs a header, and rows below it.")
        sheet, index = max(heads, key=lambda at: _as_header(at[0].head[at[1]], target))
        names = _names(sheet.head[index])
        _find(names, target, "--target")
        limits.require_at_most(limits.MAX_CELLS, (sheet.lines - 1) * len(names), "cells")
        if sheet.name and len(sheets) > 1:
            notes.add(f"Read the sheet {quoted(sheet.name)}.")
        notes.skipped("above the header", index)
        return _collect(_body(sheet, index, notes), names, sheet.separator, notes)


def _as_header(row: Row, target: str | None) -> tuple[bool, int]:
    """Score a row: the header names the target, and has more words than a title has."""
    cells = [_key(cell) for cell in row if cell]
    has_target = target is not None and _key(target) in cells
    return has_target, sum(has_target or not _FIGURES.match(cell) for cell in cells)


def _names(header: Row) -> list[str]:
    limits.require_at_most(limits.MAX_COLUMNS, len(header), "columns")
    names = [" ".join(cell.split()) for cell in header]
    counts = collections.Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name} (column {number})".strip()
        for number, name in enumerate(names, 1)
    ]


def _find(names: Sequence[str], name: str | None, flag: str) -> str:
    if name is None:
        raise ValueError(f"A table needs {flag} COLUMN. Its columns are {listed(names)}.")
    found = [name] if name in names else [each for each in names if _key(each) == _key(name)]
    if len(found) != 1:
        nearest = difflib.get_close_matches(name, names, 1)
        raise ValueError(
            f"{flag} {quoted(name)} does not name one column. The header has {listed(names)}."
            + "".join(f" Did you mean {quoted(each)}?" for each in nearest)
        )
    return found[0]


def _body(sheet: Sheet, header_index: int, notes: Notes) -> Iterator[tuple[int, Row]]:
    """Yield the rows below the header with their numbers, each as wide as the header."""
    header = sheet.head[header_index]
    width, cells, idle = len(header), 0, 0
    for number, row in itertools.islice(enumerate(sheet.rows(), 1), header_index + 1, None):
        cells += max(width, len(row))
        limits.require_at_most(limits.MAX_CELLS, cells, "cells")
        limits.require_at_most(limits.MAX_ROWS, number - 1, "rows")
        if len(row) != width:
            if "".join(row[width:]).strip():
                if sheet.separator:
                    raise ValueError(
                        f"Row {number:,} has {len(row):,} cells, but the header has {width:,}. "
                        f"Put quotes round any cell that holds {sheet.separator!r}."
                    )
                notes.add("Cells to the right of the header were left out.")
            row = row[:width] + [""] * (width - len(row))
        if "\0" in "".join(row):
            row = [cell.replace("\0", "") for cell in row]
        if any(map(str.strip, row)) and row != header:
            yield number, row
        else:
            idle += 1
    notes.skipped("left empty or repeating the header", idle)


def _collect(
    body: Iterator[tuple[int, Row]], names: list[str], separator: str, notes: Notes
) -> Cells:
    blocks, row_numbers = [], []
    first: Sequence[Row] = ()
    last: collections.deque[Row] = collections.deque(maxlen=_MAX_FOOTER_ROWS)
    while block := list(itertools.islice(body, _BLOCK_ROWS)):
        numbers, rows = zip(*block, strict=True)
        blocks.append(["\0".join(column) for column in zip(*rows, strict=True)])
        row_numbers.append(np.array(numbers))
        first = first or rows
        last.extend(rows)
    above, below = _margins(first, last)
    count = sum(map(len, row_numbers))
    if count <= above + below:
        raise ValueError("The table has a header, but no rows of data below it.")
    notes.skipped("of units or remarks below the header", above)
    notes.skipped("of totals or remarks at the end", below)
    kept = slice(above, count - below)
    marks = decimal_marks(_plain(cell).strip() for row in first[:100] for cell in row)
    if not separator:  # A workbook's own numbers have points in every language.
        marks.discard(".")
    return Cells(names, blocks, kept, np.concatenate(row_numbers)[kept], separator, marks)


def _margins(first: Sequence[Row], last: Sequence[Row]) -> tuple[int, int]:
    """Count the rows at the top and at the bottom that are unlike the data between them."""
    columns = [[_key(cell) for cell in column[:100]] for column in zip(*first, strict=True)]
    has_figures = [2 * sum(map(bool, map(_FIGURES.match, c))) > len(c) for c in columns]

    def is_remark(row: Row) -> bool:
        keys = list(map(_key, row))
        due = [key for key in itertools.compress(keys, has_figures) if key not in NO_NUMBER]
        is_lone = len(row) > 2 and not any(keys[1:])
        return (is_lone or bool(due)) and not any(map(_FIGURES.match, due))

    def is_footer(row: Row) -> bool:
        # "Average" may also be a value, but then other rows have it too.
        label = next(cell for cell in row if cell.strip())
        others = [other for other in (*first, *last) if other is not row]
        is_total = _TOTAL.fullmatch(_key(label)) and all(label not in other for other in others)
        is_unlabelled = not row[0].strip() and all(other[0].strip() for other in others)
        return bool(is_total) or is_unlabelled or is_remark(row)

    above = len(list(itertools.takewhile(is_remark, first)))
    return above, len(list(itertools.takewhile(is_footer, reversed(last))))


def _key(text: str) -> str:
    return " ".join(_plain(text).casefold().split())


def _plain(text: str) -> str:
    """Spell accents, wide letters, no-break spaces and the minus sign in one way."""
    if text.isascii():
        return text
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{BYTE ORDER MARK}", "")
    return unicodedata.normalize("NFKC", text)
