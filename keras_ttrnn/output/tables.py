"""Lines and tables for a terminal, in which a user's text stays text."""

import sys
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import IO, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_PIPE_WIDTH = 200


def table(
    headings: Iterable[str], rows: Iterable[Iterable[str]], words: Container[int] = ()
) -> Table:
    """Return a table whose columns hold figures, but for the first and those in `words`."""
    result = Table(box=box.SIMPLE, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        is_left = index == 0 or index in words
        result.add_column(_text(heading), justify="left" if is_left else "right", overflow="fold")
    for row in rows:
        result.add_row(*map(_text, row))
    return result


def of_rows(rows: Sequence[Mapping[str, Any]]) -> Table:
    """Return a table of figures, with their keys for headings."""
    headings = (key.replace("_", "\n") for key in rows[0])
    return table(headings, ([_figure(*item) for item in row.items()] for row in rows))


def show(blocks: Iterable[str | Table], file: IO[str] | None = None) -> None:
    width = None if (file or sys.stdout).isatty() else _PIPE_WIDTH
    console = Console(file=file, width=width, force_jupyter=False if file else None)
    for block in blocks:
        is_line = isinstance(block, str)
        console.print(_text(block) if isinstance(block, str) else block, soft_wrap=is_line)


def one_line(message: str) -> str:
    """Join the lines, and spell out any character that a terminal would act on."""
    return printable(" ".join(message.split()))


def printable(text: str) -> str:
    return "".join(
        c if c.isprintable() or c in "\n\t" else c.encode("unicode_escape").decode() for c in text
    )


def _figure(key: str, value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or "-"
    if key.endswith(("accuracy", "eer")):
        return f"{value:.2%}"
    return f"{value:,.0f}" if isinstance(value, int) or value >= 100 else f"{value:.3g}"


def _text(text: str) -> Text:
    return Text("\n".join(map(one_line, text.split("\n"))))
