"""The sequence classifier, dense or TT, and the recipe that trains either."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_ttrnn.layers.compat import keras
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.kinds import LAYERS
from keras_ttrnn.layers.permutation import PermuteSteps
from keras_ttrnn.tasks.dataset import Dataset, Split
from keras_ttrnn.tt.designs import Design, Factors

READINGS = ("rows", "pixels", "permuted")

_LABEL_SMOOTHING = 0.1
PERMUTATION_SEED = 0  # Part of the task, so it does not follow the recipe's seed.
_MAX_DEVIATIONS = 8  # A feature that is nearly always one value must not become huge elsewhere.


@dataclass(frozen=True)
class Architecture:
    """One recurrent layer and a softmax on its last state. The dense model ignores the TT sizes.

    Attributes:
        reading: "rows" takes an example's first axis as time. "pixels" takes one pixel a step, and
            "permuted" does so in a fixed random order.
    """

    cell: str = "lstm"
    units: int = 256
    cores: int = 2
    rank: int | tuple[int, ...] = 4
    layout: str = "merged"
    reading: str = "rows"
    input_factors: Factors | None = None
    gate_unit_factors: Factors | None = None

    @property
    def design(self) -> Design:
        factors = self.input_factors, None, self.gate_unit_factors
        return Design(self.cores, self.rank, self.layout, *factors)


@dataclass(frozen=True)
class Recipe:
    """Adam with a cosine decay, clipped gradients and smoothed labels.

    Attributes:
        epochs: None for about 150,000 examples in all, within 3 to 30 epochs.
    """

    epochs: int | None = None
    batch_size: int = 64
    learning_rate: float = 0.01
    seed: int = 0

    def epochs_for(self, data: Dataset) -> int:
        return self.epochs or min(max(round(150_000 / len(data.train.y)), 3), 30)

    def batches_for(self, data: Dataset) -> int:
        return self.epochs_for(data) * math.ceil(len(data.train.y) / self.batch_size)


def build_classifier(data: Dataset, architecture: Architecture, *, is_tt: bool) -> Any:
    """Return a model that takes raw examples and gives the probability of each class."""
    layer, units, classes = LAYERS[architecture.cell], architecture.units, len(data.classes)
    if is_tt:
        design = architecture.design
        recurrent = layer(units, **design.arguments())
        head = TTDense(classes, activation="softmax", **head_design(design).arguments())
    else:
        recurrent, head = layer.twin(units), keras.layers.Dense(classes, activation="softmax")
    shape = data.train.x.shape[1:]
    return keras.Sequential(
        [keras.Input(shape), *_reader(data, architecture.reading), recurrent, head],
        name="tt" if is_tt else "dense",
    )


def head_design(recurrent: Design) -> Design:
    return Design(recurrent.cores, recurrent.rank)


def sequence_shape(data: Dataset, reading: str) -> tuple[int, int]:
    """Return the steps and features that an example is read as."""
    shape = data.train.x.shape[1:]
    features = math.prod(shape[1:] if reading == "rows" else shape[2:])
    return math.prod(shape) // features, features


def train(model: Any, data: Dataset, recipe: Recipe, callbacks: Sequence[Any] = ()) -> list[float]:
    """Fit `model`, leave it at its best epoch, and return each epoch's validation accuracy."""
    schedules = keras.optimizers.schedules
    rate = schedules.CosineDecay(recipe.learning_rate, recipe.batches_for(data))
    model.compile(
        keras.optimizers.Adam(rate, global_clipnorm=1.0),
        keras.losses.CategoricalCrossentropy(label_smoothing=_LABEL_SMOOTHING),
        metrics=["accuracy"],
    )
    history = model.fit(
        data.train.x,
        _one_hot(data.train, data),
        batch_size=recipe.batch_size,
        epochs=recipe.epochs_for(data),
        validation_data=(data.validation.x, _one_hot(data.validation, data)),
        callbacks=[_KeepBest(), *callbacks],
        verbose=0,
    )
    return [float(value) for value in history.history["val_accuracy"]]


def accuracy(model: Any, split: Split, batch_size: int) -> float:
    return float(np.mean(model.predict(split.x, batch_size, verbose=0).argmax(1) == split.y))


def _one_hot(split: Split, data: Dataset) -> Any:
    return keras.utils.to_categorical(split.y, len(data.classes)).astype("float32")


class _KeepBest(keras.callbacks.Callback):
    """Ends with the weights of the last epoch that had the best validation accuracy."""

    best = -1.0

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        if not math.isfinite(logs["loss"]):
            raise ValueError(f"The {self.model.name} model diverged. Lower the learning rate.")
        if logs["val_accuracy"] >= self.best:
            self.best, self.weights = logs["val_accuracy"], self.model.get_weights()

    def on_train_end(self, logs: Any = None) -> None:
        self.model.set_weights(self.weights)


def _reader(data: Dataset, reading: str) -> list[Any]:
    """Return the layers that turn a raw example into standardised `(steps, features)`."""
    shape, (steps, features) = data.train.x.shape[1:], sequence_shape(data, reading)
    columns = data.train.x.reshape(-1, features)
    mean = columns.mean(0, dtype=np.float64)
    reach = np.maximum(columns.max(0) - mean, mean - columns.min(0))
    spread = np.maximum(columns.std(0, dtype=np.float64), reach / _MAX_DEVIATIONS)
    spread[spread == 0] = 1
    return [
        *([] if shape == (steps, features) else [keras.layers.Reshape((steps, features))]),
        keras.layers.Rescaling((1 / spread).tolist(), (-mean / spread).tolist()),
        *([PermuteSteps(PERMUTATION_SEED)] if reading == "permuted" else []),
    ]
