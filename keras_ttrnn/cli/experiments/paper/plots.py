"""The plot of each of the paper's claims."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn import reporting
from keras_ttrnn.cli.experiments.paper.setting import Figures

_WIDE = (8, 3.2)
_NARROW = (5.2, 3.2)
_LEAST_NORM = 1e-12


def speedups(rows: Sequence[Figures], path: Path) -> None:
    places, names = np.arange(len(rows)), [row["row"] for row in rows]
    with reporting.axes(path, _WIDE, columns=2) as both:
        for axes, name, title in zip(both, ("train", "eval"), ("Training", "Forward"), strict=True):
            for shift, prefix, label in ((-0.2, "", "here"), (0.2, "paper_", "the paper")):
                values = [row[f"{prefix}{name}_speedup"] for row in rows]
                bars = axes.bar(places + shift, values, 0.4, label=label)
                axes.bar_label(bars, fmt="%.1f", fontsize=8)
            axes.axhline(1, color="grey", linewidth=0.8)
            axes.set_xticks(places, names, fontsize=8)
            axes.set(title=title, xlabel="cell, cores and rank", ymargin=0.1)
        both[0].set(ylabel="times as fast as dense")
        both[0].legend(fontsize=8)


def learning_curves(histories: Mapping[str, Sequence[Figures]], path: Path) -> None:
    with reporting.axes(path, _WIDE, columns=2) as (loss, error):
        for name, history in histories.items():
            steps = [row["step"] for row in history]
            loss.plot(steps, [row["loss"] for row in history], "o-", label=name)
            error.plot(steps, [100 * row["val_eer"] for row in history], "o-")
        loss.set(xlabel="step", ylabel="training loss", ylim=0)
        error.set(xlabel="step", ylabel="validation EER, %", ylim=0)
        loss.legend()


def error_by_speakers(
    counts: Sequence[int], errors: Mapping[str, Sequence[float]], path: Path
) -> None:
    with reporting.axes(path, _NARROW) as axes:
        for name, rates in errors.items():
            axes.plot(counts, 100 * np.array(rates), "o-", label=name)
        axes.set(xlabel="training speakers", xticks=counts, ylabel="test EER, %", ylim=0)
        axes.legend()


def gradient_norms(norms: Mapping[str, Any], path: Path) -> None:
    """A norm of zero is drawn in the first bin."""
    logs = {name: np.log10(np.maximum(values, _LEAST_NORM)) for name, values in norms.items()}
    edges = np.histogram_bin_edges(np.concatenate(list(logs.values())), 40)
    with reporting.axes(path, _NARROW) as axes:
        for name, values in logs.items():
            axes.hist(10**values, 10**edges, alpha=0.6, label=name)
        axes.set(xscale="log", xlabel="norm of the gradient", ylabel="steps")
        axes.legend()
