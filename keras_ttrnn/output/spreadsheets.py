"""Write CSV in which a user's text stays text."""

import csv
import io
import re
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from keras_ttrnn.output import files

_FORMULA = re.compile(r"(?![-+]?\d*\.?\d+$)\s*[-=+@]")  # A plain number is none.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_ROWS_AT_ONCE = 50_000


def save(frame: pd.DataFrame, path: Path) -> None:
    with files.replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        write(frame, file)


def write(frame: pd.DataFrame, file: IO[str]) -> None:
    """Arrow formats numbers ten times as fast as pandas does."""
    csv.writer(file, lineterminator="\n").writerow(map(inert, frame.columns))
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        columns = [_cells(column) for _, column in frame[start : start + _ROWS_AT_ONCE].items()]
        table = pa.table(columns, [""] * len(columns))
        for quoting in ("none", "needed"):  # The second quotes every text.
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
            try:
                pyarrow.csv.write_csv(table, content := io.BytesIO(), options)
                break
            except pa.ArrowInvalid:
                continue
        file.write(content.getvalue().decode())


def inert(value: Any) -> Any:
    """Keep a spreadsheet from running a text as a formula, and a terminal from acting on it."""
    if not isinstance(value, str):
        return value
    text = _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), value)
    return f"'{text}" if _FORMULA.match(text) else text


def _cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "iuf":
        return pa.array(column)
    return pa.array([inert(str(value)) for value in column.tolist()], pa.string())
