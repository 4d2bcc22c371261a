"""Train a dense model and a TT model with one recipe, and measure both."""

import functools
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.output import files
from keras_ttrnn.tasks.data.dataset import Dataset
from keras_ttrnn.tasks.model.classifier import Architecture, build_classifier
from keras_ttrnn.tasks.training.fitting import Recipe, accuracy, train

MODELS = ("dense", "tt")

_MAX_DENSE_UNITS = 8192

# Told the model's name, the batches done so far, and the last validation accuracy if any.
Progress = Callable[[str, int, float | None], None]


@dataclass(frozen=True)
class Outcome:
    """How one model did.

    Attributes:
        accuracy: On the test split, as a fraction.
        step_ms: The median time of a training step.
        file_bytes: The size of the `.keras` file, which holds no optimizer.
        validation_accuracy: After each epoch.
    """

    params: int
    accuracy: float
    step_ms: float
    file_bytes: int
    validation_accuracy: list[float]


def compare(
    data: Dataset,
    architecture: Architecture,
    recipe: Recipe,
    out: Path | None = None,
    progress: Progress = lambda *_: None,
) -> dict[str, Outcome]:
    """Return the outcome for each of `MODELS`, and save them under `out` as `NAME.keras`."""
    if architecture.units > _MAX_DENSE_UNITS:
        raise ValueError(f"The dense model is limited to {_MAX_DENSE_UNITS:,} units.")
    models = {}
    for name in reversed(MODELS):  # Both come first, so that a bad size wastes no training.
        keras.utils.set_random_seed(recipe.seed)
        models[name] = build_classifier(data, architecture, is_tt=name == "tt")
    outcomes = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in MODELS:
            model, watch = models[name], _Watch(name, progress)
            keras.utils.set_random_seed(recipe.seed)
            curve = train(model, data, recipe, [watch])
            score = accuracy(model, data.test, recipe.batch_size)
            path = (out or Path(scratch)) / f"{name}.keras"
            _save_without_optimizer(model, path)
            step_ms = 1000 * statistics.median(watch.durations)
            outcomes[name] = Outcome(
                model.count_params(), score, step_ms, path.stat().st_size, curve
            )
    return outcomes


class _Watch(keras.callbacks.Callback):
    """Times each step, and reports progress."""

    def __init__(self, name: str, progress: Progress) -> None:
        super().__init__()
        self.durations: list[float] = []
        self._report = functools.partial(progress, name)

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        self._start = time.perf_counter()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.durations.append(time.perf_counter() - self._start)
        self._report(len(self.durations), None)

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        self._report(len(self.durations), logs["val_accuracy"])


def _save_without_optimizer(model: Any, path: Path) -> None:
    copy = keras.Sequential([keras.Input(model.input_shape[1:]), *model.layers], name=model.name)
    with files.replacing(path) as draft:
        copy.save(str(draft))
