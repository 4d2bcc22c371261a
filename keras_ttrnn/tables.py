"""Lines and tables for a terminal, in which a user's text stays text."""

import sys
from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_PIPE_WIDTH = 200


def table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> Table:
    """Return a table whose first column holds names, and the others figures."""
    result = Table(box=box.SIMPLE, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        result.add_column(_text(heading), justify="right" if index else "left", overflow="fold")
    for row in rows:
        result.add_row(*map(_text, row))
    return result


def show(blocks: Iterable[str | Table]) -> None:
    console = Console(width=None if sys.stdout.isatty() else _PIPE_WIDTH)
    for block in blocks:
        is_line = isinstance(block, str)
        console.print(_text(block) if isinstance(block, str) else block, soft_wrap=is_line)


def one_line(message: str) -> str:
    """Join the lines, and spell out any character that a terminal would act on."""
    words = " ".join(message.split())
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in words)


def _text(text: str) -> Text:
    return Text("\n".join(map(one_line, text.split("\n"))))
