"""The recipe that trains a classifier, dense or TT."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.tasks.data.dataset import Dataset, Split

_LABEL_SMOOTHING = 0.1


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
