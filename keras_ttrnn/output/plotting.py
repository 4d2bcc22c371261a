"""Draw a plot, without a display."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_ttrnn.output import files
from keras_ttrnn.output.tables import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_LABEL = 24


def figure(size: tuple[float, float] = (6.4, 4)) -> "Figure":
    from matplotlib.figure import Figure  # Slow to import, and most runs draw nothing.

    return Figure(figsize=size, dpi=150, layout="constrained")


def save(drawn: "Figure", path: Path) -> None:
    with files.replacing(path) as draft:
        drawn.savefig(draft)


@contextlib.contextmanager
def axes(path: Path, size: tuple[float, float] = (6.4, 4), columns: int = 1) -> Iterator[Any]:
    """Yield empty axes, or a row of them, and save them when the block ends."""
    drawn = figure(size)
    yield drawn.subplots(1, columns)
    save(drawn, path)


def label(text: object) -> str:
    """Return a user's text, short, and with nothing that Matplotlib would take for a formula."""
    line = one_line(str(text))
    line = line if len(line) <= _LONGEST_LABEL else line[: _LONGEST_LABEL - 3] + "..."
    return line.replace("$", r"\$")
