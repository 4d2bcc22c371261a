"""A table's unparsed cells by column name, and how a DataFrame gives them."""

import collections
import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table.notes import Notes, check_limit, listed, quoted
from keras_ttrnn.data.table.numbers import decimal_marks

NO_ROWS = "The table has a header, but no rows of data below it."

# What a DataFrame's unnamed index is called here, in a file, and once pandas has read that file.
_INDEX_NAMES = ("index", "(column 1)", "Unnamed: 0")
_SUPERSCRIPTS = re.compile(r"(?<=\d)([\u00b2\u00b3\u00b9\u2070-\u208b]+)")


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
            return _frame_texts(column)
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


def frame_cells(frame: pd.DataFrame, request: Request) -> Cells:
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
    places = select_columns(column_names([label for label, _ in labelled]), request)
    check_limit("rows", len(frame))
    check_limit("cells", len(frame) * len(places))
    kept = np.flatnonzero(np.any([column.notna().to_numpy() for _, column in labelled], axis=0))
    if not len(kept):
        raise ValueError(NO_ROWS)
    notes = Notes()
    notes.skipped("left empty", len(frame) - len(kept))
    columns = {name: labelled[place][1] for name, place in places.items()}
    head = (text for column in columns.values() for text in _frame_texts(column.iloc[:100]))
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


def _frame_texts(column: "pd.Series") -> list[str]:
    """Write the cells as a file would: 3 for the 3.0 that pandas has in a column with gaps."""
    spell = (lambda x: str(x).removesuffix(".0")) if column.dtype.kind == "f" else cell_text
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return ["" if is_gap else plain(spell(value)).strip() for value, is_gap in cells]


def cell_text(value: object) -> str:
    text = "" if value is None else str(value)
    # The text 1.234 may mean 1234, but the float cannot. A fourth decimal removes the doubt.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." else text


def column_names(header: Sequence[str]) -> list[str]:
    check_limit("columns", len(header))
    names = [" ".join(cell.split()) for cell in header]
    counts = collections.Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name} (column {number})".strip()
        for number, name in enumerate(names, 1)
    ]


def find_column(names: Sequence[str], name: str | None, flag: str) -> str:
    if name is None:
        raise ValueError(f"A table needs {flag} COLUMN. Its columns are {listed(names)}.")
    if (found := _match(names, name)) is None:
        nearest = difflib.get_close_matches(name, names, 1)
        raise ValueError(
            f"{flag} {quoted(name)} does not name one column. The header has {listed(names)}."
            + "".join(f" Did you mean {quoted(each)}?" for each in nearest)
        )
    return found


def select_columns(names: list[str], request: Request) -> dict[str, int]:
    """Return the place of each column that is wanted. Needed ones go by their learnt names."""
    if not request.needed:
        find_column(names, request.target, "--target")
    found = {name: _match(names, name) for name in request.needed}
    if missing := [name for name, match in found.items() if match is None]:
        raise ValueError(
            f"The table lacks {listed(missing, may_cut=False)}, which the model needs. Its header "
            f"has {listed(names) or 'no names'}."
        )
    if request.wants_all:
        found |= {name: name for name in names if name not in found.values()}
    places = {name: place for place, name in enumerate(names)}
    return {name: places[match] for name, match in found.items() if match}


def _match(names: Sequence[str], name: str) -> str | None:
    if name in names:
        return name
    keys = set(map(folded, _INDEX_NAMES if name in _INDEX_NAMES else [name]))
    found = [each for each in names if folded(each) in keys]
    return found[0] if len(found) == 1 else None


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
