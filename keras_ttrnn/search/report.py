"""What a search found, as a table, a CSV file, a plot and the winner's code."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_ttrnn import files, reporting
from keras_ttrnn.layers.backend.compat import all_layers, keras
from keras_ttrnn.layers.initializers import ChronoBias
from keras_ttrnn.models.expansion import TT_LAYERS
from keras_ttrnn.models.twins import walk
from keras_ttrnn.reporting import BaseReport
from keras_ttrnn.search.space import Trial, is_label, parse

Row = dict[str, Any]

BEST, TRIALS, PARETO = FILES = ("best.keras", "trials.csv", "pareto.png")

_NOT_SHOWN = ("name", "batch_input_shape", "format_version")


@dataclass(frozen=True, repr=False)
class Report(BaseReport):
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
    model: keras.Model | None

    def pareto_front(self) -> list[Row]:
        """Return the trials that no model of their size or less beats, from the smallest."""
        sign = 1 if self.direction == "min" else -1
        front: list[Row] = []
        for row in sorted(self._scored(), key=lambda row: (row["params"], sign * row["score"])):
            if not front or sign * row["score"] < sign * front[-1]["score"]:
                front.append(row)
        return front

    def blocks(self) -> list[reporting.Block]:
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

    def as_json(self) -> Row:
        return {"trials": self.trials, "best": self.best, "dense": self.dense, "code": self.code}

    def save(self, folder: Path) -> None:
        self.write_csv(folder / TRIALS)
        self.plot(folder / PARETO)

    def write_csv(self, path: Path) -> None:
        columns: list[Any] = self._columns()
        with files.replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            rows = [columns, *([row.get(name) for name in columns] for row in self.trials)]
            csv.writer(file).writerows(map(files.inert, row) for row in rows)

    def plot(self, path: Path) -> None:
        reporting.save_figure(self.figure(), path)

    def figure(self) -> "reporting.Figure":
        """Return each trial's score against its size."""

        def points(rows: list[Row]) -> tuple[list[int], list[float]]:
            return [row["params"] for row in rows], [row["score"] for row in rows]

        axes = reporting.new_axes()
        dense = [row for row in self._scored() if row.get("kind") == "dense"]
        others = [row for row in self._scored() if row not in dense]
        axes.plot(*points(others), "o", color="0.65", label="TT trials" if dense else "trials")
        axes.step(*points(self.pareto_front()), "o-", where="post", label="Pareto front")
        if dense:
            axes.plot(*points(dense), "C3s", label="dense trials", fillstyle="none", markersize=10)
        winner = [row for row in self._scored() if row is self.best]
        axes.plot(*points(winner), "*", markersize=15, color="C1", label="winner")
        if self.dense and self.dense["score"] is not None and self.best not in dense:
            axes.plot(*points([self.dense]), "s", color="black", label="its dense twin")
            axes.axhline(self.dense["score"], color="black", linestyle=":", linewidth=1)
        axes.set_ylabel(self.objective, parse_math=False)
        return reporting.finished(axes, xscale="log", xlabel="parameters")

    def _scored(self) -> list[Row]:
        return [row for row in self.trials if None not in (row["score"], row["params"])]

    def _columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.trials for name in row))

    def _remark(self, row: Row, front: list[Row]) -> str:
        if row["score"] is None:
            return "failed"
        return "winner" if row is self.best else "Pareto" if row in front else ""


def hyperparameters_of(trial: Trial) -> Row:
    """Return them by name. The label that `choose` gave a layer is split into its arguments."""
    values = dict(sorted(trial.hyperparameters.values.items()))
    labels = {name: values.pop(name) for name in list(values) if is_label(values[name])}
    row: Row = {}
    for name, label in labels.items():
        prefix = f"{name}." if len(labels) > 1 else ""
        row |= {prefix + argument: value for argument, value in parse(label).items()}
    for name, value in values.items():
        if not name.startswith("tuner/") or name == "tuner/epochs":
            row[f"hp.{name}" if name in (*row, "trial", "params", "score") else name] = value
    return row


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return "" if value is None else f"{value:,}" if type(value) is int else str(value)


def tt_layer_calls(model: keras.Model) -> list[str]:
    """Return the code that builds each TT layer, with its sizes and whatever is not a default."""
    outer = (layer for *_, layer in walk(model) if isinstance(layer, keras.layers.Layer))
    layers = dict.fromkeys(
        x for each in outer for x in all_layers(each) if isinstance(x, TT_LAYERS)
    )
    cells = [getattr(layer, "cell", None) for layer in layers]
    return [_call(layer) for layer in layers if layer not in cells]


def layer_calls(model: keras.Model) -> list[str]:
    """Return the code for each layer that has weights or pools, in a plain stack of layers."""

    def line(layer: keras.layers.Layer) -> str:
        if hasattr(layer, "in_words"):  # The layer is not public, so describe it.
            return f"# {layer.in_words}"
        name = type(layer).__name__
        return _call(layer, "_initializer") if layer.weights else f"keras.layers.{name}()"

    return [line(x) for x in model.layers if x.weights or "Pooling" in type(x).__name__]


def _call(layer: keras.layers.Layer, *hidden: str) -> str:
    config = layer.get_config()
    names = ("input_dim", "output_dim") if "output_dim" in config else ("units",)
    sizes = [config.pop(name) for name in names]
    shown = {name: config.pop(name) for name in ("cores", "rank") if name in config}
    defaults = type(layer)(*sizes, **shown).get_config()
    words = [*map(str, sizes), *(f"{name}={value!r}" for name, value in shown.items())]
    for name, value in config.items():
        is_hidden = name in _NOT_SHOWN or name.endswith(hidden)
        if isinstance(chrono := getattr(getattr(layer, "cell", layer), name, None), ChronoBias):
            words.append(f"{name}=tt.ChronoBias({chrono.units}, steps={chrono.steps})")
        elif not is_hidden and value not in (None, defaults.get(name)):
            words.append(f"{name}={value!r}")
    package = "tt" if isinstance(layer, TT_LAYERS) else "keras.layers"
    return f"{package}.{type(layer).__name__}({', '.join(words)})"
