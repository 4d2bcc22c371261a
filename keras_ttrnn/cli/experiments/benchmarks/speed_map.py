"""Where TT is faster and where dense is, over units and rank."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from keras_ttrnn import reporting
from keras_ttrnn.cli.experiments.benchmarks import layers
from keras_ttrnn.cli.experiments.benchmarks.cases import Case, Row

_TITLES = {"forward": "Forward", "fwd+bwd": "Forward and backward"}
_DOUBLINGS = 3.5  # From white to the full colour.


def measure(case: Case, seconds: float) -> Iterator[Row]:
    for row in layers.speed(case, seconds, with_peers=False):
        figures = {key: row[key] for key in ("pass", "dense_ms", "tt_ms", "speedup", "engine")}
        yield {"cell": case.cell, "units": case.units, "rank": case.rank, **figures}


def draw(rows: Sequence[Row], path: Path) -> None:
    units, ranks = (sorted({row[key] for row in rows}) for key in ("units", "rank"))
    speedups = {(row["pass"], row["rank"], row["units"]): row["speedup"] for row in rows}
    with reporting.axes(path, (8, 3), columns=2) as both:
        for axes, (name, title) in zip(both, _TITLES.items(), strict=True):
            grid = np.array([[speedups[name, rank, size] for size in units] for rank in ranks])
            axes.imshow(np.log2(grid), "RdBu", aspect="auto", vmin=-_DOUBLINGS, vmax=_DOUBLINGS)
            for (y, x), value in np.ndenumerate(grid):
                colour = "white" if abs(np.log2(value)) > 0.6 * _DOUBLINGS else "black"
                axes.text(x, y, f"{value:.1f}x", ha="center", va="center", color=colour)
            axes.set_xticks(range(len(units)), units)
            axes.set_yticks(range(len(ranks)), ranks)
            axes.set(title=title, xlabel="units", ylabel="rank")
        cell = rows[0]["cell"].upper()
        both[0].figure.suptitle(f"Speed of TT{cell} over Keras's {cell}. In blue, TT is faster.")
