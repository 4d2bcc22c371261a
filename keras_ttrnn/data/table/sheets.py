"""Find the table in a file: its header, and the rows that hold data."""

import collections
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.cells import Cells, Request, column_names, folded, plain, select_columns
from keras_ttrnn.data.table.files import Row, Sheet, open_sheets
from keras_ttrnn.data.table.notes import Notes, listed, quoted, with_progress
from keras_ttrnn.data.table.numbers import NO_NUMBER, decimal_marks

_BLOCK_ROWS = 1_000
_MAX_FOOTER_ROWS = 50
_FIGURES = re.compile(r"\W*\d|[a-z]{3,9}\W+\d{1,4}\b[\d\W]*(?:[ap]m)?$", re.I)  # Or "May 1, 2024".
_PRICE = re.compile(r"([a-z]{1,3}[$€£¥₹]|usd|eur|gbp|chf|jpy|cny|inr|rs|kr)\W*\d")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?([./])\d\d?\1\d\d")
_TOTAL = re.compile(
    r"(grand |sub)?(total[se]?|sum|summe|gesamt|average|avg|mean|median|count|std(ev)?"
    r"|(min|max)(imum)?)\W*"
)


def file_cells(path: Path, request: Request, notes: Notes) -> Cells:
    """Return the columns that are asked for. The header is the row that names most of them."""
    with open_sheets(path, request.code_page) as sheets:
        heads = [(sheet, index) for sheet in sheets for index in range(len(sheet.head))]
        if not any(any(sheet.head[index]) for sheet, index in heads):
            raise ValueError(f"{str(path)!r} is empty. A table needs a header, and rows below it.")
        sought = {folded(name) for name in request.sought}
        sheet, index = max(heads, key=lambda at: _as_header(at[0], at[1], sought))
        header = sheet.head[index]
        row_names = _row_names(sheet, index)
        header = [""] * bool(row_names) + header
        # R's numbers for the rows are those before any sorting, so they must not order them.
        skipped = bool(row_names) and all(map(str.isdigit, row_names))
        places = select_columns(column_names(header[skipped:]), request)
        places = {name: place + skipped for name, place in places.items()}
        limits.require_at_most(limits.MAX_CELLS, (sheet.lines - 1) * len(header), "cells")
        if sheet.code_page:
            notes.add(f"The file is not Unicode. It was read in the code page {sheet.code_page}.")
        if sheet.name and len(sheets) > 1:
            if not request.is_legacy:
                _refuse_several_sheets(sheets, header, sought)
            notes.add(f"Read the sheet {quoted(sheet.name)}.")
        notes.skipped("above the header", index)
        return _collect(sheet, index, header, places, request, notes)


def _refuse_several_sheets(sheets: Sequence[Sheet], header: Row, sought: set[str]) -> None:
    """Refuse if other sheets have much the same header. A cover or a summary has another."""
    names = set(map(folded, header)) - {""}

    def is_alike(row: Row) -> bool:
        shared = names.intersection(map(folded, row))
        return shared >= sought & names and 2 * len(shared) >= len(names)

    alike = [each.name for each in sheets if not each.is_hidden and any(map(is_alike, each.head))]
    if len(alike) > 1:
        raise ValueError(
            f"The sheets {listed(alike)} each hold such a table, and only one can be read. Put "
            "their rows in one sheet, and delete or hide the others."
        )


def _as_header(sheet: Sheet, index: int, sought: set[str]) -> tuple[int, bool, int]:
    """Score a row: the header names what is sought, and has more words than a title has."""
    cells = [folded(cell) for cell in sheet.head[index] if cell]
    found = len(sought.intersection(cells))
    words = sum(found > 0 or not _FIGURES.match(cell) for cell in cells)
    return found, sheet.separator != " ", words


def _row_names(sheet: Sheet, header_index: int) -> list[str]:
    """Return the first cells of the first rows, if the header leaves them out as R's does."""
    header, *rows = filter(None, sheet.head[header_index:] or [[""]])
    names = [row[0] for row in rows]
    is_wider = all(len(row) == len(header) + 1 for row in rows) and any(row[-1] for row in rows)
    if not (sheet.separator and is_wider and len(set(names)) == len(names)):
        return []
    if sheet.separator != ",":
        return names
    # A bare comma in a number or a text also makes every row a cell wider.
    has_points = "." in decimal_marks(itertools.chain(*rows))
    return names if has_points and all(map(str.isdigit, names)) else []


def _body(sheet: Sheet, index: int, header: Row, notes: Notes) -> Iterator[tuple[int, int, Row]]:
    """Yield each row below the header: its number, its length, and it at the header's width."""
    width, cells, idle = len(header), 0, 0
    for number, row in itertools.islice(enumerate(sheet.rows(), 1), index + 1, None):
        length = len(row)
        cells += max(width, length)
        limits.require_at_most(limits.MAX_CELLS, cells, "cells")
        limits.require_at_most(limits.MAX_ROWS, number - 1, "rows")
        if length != width:
            if "".join(row[width:]).strip():
                if sheet.separator:
                    raise ValueError(
                        f"Row {number:,} has {length:,} cells, but the header has {width:,}. "
                        f"Put quotes round any cell that holds {sheet.separator!r}."
                    )
                notes.add("Cells to the right of the header were left out.")
            row = row[:width] + [""] * (width - length)
        if "\0" in "".join(row):
            row = [cell.replace("\0", "") for cell in row]
        if any(map(str.strip, row)) and row != header:
            yield number, length, row
        else:
            idle += 1
    notes.skipped("left empty or repeating the header", idle)


def _collect(
    sheet: Sheet, index: int, header: Row, places: dict[str, int], request: Request, notes: Notes
) -> Cells:
    columns: dict[str, list[str]] = {name: [] for name in places}
    extents = []
    first: Sequence[Row] = ()
    last: collections.deque[Row] = collections.deque(maxlen=_MAX_FOOTER_ROWS)
    body = _body(sheet, index, header, notes)
    blocks = iter(lambda: list(itertools.islice(body, _BLOCK_ROWS)), [])
    for block in with_progress(blocks, "Reading rows", sheet.lines // _BLOCK_ROWS, sheet.lines):
        numbers, lengths, rows = zip(*block, strict=True)
        transposed = list(zip(*rows, strict=True))
        for name, place in places.items():
            columns[name].append("\0".join(transposed[place]))
        extents.append(np.array([numbers, lengths]))
        first = first or rows
        last.extend(rows)
    is_target = [folded(cell) == folded(request.target or "\0") for cell in header]
    above, below = _margins(first, last, starts_with_target=is_target[0])
    count = sum(extent.shape[1] for extent in extents)
    if count <= above + below:
        raise ValueError("The table has a header, but no rows of data below it.")
    notes.skipped("of units or remarks below the header", above)
    notes.skipped("of totals or remarks at the end", below)
    for runs in columns.values():  # A margin may reach into a second block.
        runs[:2] = ["\0".join(runs[:2]).split("\0", above)[-1]]
        runs[-2:] = ["\0".join(runs[-2:]).rsplit("\0", below)[0]]
    row_numbers, row_lengths = np.concatenate(extents, axis=1)[:, above : count - below]
    marks = decimal_marks(plain(row[i]).strip() for row in first[:100] for i in places.values())
    if sheet.separator:
        width = max(place for place, cell in enumerate(header, 1) if cell.strip())
        _refuse_short_rows(row_numbers, row_lengths, width, ends_with_target=is_target[width - 1])
    else:  # A workbook's own numbers have points in every language.
        marks -= {"."}
    return Cells(columns, row_numbers, sheet.separator, marks, sheet.code_page, request.is_legacy)


def _refuse_short_rows(
    numbers: Values, lengths: Values, width: int, ends_with_target: bool
) -> None:
    """Nothing shows which cell such a row lacks, unless the file often drops empty last ones."""
    is_short = (lengths > 1) & (lengths < width)
    if ends_with_target:  # The newest rows may have no answer yet.
        is_short &= ~np.logical_and.accumulate(lengths[::-1] == width - 1)[::-1]
    if 0 < is_short.sum() <= max(2, len(lengths) / 10):
        row = is_short.argmax()
        raise ValueError(
            f"Row {numbers[row]:,} has {lengths[row]:,} cells, but the header has {width:,}. "
            "Add an empty cell where a value is missing."
        )


def _margins(
    first: Sequence[Row], last: Sequence[Row], starts_with_target: bool
) -> tuple[int, int]:
    """Count the rows at the top and at the bottom that are unlike the data between them."""

    def is_figure(key: str) -> bool:
        return bool(_FIGURES.match(key) or _PRICE.match(key))

    columns = [[folded(cell) for cell in column[:100]] for column in zip(*first, strict=True)]
    has_figures = [2 * sum(map(is_figure, column)) > len(column) for column in columns]

    def is_remark(row: Row) -> bool:
        keys = list(map(folded, row))
        due = [key for key in itertools.compress(keys, has_figures) if key not in NO_NUMBER]
        is_lone = len(row) > 2 and not any(keys[1:])
        return (is_lone or bool(due)) and not any(map(is_figure, due))

    def is_footer(row: Row) -> bool:
        # "Average" may also be a value, but then other rows have it too.
        label = next(cell for cell in row if cell.strip())
        others = [other for other in (*first, *last) if other is not row]
        is_total = _TOTAL.fullmatch(folded(label)) and all(label not in other for other in others)
        is_unlabelled = not row[0].strip() and all(other[0].strip() for other in others)
        is_gap = (starts_with_target and all(row[1:])) or any(map(_DATE.match, row))
        return bool(is_total) or (is_unlabelled and not is_gap) or is_remark(row)

    above = len(list(itertools.takewhile(is_remark, first)))
    return above, len(list(itertools.takewhile(is_footer, reversed(last))))
