"""The recipe that trains a task's model, dense or TT."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.backend.compat import Tensor, keras
from keras_ttrnn.data.dataset import Dataset, Split
from keras_ttrnn.models.training import DivergedError as DivergedError
from keras_ttrnn.models.training import KeepBest, adam
from keras_ttrnn.tasks.model.scaling import target_scaling
from keras_ttrnn.tasks.training.batching import batched
from keras_ttrnn.tasks.training.metrics import metric_of, naive_scores

_LABEL_SMOOTHING = 0.1
_WEIGHT_DECAY = 0.05
_AUGMENTED_LENGTH = 2.5
_BATCHES_THAT_REPAY_XLA = 2000


@dataclass(frozen=True)
class Recipe:
    """Adam with a cosine decay, clipped gradients and smoothed labels.

    Attributes:
        epochs: None for about 150,000 examples in all, within 3 to 30 epochs.
        augment: For a class of each example: shift and blend the examples, and decay the weights.
            The default epochs are then 2.5 times as many.
    """

    epochs: int | None = None
    batch_size: int = 64
    learning_rate: float = 0.01
    seed: int = 0
    augment: bool = False

    def epochs_for(self, data: Dataset) -> int:
        default = min(max(round(150_000 / len(data.train.y)), 3), 30)
        return self.epochs or round(default * (_AUGMENTED_LENGTH if self.augment else 1))

    def batches_for(self, data: Dataset) -> int:
        return self.epochs_for(data) * math.ceil(len(data.train.y) / self.batch_size)


def train(
    model: Any,
    data: Dataset,
    recipe: Recipe,
    callbacks: Sequence[Any] = (),
    *,
    is_small: bool = False,
) -> list[float]:
    """Fit `model`, leave it at its best epoch, and return each epoch's validation score.

    A forecast has an epoch 0 too: untrained, it gives the last value, which may stay the best.

    Args:
        is_small: Whether overhead is most of a step's time. XLA then saves a third to a half.
    """
    metric, batches = metric_of(data), recipe.batches_for(data)
    decay = _WEIGHT_DECAY if recipe.augment else None
    loss, score = _loss_and_score(data)
    compiles = is_small and batches >= _BATCHES_THAT_REPAY_XLA and None not in data.train.x.shape
    model.compile(
        adam(recipe.learning_rate, batches, weight_decay=decay),
        loss,
        metrics=[keras.metrics.MeanMetricWrapper(score, name=metric.name)],
        **({"jit_compile": True} if compiles else {}),
    )
    size, seed = recipe.batch_size, recipe.seed
    if data.is_array and not (recipe.augment or is_small):
        fed = {"x": data.train.x, "y": data.train.y, "batch_size": size}
        validation = data.validation.x, data.validation.y
    else:
        fed = {
            "x": batched(data.train, size, seed, recipe.augment * data.outputs),
            "shuffle": False,
        }
        validation = batched(data.validation, size, seed)
    key = f"val_{metric.name}"
    best = KeepBest(model, lambda epoch: metric.sign * epoch[key], finite=("loss", key))
    if data.forecast_of is not None:
        best.record({key: naive_scores(data, data.validation).mean()})
    model.fit(
        **fed,
        epochs=recipe.epochs_for(data),
        validation_data=validation,
        callbacks=[best, *callbacks],
        verbose=0,
    )
    return [float(epoch[key]) for epoch in best.history]


def accuracy(model: Any, split: Split, batch_size: int) -> float:
    return float(np.mean(model.predict(split.x, batch_size, verbose=0).argmax(1) == split.y))


def _loss_and_score(data: Dataset) -> tuple[Any, Any]:
    def one_hot(y: Tensor, outputs: Tensor) -> Tensor:
        if y.shape[1:] == outputs.shape[1:] == (data.outputs,):  # Blended labels.
            return y
        # Keras may have given `y` a last axis.
        return tf.one_hot(tf.reshape(tf.cast(y, tf.int32), tf.shape(outputs)[:-1]), data.outputs)

    def entropy(y: Tensor, outputs: Tensor) -> Tensor:
        smoothing = 0.0 if data.is_text else _LABEL_SMOOTHING
        return keras.losses.categorical_crossentropy(one_hot(y, outputs), outputs, False, smoothing)

    if data.is_text:
        return entropy, lambda y, outputs: entropy(y, outputs) / math.log(2)
    if data.classes:
        return entropy, lambda y, p: keras.metrics.categorical_accuracy(one_hot(y, p), p)
    spread, error = target_scaling(data)[1].astype("float32"), keras.losses.MeanAbsoluteError().fn
    return lambda y, outputs: error(y / spread, outputs / spread), error
