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


class BaseReport(ABC):
    """A result that prints as its command does. A notebook also shows its plot, if it has one."""

    engines: Sequence[str] = ()
    """Each engine that ran a recurrent layer for this report, with its device."""

    @abstractmethod
    def blocks(self) -> list[str | Table]:
        """Return the lines and tables that the command prints."""

    @abstractmethod
    def as_json(self) -> dict[str, Any]:
        """Return what the command prints with `--json`."""

    def figure(self) -> "Figure | None":
        """Return the plot as a Matplotlib figure, or None if this kind of report has none."""
        return None

    def __repr__(self) -> str:
        text = io.StringIO()
        tables.show(self.blocks(), text)
        return text.getvalue().rstrip()

    def _repr_html_(self) -> str:
        parts = [_html(block) for block in self.blocks()]
        if figure := self.figure():
            figure.savefig(image := io.BytesIO(), format="png", dpi=90)
            encoded = base64.b64encode(image.getvalue()).decode()
            parts.append(f'<img src="data:image/png;base64,{encoded}">')
        # Jupyter would take a user's text between two dollar signs for a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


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
