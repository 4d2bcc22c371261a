"""Read a CSV, TSV or xlsx file, or a DataFrame, into `Cells`.

`pandas.read_csv` cannot do this: it pads a row that lacks a cell without a word, and must be told
the separator and where the header and the data begin and end.
"""

import collections
import contextlib
import csv
import difflib
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from keras_ttrnn import progress
from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table.cells import (
    Cells,
    Notes,
    cell_text,
    check_limit,
    folded,
    frame_texts,
    listed,
    plain,
    quoted,
)
from keras_ttrnn.data.table.numbers import NO_NUMBER, decimal_marks
from keras_ttrnn.data.text import code_page, encoding_of

Row = list[str]

_NO_ROWS = "The table has a header, but no rows of data below it."
_SEPARATORS = "\t;|,"  # The comma comes last: in a lone column it is a decimal mark.
_HEAD_ROWS = 100
_PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PAR1\x15")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# What a DataFrame's unnamed index is called here, in a file, and once pandas has read that file.
_INDEX_NAMES = ("index", "(column 1)", "Unnamed: 0")
_BLOCK_ROWS = 1_000
_MAX_FOOTER_ROWS = 50
_FIGURES = re.compile(r"\W*\d|[a-z]{3,9}\W+\d{1,4}\b[\d\W]*(?:[ap]m)?$", re.I)  # Or "May 1, 2024".
_PRICE = re.compile(r"([a-z]{1,3}[$€£¥₹]|usd|eur|gbp|chf|jpy|cny|inr|rs|kr)\W*\d")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?([./])\d\d?\1\d\d")
_TOTAL = re.compile(
    r"(grand |sub)?(total[se]?|sum|summe|gesamt|average|avg|mean|median|count|std(ev)?"
    r"|(min|max)(imum)?)\W*"
)


@dataclass(frozen=True)
class Request:
    """What to take from a table.

    Attributes:
        needed: The columns that a model reads. Empty if they are yet to be learnt.
        wants_all: Whether the other columns are taken too.
        code_page, skipped_checks: As in `Table`.
    """

    target: str | None
    needed: Sequence[str]
    wants_all: bool
    code_page: str
    skipped_checks: tuple[str, ...]

    @property
    def sought(self) -> Sequence[str]:
        """The names that the header must have."""
        return self.needed or [self.target or ""]


@dataclass(frozen=True)
class Sheet:
    """A workbook's sheet, which has a name; or a text file's lines, split at one separator."""

    head: list[Row]
    rows: Callable[[], Iterator[Row]]
    separator: str = ""
    lines: int = 0
    code_page: str = ""
    name: str = ""
    is_hidden: bool = False


def read_cells(source: Path | pd.DataFrame, request: Request) -> Cells:
    if isinstance(source, pd.DataFrame):
        return _frame_cells(source, request)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles that it would drop.
        return _file_cells(source, request)


def _file_cells(path: Path, request: Request) -> Cells:
    """Try each sheet or separator. The header is the row that names most of the sought columns."""
    sheets, notes = _sheets(path, request.code_page), Notes()
    heads = [(sheet, index) for sheet in sheets for index in range(len(sheet.head))]
    if not any(any(sheet.head[index]) for sheet, index in heads):
        raise ValueError(f"{str(path)!r} is empty. A table needs a header, and rows below it.")
    sought = {folded(name) for name in request.sought}
    sheet, index = max(heads, key=lambda head: _header_score(head[0], head[1], sought))
    row_names = _row_names(sheet, index)
    header = [""] * bool(row_names) + sheet.head[index]
    # R's row numbers date from before any sorting, so they must not order the rows.
    skipped = bool(row_names) and all(map(str.isdigit, row_names))
    places = _select_columns(_column_names(header[skipped:]), request)
    places = {name: place + skipped for name, place in places.items()}
    check_limit("cells", (sheet.lines - 1) * len(header))
    if sheet.code_page:
        notes.add(f"The file is not Unicode. It was read in the code page {sheet.code_page}.")
    if sheet.name and len(sheets) > 1:
        if "sheets" not in request.skipped_checks:
            _refuse_several_sheets(sheets, header, sought)
        notes.add(f"Read the sheet {quoted(sheet.name)}.")
    notes.skipped("above the header", index)
    return _collect(sheet, index, header, places, request, notes)


def _sheets(path: Path, learnt_code_page: str) -> list[Sheet]:
    check_limit("bytes", path.stat().st_size)
    content, name = path.read_bytes(), repr(str(path))
    if content.startswith(b"PK\x03\x04"):
        return _worksheets(io.BytesIO(content))
    if content.startswith(_OLD_EXCEL):
        raise ValueError(f"{name} is an old .xls file or has a password. Save it as .xlsx or CSV.")
    if content.startswith(_PACKED):
        raise ValueError(f"{name} is compressed or Parquet. Save it as plain CSV or .xlsx.")
    lines = max(content.count(b"\n"), content.count(b"\r"))
    check_limit("rows", lines - 1)
    if (encoding := encoding_of(content, learnt_code_page)) is None:
        raise ValueError(f"{name} is not text in a known encoding. Save it as UTF-8 CSV.")

    def sheet(separator: str) -> Sheet:
        rows = functools.partial(_csv_rows, path, encoding, separator)
        return Sheet(_head(rows(is_trial=True)), rows, separator, lines, code_page(encoding))

    sheets = list(map(sheet, _SEPARATORS))
    # Spaces, which R writes, separate cells only if nothing else does.
    is_split = any(len(row) > 1 for each in sheets for row in each.head[:1])
    return sheets if is_split else [*sheets, sheet(" ")]


def _csv_rows(path: Path, encoding: str, separator: str, is_trial: bool = False) -> Iterator[Row]:
    """Yield the rows. In a trial of a separator, a malformed row ends them and is no error."""
    with path.open(encoding=encoding, errors="backslashreplace", newline="") as text:
        # Without `strict`, a quote that is never closed would swallow the rest of the file.
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=not is_trial)
        done = 0
        try:
            for row in reader:
                done = reader.line_num
                yield row
        except csv.Error as error:
            if not is_trial:
                raise ValueError(
                    f"Line {done + 1:,} cannot be read ({error}). Look for a stray quote there."
                ) from None


def _worksheets(file: io.BytesIO) -> list[Sheet]:
    """Return the visible sheets, and then the hidden ones."""
    import openpyxl  # Slow to import, and only this format needs it.

    with _reading_workbook():
        size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
    check_limit("bytes unpacked", size, "Save it as CSV.")
    with _reading_workbook():
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)

    def rows(name: str) -> Iterator[Row]:
        book[name].reset_dimensions()  # Many programs write wrong ones.
        with _reading_workbook():
            for row in book[name].iter_rows(values_only=True):
                yield list(map(cell_text, row))

    hidden = {sheet.title: sheet.sheet_state != "visible" for sheet in book.worksheets}
    return [
        Sheet(_head(rows(name)), functools.partial(rows, name), name=name, is_hidden=hidden[name])
        for name in sorted(hidden, key=hidden.__getitem__)
    ]


@contextlib.contextmanager
def _reading_workbook() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The errors of zip, XML and openpyxl share no base class.
        raise ValueError(
            f"The file is damaged, or is no workbook: {quoted(str(error))}. Save it again, as "
            ".xlsx or CSV."
        ) from None


def _head(rows: Iterator[Row]) -> list[Row]:
    return list(itertools.islice(rows, _HEAD_ROWS))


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


def _header_score(sheet: Sheet, index: int, sought: set[str]) -> tuple[int, bool, int]:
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
    """Yield each row below the header: its number, its length, and its cells padded to fit."""
    width, cells, idle = len(header), 0, 0
    for number, row in itertools.islice(enumerate(sheet.rows(), 1), index + 1, None):
        length = len(row)
        cells += max(width, length)
        check_limit("cells", cells)
        check_limit("rows", number - 1)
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
    """Gather the cells of the columns at `places`, without the remarks above and below them."""
    pieces: dict[str, list[str]] = {name: [] for name in places}
    extents = []
    first: Sequence[Row] = ()
    last: collections.deque[Row] = collections.deque(maxlen=_MAX_FOOTER_ROWS)
    body = _body(sheet, index, header, notes)
    blocks = iter(lambda: list(itertools.islice(body, _BLOCK_ROWS)), [])
    for block in progress.tracked("Reading rows", blocks, "blocks", sheet.lines // _BLOCK_ROWS):
        numbers, lengths, rows = zip(*block, strict=True)
        transposed = list(zip(*rows, strict=True))
        for name, place in places.items():
            pieces[name].append("\0".join(transposed[place]))
        extents.append(np.array([numbers, lengths]))
        first = first or rows
        last.extend(rows)
    is_target = [folded(cell) == folded(request.target or "\0") for cell in header]
    above, below = _margins(first, last, starts_with_target=is_target[0])
    count = sum(extent.shape[1] for extent in extents)
    if count <= above + below:
        raise ValueError(_NO_ROWS)
    notes.skipped("of units or remarks below the header", above)
    notes.skipped("of totals or remarks at the end", below)
    columns = {
        name: "\0".join(pieces.pop(name)).split("\0", above)[-1].rsplit("\0", below)[0]
        for name in places
    }
    row_numbers, row_lengths = np.concatenate(extents, axis=1)[:, above : count - below]
    marks = decimal_marks(plain(row[i]).strip() for row in first[:100] for i in places.values())
    if sheet.separator:
        width = max(place for place, cell in enumerate(header, 1) if cell.strip())
        _refuse_short_rows(row_numbers, row_lengths, width, ends_with_target=is_target[width - 1])
    else:  # A workbook's own numbers have points in every language.
        marks -= {"."}
    checks = request.skipped_checks
    return Cells(columns, row_numbers, sheet.separator, marks, notes, checks, sheet.code_page)


def _refuse_short_rows(
    numbers: Values, lengths: Values, width: int, ends_with_target: bool
) -> None:
    """Any of a short row's cells may be the missing one, unless many rows omit empty last ones."""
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
        figures = [key for key in itertools.compress(keys, has_figures) if key not in NO_NUMBER]
        is_lone = len(row) > 2 and not any(keys[1:])
        return (is_lone or bool(figures)) and not any(map(is_figure, figures))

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


def _frame_cells(frame: pd.DataFrame, request: Request) -> Cells:
    """Return the columns that are asked for. An unnamed index of numbers is no column."""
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
    places = _select_columns(_column_names([label for label, _ in labelled]), request)
    check_limit("rows", len(frame))
    check_limit("cells", len(frame) * len(places))
    kept = np.flatnonzero(np.any([column.notna().to_numpy() for _, column in labelled], axis=0))
    if not len(kept):
        raise ValueError(_NO_ROWS)
    notes = Notes()
    notes.skipped("left empty", len(frame) - len(kept))
    columns = {name: labelled[place][1] for name, place in places.items()}
    head = (text for column in columns.values() for text in frame_texts(column.iloc[:100]))
    return Cells(columns, kept, ",", decimal_marks(head), notes, request.skipped_checks)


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
    return _INDEX_NAMES[0] if index.dtype.kind == "M" or isinstance(index, pd.PeriodIndex) else None


def _column_names(header: Sequence[str]) -> list[str]:
    check_limit("columns", len(header))
    names = [" ".join(cell.split()) for cell in header]
    counts = collections.Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name} (column {number})".strip()
        for number, name in enumerate(names, 1)
    ]


def _select_columns(names: list[str], request: Request) -> dict[str, int]:
    """Return the place of each column that is wanted. Needed ones go by their learnt names."""
    if not request.needed:
        find_column(names, request.target, "--target")
    found = {name: _matching_name(names, name) for name in request.needed}
    if missing := [name for name, match in found.items() if match is None]:
        raise ValueError(
            f"The table lacks {listed(missing, may_cut=False)}, which the model needs. Its header "
            f"has {listed(names) or 'no names'}."
        )
    if request.wants_all:
        found |= {name: name for name in names if name not in found.values()}
    places = {name: place for place, name in enumerate(names)}
    return {name: places[match] for name, match in found.items() if match}


def find_column(names: Sequence[str], name: str | None, flag: str) -> str:
    if name is None:
        raise ValueError(f"A table needs {flag} COLUMN. Its columns are {listed(names)}.")
    if (found := _matching_name(names, name)) is None:
        nearest = difflib.get_close_matches(name, names, 1)
        raise ValueError(
            f"{flag} {quoted(name)} does not name one column. The header has {listed(names)}."
            + "".join(f" Did you mean {quoted(each)}?" for each in nearest)
        )
    return found


def _matching_name(names: Sequence[str], name: str) -> str | None:
    if name in names:
        return name
    keys = set(map(folded, _INDEX_NAMES if name in _INDEX_NAMES else [name]))
    found = [each for each in names if folded(each) in keys]
    return found[0] if len(found) == 1 else None
