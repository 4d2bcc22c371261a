"""Draw a plot into a file, without a display."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from keras_ttrnn.output import files


@contextlib.contextmanager
def axes(path: Path, size: tuple[float, float] = (6.4, 4), columns: int = 1) -> Iterator[Any]:
    """Yield empty axes, or a row of them, and save them when the block ends."""
    from matplotlib.figure import Figure  # Slow to import, and most runs draw nothing.

    figure = Figure(figsize=size, dpi=150, layout="constrained")
    yield figure.subplots(1, columns)
    with files.replacing(path) as draft:
        figure.savefig(draft)
