"""Open a file as rows of text, in each way that it could be meant."""

import contextlib
import csv
import functools
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_ttrnn.data.table import limits
from keras_ttrnn.data.table.notes import quoted
from keras_ttrnn.data.text import code_page, encoding_of

Row = list[str]

_SEPARATORS = "\t;|,"  # The comma comes last: in a lone column it is a decimal mark.
_HEAD_ROWS = 100
_HEAD_BYTES = 2**20
_PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PAR1\x15")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Sheet:
    """A workbook's sheet, which has a name; or a text file's lines, cut at one separator."""

    head: list[Row]
    rows: Callable[[], Iterator[Row]]
    separator: str = ""
    lines: int = 0
    name: str = ""
    is_hidden: bool = False
    code_page: str = ""


@contextlib.contextmanager
def open_sheets(path: Path, learnt_code_page: str) -> Iterator[list[Sheet]]:
    limits.require_at_most(limits.MAX_FILE_BYTES, path.stat().st_size, "bytes")
    with path.open("rb") as file:
        start = file.read(_HEAD_BYTES)
    if start.startswith(_OLD_EXCEL):
        raise ValueError(
            f"{str(path)!r} is an old .xls file or has a password. Save it as plain .xlsx or CSV."
        )
    if start.startswith(b"PK\x03\x04"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # Of styles that it would drop.
            yield _worksheets(path.read_bytes())
    elif start.startswith(_PACKED):
        raise ValueError(f"{str(path)!r} is compressed or Parquet. Save it as plain CSV or .xlsx.")
    else:
        yield _text_sheets(path, start, learnt_code_page)


def _text_sheets(path: Path, start: bytes, learnt_code_page: str) -> list[Sheet]:
    content = path.read_bytes()
    lines = max(content.count(b"\n"), content.count(b"\r"))
    limits.require_at_most(limits.MAX_ROWS, lines - 1, "rows")
    if (encoding := encoding_of(content, learnt_code_page)) is None:
        raise ValueError(f"{str(path)!r} is not text in a known encoding. Save it as UTF-8 CSV.")

    def rows(separator: str, is_head: bool = False) -> Iterator[Row]:
        stream = io.BytesIO(start) if is_head else path.open("rb")
        text = io.TextIOWrapper(stream, encoding, "backslashreplace", newline="")
        # Strictly, or a quote that is never closed would swallow the rest of the file.
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=not is_head)
        done = 0
        try:
            for row in reader:
                done = reader.line_num
                yield row
        except csv.Error as error:
            if not is_head:
                raise ValueError(
                    f"Line {done + 1:,} cannot be read ({error}). Look for a stray quote there."
                ) from None
        finally:
            text.close()

    page = code_page(encoding)
    sheets = [
        Sheet(_head(rows(mark, True)), functools.partial(rows, mark), mark, lines, code_page=page)
        for mark in _SEPARATORS + " "
    ]
    # Spaces, which R writes, separate cells only if nothing else does.
    is_cut = any(len(row) > 1 for sheet in sheets[:-1] for row in sheet.head[:1])
    return sheets[:-1] if is_cut else sheets


def _worksheets(data: bytes) -> list[Sheet]:
    import openpyxl  # Slow to import, and only this format needs it.

    with _as_workbook():
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
    limits.require_at_most(limits.MAX_WORKBOOK_BYTES, size, "bytes unpacked", "Save it as CSV.")
    with _as_workbook():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # Many programs write wrong ones.
        with _as_workbook():
            for row in sheet.iter_rows(values_only=True):
                yield list(map(cell_text, row))

    return [
        Sheet(_head(rows(sheet)), functools.partial(rows, sheet), "", 0, sheet.title, is_hidden)
        for is_hidden in (False, True)
        for sheet in book.worksheets
        if (sheet.sheet_state != "visible") == is_hidden
    ]


def cell_text(value: object) -> str:
    text = "" if value is None else str(value)
    # Unlike typed text, a workbook's own 1.234 is never 1234. A fourth decimal says so.
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." else text


@contextlib.contextmanager
def _as_workbook() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Those of zip, XML and openpyxl share no base class.
        raise ValueError(
            f"The file is damaged, or is no workbook: {quoted(str(error))}. Save it again, as "
            ".xlsx or CSV."
        ) from None


def _head(rows: Iterator[Row]) -> list[Row]:
    return list(itertools.islice(rows, _HEAD_ROWS))
