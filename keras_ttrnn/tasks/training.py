"""The recipe that trains a task's model, dense or TT."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from keras_ttrnn.data.dataset import Dataset, Split
from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import keras
from keras_ttrnn.models.training import KeepBest, adam
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.batching import Joiner, batchers, epoch_size
from keras_ttrnn.tasks.copies import at_every_step, on_our_loop, stride_of
from keras_ttrnn.tasks.kinds import task_of

_AUGMENTED_DECAY = 0.05
_AUGMENTED_LENGTH = 2.5


@dataclass(frozen=True)
class Recipe:
    """Adam with a cosine decay and clipped gradients.

    Attributes:
        epochs: None for about 150,000 examples in all, within 3 to 30 epochs.
        augment: For a class of each example: shift and vary the examples, and decay the weights.
            The default epochs are then 2.5 times as many.
    """

    epochs: int | None = None
    batch_size: int = 64
    learning_rate: float = 0.01
    seed: int = 0
    augment: bool = False
    weight_decay: float | None = None

    def __post_init__(self) -> None:
        if self.epochs is not None:
            arguments.integer("epochs", self.epochs, 2**31)
        arguments.integer("batch_size", self.batch_size, 2**31)
        if not 0 < self.learning_rate < math.inf:
            raise ValueError(f"`learning_rate` must be above 0. Received: {self.learning_rate!r}")

    def epochs_for(self, data: Dataset) -> int:
        default = min(max(round(150_000 / epoch_size(data)), 3), 30)
        return self.epochs or round(default * (_AUGMENTED_LENGTH if self.augment else 1))

    def batches_for(self, data: Dataset) -> int:
        return self.epochs_for(data) * math.ceil(epoch_size(data) / self.batch_size)


@dataclass(frozen=True)
class Candidate:
    """All that decides one trained model, given the data."""

    architecture: Architecture
    recipe: Recipe

    def changed(self, **values: Any) -> Self:
        """Return this with other values for any fields of its two parts."""
        of_recipe = {f.name: values.pop(f.name) for f in fields(Recipe) if f.name in values}
        architecture = replace(self.architecture, **values)
        return replace(self, architecture=architecture, recipe=replace(self.recipe, **of_recipe))


def train(
    model: keras.Model,
    data: Dataset,
    recipe: Recipe,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    steps_at_once: int = 16,
) -> list[float]:
    """Fit `model`, leave it at its best epoch, and return each epoch's validation score.

    A forecast has an epoch 0 too: untrained, it gives the last value, which may stay the best.

    Args:
        steps_at_once: Keras's `steps_per_execution`. For a small model, a return to Python costs
            half a step.
    """
    task, batches = task_of(data.schema), recipe.batches_for(data)
    given, is_stream, target = model, data.schema.is_stream, data.schema.target
    model = on_our_loop(at_every_step(model) if is_stream else model)
    decay = recipe.weight_decay or (_AUGMENTED_DECAY if recipe.augment else None)
    metrics = [keras.metrics.MeanMetricWrapper(task.logged_score, name=task.metric.name)]
    model.compile(
        adam(recipe.learning_rate, batches, weight_decay=decay),
        task.loss(data),
        **{"weighted_metrics" if is_stream or target.is_balanced else "metrics": metrics},
        steps_per_execution=steps_at_once,
    )
    training, validation = batchers(data, stride_of(model), recipe.augment)
    reshuffle = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: training.shuffle())
    if isinstance(joiner := training, Joiner):
        # On JAX, `predict_on_batch` fails in a model that is compiled with `steps_per_execution`.
        answer = keras.Model(model.inputs[0], model.outputs[0]).predict_on_batch
        review = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: joiner.review(answer))
        callbacks = [review, *callbacks]
    key = f"val_{task.metric.name}"
    sign = 0 if data.schema.has_few_clips else task.metric.sign  # As in `Task.kept_score`.
    best = KeepBest(model, lambda epoch: sign * epoch[key], finite=("loss", key))
    if (untrained := task.untrained_score(data)) is not None:
        best.record({key: untrained})
    model.fit(
        training.dataset(recipe.batch_size, recipe.seed),
        epochs=recipe.epochs_for(data),
        validation_data=validation.dataset(recipe.batch_size, recipe.seed),
        callbacks=[best, reshuffle, *callbacks],
        shuffle=False,
        verbose=0,
    )
    if is_stream:
        given.set_weights(model.get_weights())
    return [float(epoch[key]) for epoch in best.history]


def accuracy(model: keras.Model, split: Split, batch_size: int) -> float:
    return float(np.mean(model.predict(split.x, batch_size, verbose=0).argmax(1) == split.y))
