"""Results on standard output, and progress on standard error."""

import json
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

_PIPE_WIDTH = 200


@dataclass(frozen=True)
class Result:
    """What a subcommand found: `data` for programs, and lines and tables for people."""

    data: dict[str, Any]
    blocks: Sequence[str | Table]

    def show(self, as_json: bool) -> None:
        if as_json:
            print(json.dumps(self.data, indent=2))
            return
        console = Console(width=None if sys.stdout.isatty() else _PIPE_WIDTH)
        for block in self.blocks:
            console.print(
                Text(block) if isinstance(block, str) else block, soft_wrap=isinstance(block, str)
            )


def table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> Table:
    """Return a table whose first column holds names, and the others figures."""
    result = Table(box=box.SIMPLE, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        result.add_column(heading, justify="right" if index else "left", overflow="fold")
    for row in rows:
        result.add_row(*map(Text, row))
    return result


def progress_bars() -> Progress:
    """Return bars with a `note` field. They draw on a terminal only: see `log`."""
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    return Progress(
        *columns,
        TextColumn("{task.fields[note]}"),
        console=Console(stderr=True),
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )


def log(line: str) -> None:
    """Report progress where bars cannot be drawn."""
    if not sys.stderr.isatty():
        print(line, file=sys.stderr, flush=True)
