"""Misses against false alarms, as figures, a table and a plot."""

from typing import TYPE_CHECKING, Any

from rich.table import Table

from keras_ttrnn import reporting
from keras_ttrnn.data.stored_schema import Detector
from keras_ttrnn.tasks.streams.judging import Outcome, Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RATES = 0, 1, 10, 100  # False alarms an hour, for the table.


def measured(trial: Trial, detector: Detector) -> dict[str, Any]:
    """A figure is None if the data has no word, or nothing else."""

    def point(outcome: Outcome) -> dict[str, float | None]:
        return {
            "threshold": outcome.detector.threshold,
            "found": outcome.found if trial.has_words else None,
            "misses": 1 - outcome.found if trial.has_words else None,
            "false_alarms": outcome.false_alarms if trial.hours else None,
        }

    curve = list(map(point, trial.curve(detector)))
    return {**point(trial.outcome(detector)), "hours": trial.hours, "curve": curve}


def has_curve(detection: dict[str, Any]) -> bool:
    return None not in detection.values()


def blocks(detection: dict[str, Any]) -> list[str | Table]:
    rows = {"the model's own": detection}
    for rate in _RATES if has_curve(detection) else ():
        within = [point for point in detection["curve"] if point["false_alarms"] <= rate]
        best = max(within, key=lambda point: (point["found"], point["threshold"]), default=None)
        if best and best not in rows.values():
            rows[f"the best here for {rate} an hour"] = best
    forms = {"threshold": "{:.3f}", "misses": "{:.1%}", "false_alarms": "{:.3g}"}
    cells = [
        [name, *("-" if row[key] is None else form.format(row[key]) for key, form in forms.items())]
        for name, row in rows.items()
    ]
    minutes = f"{60 * detection['hours']:,.1f} minutes"
    return [
        f"The words, joined by noise into one stream; and {minutes} without a word:",
        reporting.table(["", "threshold", "misses", "false alarms an hour"], cells),
    ]


def beside(figure: "Figure", detection: dict[str, Any]) -> "Figure":
    """Widen a figure of one plot, and draw the curve on its right."""
    width, height = figure.get_size_inches()
    figure.set_size_inches(2 * width, height)
    grid = figure.add_gridspec(1, 2)
    figure.axes[0].set_subplotspec(grid[0])
    figure.axes[0].set_aspect("auto")  # A square would push its title off the figure.
    axes = figure.add_subplot(grid[1])
    rates, misses = (
        [point[name] for point in detection["curve"]] for name in ("false_alarms", "misses")
    )
    axes.plot(rates, misses, label="other thresholds")
    own = f"the model's own, {detection['threshold']:.3f}"
    axes.plot(detection["false_alarms"], detection["misses"], "o", label=own, clip_on=False)
    axes.set_xscale("symlog", linthresh=1)
    axes.set(xlabel="false alarms an hour", ylabel="words missed", xlim=(0, max(1, *rates)))
    axes.set_ylim(0, min(1, max(0.1, 3 * detection["misses"])))
    axes.xaxis.set_major_formatter(lambda rate, _: f"{rate:g}")
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
