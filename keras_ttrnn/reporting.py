"""Show results as lines, tables and plots, in which a user's text stays text."""

import base64
import html
import io
import sys
from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, cast

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from keras_ttrnn import files

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Figure

Block = str | Table  # A paragraph or a table of a report.

_PIPE_WIDTH = 200
_LONGEST_LABEL = 24


class BaseReport(ABC):
    """A result that prints as its command does. A notebook also shows its plot, if it has one."""

    engines: Sequence[str] = ()
    """Each engine that ran a recurrent layer for this report, with its device."""

    @abstractmethod
    def blocks(self) -> list[Block]:
        """Return the lines and tables that the command prints."""

    @abstractmethod
    def as_json(self) -> dict[str, Any]:
        """Return what the command prints with `--json`."""

    def figure(self) -> "Figure | None":
        """Return the plot as a Matplotlib figure, or None if this kind of report has none."""
        return None

    def __repr__(self) -> str:
        text = io.StringIO()
        show(self.blocks(), text)
        return text.getvalue().rstrip()

    def _repr_html_(self) -> str:
        parts = [_html(block) for block in self.blocks()]
        if figure := self.figure():
            figure.savefig(image := io.BytesIO(), format="png", dpi=90)
            encoded = base64.b64encode(image.getvalue()).decode()
            parts.append(f'<img src="data:image/png;base64,{encoded}">')
        # Jupyter would take a user's text between two dollar signs for a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


@dataclass(frozen=True, repr=False)
class Result(BaseReport):
    """A report that is complete when it is made: `data` for programs, and `text` for people."""

    data: dict[str, Any]
    text: Sequence[Block]

    def blocks(self) -> list[Block]:
        return list(self.text)

    def as_json(self) -> dict[str, Any]:
        return self.data


def engine_lines(engines: Sequence[str]) -> list[str]:
    return [f"Engine: {'; '.join(engines)}."] if engines else []


def _html(block: Block) -> str:
    if isinstance(block, str):
        return _element("p", block)
    head = "".join(_element("th", column.header) for column in block.columns)
    rows = zip(*(column.cells for column in block.columns), strict=True)
    body = "".join(f"<tr>{''.join(_element('td', cell) for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _element(tag: str, text: object) -> str:
    return f"<{tag}>{html.escape(str(text))}</{tag}>"


def table(
    headings: Iterable[str], rows: Iterable[Iterable[str]], words: Container[int] = ()
) -> Table:
    """Return a table. The first column and those in `words` align left, and the rest right."""
    result = Table(box=box.SIMPLE, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        is_left = index == 0 or index in words
        result.add_column(_text(heading), justify="left" if is_left else "right", overflow="fold")
    for row in rows:
        result.add_row(*map(_text, row))
    return result


def table_of_rows(rows: Sequence[Mapping[str, object]]) -> Table:
    """Return a table of formatted numbers, with the rows' keys as headings."""
    headings = (key.replace("_", "\n") for key in rows[0])
    return table(headings, ([_formatted(*item) for item in row.items()] for row in rows))


def titled_tables(rows: Mapping[str, Sequence[Mapping[str, object]]]) -> list[Block]:
    return [block for title in rows for block in (title, table_of_rows(rows[title]))]


def show(blocks: Iterable[Block], file: IO[str] | None = None) -> None:
    width = None if (file or sys.stdout).isatty() else _PIPE_WIDTH
    console = Console(file=file, width=width, force_jupyter=False if file else None)
    for block in blocks:
        is_line = isinstance(block, str)
        console.print(_text(block) if isinstance(block, str) else block, soft_wrap=is_line)


def notes(sentences: Iterable[str]) -> None:
    """Print each sentence as one line on standard error."""
    for sentence in sentences:
        print(one_line(sentence), file=sys.stderr)


def one_line(message: str) -> str:
    """Join the lines, and escape any control character."""
    return printable(" ".join(message.split()))


def printable(text: str) -> str:
    return "".join(
        c if c.isprintable() or c in "\n\t" else c.encode("unicode_escape").decode() for c in text
    )


def _formatted(key: str, value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or "-"
    if key.endswith(("accuracy", "eer")):
        return f"{value:.2%}"
    return f"{value:,.0f}" if isinstance(value, int) or value >= 100 else f"{value:.3g}"


def _text(text: str) -> Text:
    return Text("\n".join(map(one_line, text.split("\n"))))


def new_axes(size: tuple[float, float] = (6.4, 4), columns: int = 1, **options: Any) -> Any:
    """Return empty axes in a new figure, or a row of them."""
    from matplotlib.figure import Figure  # Slow to import, and most runs draw nothing.

    return Figure(figsize=size, dpi=150, layout="constrained").subplots(1, columns, **options)


def finished(axes: "Axes", **properties: object) -> "Figure":
    """Set the labels and limits of a plot, add a grid and a legend, and return its figure."""
    axes.set(**properties)
    axes.grid(alpha=0.3)
    axes.legend()
    return cast("Figure", axes.figure)


def save_figure(drawn: "Figure", path: Path) -> None:
    with files.replacing(path) as draft:
        drawn.savefig(draft)


def percentage(share: float, place: object = None) -> str:
    """Format a tick of a plot."""
    return f"{100 * share:.4g}%"


def plot_label(text: object) -> str:
    """Shorten a user's text, and escape what Matplotlib would read as a formula."""
    line = one_line(str(text))
    line = line if len(line) <= _LONGEST_LABEL else line[: _LONGEST_LABEL - 3] + "..."
    return line.replace("$", r"\$")
