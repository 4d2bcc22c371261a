"""What a function found, for a terminal, a notebook or a program."""

import base64
import html
import io
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rich.table import Table

from keras_ttrnn.output import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report(ABC):
    """It prints as its command does, and a notebook shows it with its plot."""

    engines: Sequence[str] = ()
    """Each engine that ran a recurrent layer for this report, with its device."""

    @abstractmethod
    def blocks(self) -> list[str | Table]:
        """Return the lines and tables that the command prints."""

    @abstractmethod
    def as_json(self) -> dict[str, Any]:
        """Return what the command prints with `--json`."""

    @abstractmethod
    def figure(self) -> "Figure":
        """Return the plot, as a Matplotlib figure."""

    def __repr__(self) -> str:
        text = io.StringIO()
        tables.show(self.blocks(), text)
        return text.getvalue().rstrip()

    def _repr_html_(self) -> str:
        self.figure().savefig(image := io.BytesIO(), format="png", dpi=90)
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        # Jupyter would take a user's text between two dollar signs for a formula.
        start = '<div class="tex2jax_ignore mathjax_ignore">'
        return "".join([start, *map(_html, self.blocks()), f'<img src="{source}"></div>'])


def engine_lines(engines: Sequence[str]) -> list[str]:
    return [f"Engine: {'; '.join(engines)}."] if engines else []


def _html(block: str | Table) -> str:
    if isinstance(block, str):
        return _element("p", block)
    head = "".join(_element("th", column.header) for column in block.columns)
    rows = zip(*(column.cells for column in block.columns), strict=True)
    body = "".join(f"<tr>{''.join(_element('td', cell) for cell in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _element(tag: str, text: object) -> str:
    return f"<{tag}>{html.escape(str(text))}</{tag}>"
