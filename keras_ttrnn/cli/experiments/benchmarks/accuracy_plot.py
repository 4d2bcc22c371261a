"""Draw the rows of `accuracy.measure`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keras_ttrnn import reporting
from keras_ttrnn.cli.experiments.benchmarks.cases import Row
from keras_ttrnn.data.metrics import ACCURACY, BITS, MAE

_STYLES = {"tt": ("best TT", "o-", "C0"), "dense": ("best dense", "s--", "C3")}
_METRICS = {metric.name: metric for metric in (ACCURACY, BITS, MAE)}


def draw(rows: Sequence[Row], path: Path) -> None:
    tasks = list(dict.fromkeys(row["task"] for row in rows))
    with reporting.axes(path, (0.4 + 2.9 * len(tasks), 3), columns=len(tasks)) as panels:
        for axes, task in zip(np.atleast_1d(panels), tasks, strict=True):
            own = [row for row in rows if row["task"] == task]
            for kind, (label, line, colour) in _STYLES.items():
                params, score, lowest, highest = (
                    [row[key] for row in own if row["kind"] == kind]
                    for key in ("params", "score", "lowest", "highest")
                )
                axes.plot(params, score, line, color=colour, label=label)
                axes.fill_between(params, lowest, highest, color=colour, alpha=0.15, linewidth=0)
            metric, budgets = _METRICS[own[0]["metric"]], sorted({row["budget"] for row in own})
            if metric is MAE:  # Elsewhere the naive answer is far off the scale.
                axes.axhline(own[0]["naive"], color="0.4", linestyle=":", label="last value")
            if metric is ACCURACY:
                axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
            axes.set(title=task, xscale="log", xlabel="parameters")
            axes.set_ylabel(f"test {metric.title}, {'higher' if metric.sign > 0 else 'lower'} wins")
            axes.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
            axes.minorticks_off()
            axes.grid(alpha=0.3)
            axes.legend(fontsize="small")
