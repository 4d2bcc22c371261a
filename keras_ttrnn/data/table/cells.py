"""A table's cells, by the names of their columns."""

import collections
import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from keras_ttrnn.data.dataset import Values
from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.files import cell_text
from keras_ttrnn.data.table.notes import listed, quoted

# What a DataFrame's unnamed index is called here, in a file, and once pandas has read that file.
INDEX_NAMES = ("index", "(column 1)", "Unnamed: 0")
_RAISED = re.compile(r"(?<=\d)([\u00b2\u00b3\u00b9\u2070-\u208b]+)")


@dataclass(frozen=True)
class Request:
    """What to take from a table.

    Attributes:
        needed: The columns that a model reads. Empty if they are yet to be learnt.
        wants_all: Whether the other columns are taken too.
        code_page, is_legacy: As in `Table`.
    """

    target: str | None
    needed: Sequence[str] = ()
    wants_all: bool = True
    code_page: str = ""
    is_legacy: bool = False

    @property
    def sought(self) -> Sequence[str]:
        """The names that the header must have."""
        return self.needed or [self.target or ""]


@dataclass(frozen=True)
class Cells:
    """The rows of a file or a DataFrame that hold data.

    Attributes:
        columns: A DataFrame's own, or a file's as runs of cells joined by NUL. A string for each
            cell would take ten times the memory.
        row_numbers: Where the rows of data stand: in a file from 1, and in a DataFrame from 0.
        separator: Empty for a workbook.
        marks: The decimal marks that the first rows show.
        is_as_learnt: False if those or the separator show that learnt marks do not hold here.
        code_page, is_legacy: As in `Table`.
    """

    columns: Mapping[str, "list[str] | pd.Series"]
    row_numbers: Values
    separator: str
    marks: frozenset[str]
    code_page: str = ""
    is_legacy: bool = False
    is_as_learnt: bool = True

    def __len__(self) -> int:
        return len(self.row_numbers)

    def typed(self, name: str) -> "pd.Series | None":
        """Return a DataFrame's column, with categories as their values and periods as dates."""
        column = self.columns[name]
        if isinstance(column, list):
            return None
        column = column.iloc[self.row_numbers]
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = pd.Series(column.cat.categories).reindex(column.cat.codes)
        if isinstance(column.dtype, pd.PeriodDtype):
            return column.dt.to_timestamp()
        return column.dt.total_seconds() if column.dtype.kind == "m" else column

    def blocks(self, name: str) -> Iterator[list[str]]:
        """Yield a column's texts, a part at a time."""
        if (column := self.typed(name)) is not None:
            yield frame_texts(column)
        else:
            for block in self.columns[name]:
                yield list(map(str.strip, plain(block).split("\0")))

    def texts(self, name: str) -> list[str]:
        return list(itertools.chain.from_iterable(self.blocks(name)))

    def originals(self, name: str, rows: Values) -> Any:
        """Return some cells as the user gave them."""
        column = self.columns[name]
        if isinstance(column, list):
            cells = [cell.strip() for block in column for cell in block.split("\0")]
            return np.array(cells, object)[rows]
        chosen = column.iloc[self.row_numbers[rows]]
        return chosen.to_numpy(copy=True) if isinstance(column.dtype, np.dtype) else chosen.array

    def positions(self, rows: Values) -> Values:
        """Count among the rows of data from 0. In a DataFrame, `iloc` finds them by that."""
        is_file = isinstance(next(iter(self.columns.values())), list)
        return rows if is_file else np.asarray(self.row_numbers[rows])


def frame_texts(column: "pd.Series") -> list[str]:
    """Spell a DataFrame's cells as a file would. Gaps turn whole numbers into floats there."""
    spell = (lambda x: str(x).removesuffix(".0")) if column.dtype.kind == "f" else cell_text
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return ["" if is_gap else plain(spell(value)).strip() for value, is_gap in cells]


def column_names(header: Sequence[str]) -> list[str]:
    limits.require_at_most(limits.MAX_COLUMNS, len(header), "columns")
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
    keys = set(map(folded, INDEX_NAMES if name in INDEX_NAMES else [name]))
    found = [each for each in names if folded(each) in keys]
    return found[0] if len(found) == 1 else None


def folded(text: str) -> str:
    return " ".join(plain(text).casefold().split())


def plain(text: str) -> str:
    """Spell accents, wide letters, no-break spaces and the minus sign in one way."""
    if text.isascii():
        return text
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{BYTE ORDER MARK}", "")
    pieces = _RAISED.split(text)  # Or 10³ would become 103.
    pieces[::2] = [unicodedata.normalize("NFKC", piece) for piece in pieces[::2]]
    return "".join(pieces)
