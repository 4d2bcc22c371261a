"""Plots, drawn without a display."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from keras_ttrnn import files


def learning_curves(curves: Mapping[str, Sequence[float]], path: Path) -> None:
    """Plot each model's validation accuracy by epoch."""
    from matplotlib.figure import Figure  # Slow to import, and most runs draw nothing.
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    figure = Figure(figsize=(6.4, 4), dpi=150, layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.plot(range(1, len(curve) + 1), curve, marker=".", label=label)
    axes.set(xlabel="epoch", ylabel="validation accuracy")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    with files.replacing(path) as draft:
        figure.savefig(draft)
