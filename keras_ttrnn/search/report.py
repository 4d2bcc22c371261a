"""What a search found, as a table, a CSV file and a plot."""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich.table import Table

from keras_ttrnn import files, reporting
from keras_ttrnn.search.oracle import FINISHED
from keras_ttrnn.search.space import is_label, parse

Row = dict[str, Any]


@dataclass(frozen=True)
class Report:
    """The result of `search.run`.

    Attributes:
        trials: For each: `trial`, `params`, `score` (None if it failed), the TT arguments and the
            other hyperparameters. With several layers, an argument is `NAME.rank` and so on.
        best: The winner's row.
        dense: The `params` and `score` of the baseline, if there is one.
        code: The calls that build the winner's TT layers.
        model: The winner, with the weights that were scored. None if the tuner cannot load it.
    """

    objective: str
    direction: str
    trials: list[Row]
    best: Row
    dense: Row | None
    code: list[str]
    model: Any

    def pareto_front(self) -> list[Row]:
        """Return the trials that no model of their size or less beats, from the smallest."""
        sign = 1 if self.direction == "min" else -1
        front: list[Row] = []
        for row in sorted(self._scored(), key=lambda row: (row["params"], sign * row["score"])):
            if not front or sign * row["score"] < sign * front[-1]["score"]:
                front.append(row)
        return front

    def blocks(self) -> list[str | Table]:
        columns, front = self._columns(), self.pareto_front()
        rows = [
            [*(_cell(row.get(name)) for name in columns), self._remark(row, front)]
            for row in self.trials
        ]
        if self.dense:
            dense = {"trial": "dense", **self.dense}
            rows.append([_cell(dense.get(name)) for name in columns])
        headings = [self.objective if name == "score" else name for name in columns]
        size = "" if self.best["params"] is None else f", with {self.best['params']:,} parameters"
        return [
            reporting.table([*(heading.replace("_", "\n") for heading in headings), ""], rows),
            f"Trial {self.best['trial']} wins{size}{':' if self.code else '.'}",
            *self.code,
        ]

    def write_csv(self, path: Path) -> None:
        columns: list[Any] = self._columns()
        with files.replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            rows = [columns, *([row.get(name) for name in columns] for row in self.trials)]
            csv.writer(file).writerows(map(files.inert, row) for row in rows)

    def plot(self, path: Path) -> None:
        def points(rows: list[Row]) -> tuple[list[int], list[float]]:
            return [row["params"] for row in rows], [row["score"] for row in rows]

        with reporting.axes(path) as axes:
            dense = [row for row in self._scored() if row.get("kind") == "dense"]
            others = [row for row in self._scored() if row not in dense]
            axes.plot(*points(others), "o", color="0.65", label="TT trials" if dense else "trials")
            axes.step(*points(self.pareto_front()), "o-", where="post", label="Pareto front")
            if dense:
                apart = {"color": "C3", "fillstyle": "none", "markersize": 10}
                axes.plot(*points(dense), "s", label="dense trials", **apart)
            winner = [row for row in self._scored() if row is self.best]
            axes.plot(*points(winner), "*", markersize=15, color="C1", label="winner")
            if self.dense and self.dense["score"] is not None and self.best not in dense:
                axes.plot(*points([self.dense]), "s", color="black", label="its dense twin")
                axes.axhline(self.dense["score"], color="black", linestyle=":", linewidth=1)
            axes.set(xscale="log", xlabel="parameters")
            axes.set_ylabel(self.objective, parse_math=False)
            axes.grid(alpha=0.3)
            axes.legend()

    def _scored(self) -> list[Row]:
        return [row for row in self.trials if None not in (row["score"], row["params"])]

    def _columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.trials for name in row))

    def _remark(self, row: Row, front: list[Row]) -> str:
        if row["score"] is None:
            return "failed"
        return "winner" if row is self.best else "Pareto" if row in front else ""


def _hyperparameters(hp: Any) -> Row:
    """Name the values of a user's hypermodel, whose labels are all that is known of its layers."""
    values = dict(sorted(hp.values.items()))
    labels = {name: values.pop(name) for name in list(values) if is_label(values[name])}
    row: Row = {}
    for name, label in labels.items():
        prefix = f"{name}." if len(labels) > 1 else ""
        row |= {prefix + argument: value for argument, value in parse(label).items()}
    for name, value in values.items():
        if not name.startswith("tuner/") or name == "tuner/epochs":
            row[f"hp.{name}" if name in (*row, "trial", "params", "score") else name] = value
    return row


def trial_rows(oracle: Any, describe: Callable[[Any], Row] = _hyperparameters) -> list[Row]:
    def row(trial: Any) -> Row:
        has_size = trial.metrics.exists("params")
        return {
            "trial": trial.trial_id,
            "params": round(trial.metrics.get_last_value("params")) if has_size else None,
            "score": float(trial.score) if trial.status == "COMPLETED" else None,
            **describe(trial.hyperparameters),
        }

    trials = sorted(oracle.trials.values(), key=lambda trial: int(trial.trial_id))
    return [row(trial) for trial in trials if trial.status in FINISHED]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return "" if value is None else f"{value:,}" if type(value) is int else str(value)
