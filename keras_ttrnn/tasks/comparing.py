"""Train a wide dense model, a TT model and a dense one of its size with one recipe."""

import functools
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.data.dataset import Dataset, Values
from keras_ttrnn.output import files
from keras_ttrnn.tasks.model.architecture import Architecture
from keras_ttrnn.tasks.model.building import build_model
from keras_ttrnn.tasks.training.fitting import Recipe, train
from keras_ttrnn.tasks.training.metrics import metric_of, scores

TITLES = {"dense": "dense", "tt": "TT", "small_dense": "small dense"}

_MAX_DENSE_UNITS = 8192

# Told the model's name, the batches done so far, and the last validation score if any.
Progress = Callable[[str, int, float | None], None]


@dataclass(frozen=True)
class Outcome:
    """How one model did.

    Attributes:
        scores: Of each test example.
        step_ms: The median time of a training step.
        file_bytes: The size of the `.keras` file, which holds no optimizer.
        validation: The score after each epoch.
    """

    units: int
    params: int
    scores: Values
    step_ms: float
    file_bytes: int
    validation: list[float]

    @property
    def score(self) -> float:
        return float(self.scores.mean())


def rivals(data: Dataset, tt: Architecture) -> dict[str, Architecture]:
    """Return the models of `TITLES`. With very wide inputs, no dense model is as small as TT."""
    if tt.units > _MAX_DENSE_UNITS:
        raise ValueError(f"The dense model is limited to {_MAX_DENSE_UNITS:,} units.")
    dense = replace(tt, kind="dense")
    budget = build_model(data, tt).count_params()  # Building it refuses a bad size.
    small = dense.widest(range(1, _MAX_DENSE_UNITS), lambda each: each.parameters(data) <= budget)
    return {"dense": dense, "tt": tt} | ({"small_dense": small} if small else {})


def compare(
    data: Dataset,
    architectures: dict[str, Architecture],
    recipe: Recipe,
    out: Path | None = None,
    progress: Progress = lambda *_: None,
) -> dict[str, Outcome]:
    """Return the outcome for each model, and save them under `out` as `NAME.keras`."""
    outcomes = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, architecture in architectures.items():
            keras.utils.set_random_seed(recipe.seed)
            model = build_model(data, architecture)
            watch = _Watch(name, f"val_{metric_of(data).name}", progress)
            keras.utils.set_random_seed(recipe.seed)
            curve = train(model, data, recipe, [watch])
            tested, path = scores(model, data, data.test), (out or Path(scratch)) / f"{name}.keras"
            _save_without_optimizer(model, path)
            step_ms = 1000 * statistics.median(watch.durations)
            outcomes[name] = Outcome(
                architecture.units,
                model.count_params(),
                tested,
                step_ms,
                path.stat().st_size,
                curve,
            )
    return outcomes


class _Watch(keras.callbacks.Callback):
    """Times each step, and reports progress."""

    def __init__(self, name: str, key: str, progress: Progress) -> None:
        super().__init__()
        self.durations: list[float] = []
        self._key, self._report = key, functools.partial(progress, name)

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        self._start = time.perf_counter()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.durations.append(time.perf_counter() - self._start)
        self._report(len(self.durations), None)

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        self._report(len(self.durations), logs[self._key])


def _save_without_optimizer(model: Any, path: Path) -> None:
    if isinstance(model, keras.Sequential):
        inputs = keras.Input(model.input_shape[1:], dtype=model.inputs[0].dtype)
        copy = keras.Sequential([inputs, *model.layers], name=model.name)
    else:
        copy = keras.Model(model.input, model.output, name=model.name)
    with files.replacing(path) as draft:
        copy.save(str(draft))
