"""Train one model on permuted MNIST, in a folder from which it resumes."""

import dataclasses
import functools
import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn import files
from keras_ttrnn.cli.experiments.paper.mnist_models import (
    PIXELS,
    ByImpulseResponse,
    is_linear,
    reader,
)
from keras_ttrnn.data.dataset import Dataset, Split
from keras_ttrnn.layers.backend.batches import Batch, dataset
from keras_ttrnn.layers.backend.compat import keras, trainable_parameters
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.models.checkpoint import Epoch, Values
from keras_ttrnn.models.training import Run, adam
from keras_ttrnn.tasks.training.fitting import accuracy

MODEL = "model.keras"

_WARM_UP_STEPS = 30
_EVALUATION_BATCH = 256


@dataclass(frozen=True)
class Recipe:
    """Adam with clipped gradients. The epoch that is best on validation is kept.

    Attributes:
        decays: Whether the rate warms up and falls along a cosine. Otherwise it is constant in
            each epoch.
        dropout: The share of pixels that are hidden in training.
        drops_at: The share of the epochs after which that constant rate falls to a tenth.
    """

    epochs: float
    batch_size: int = 128
    learning_rate: float = 0.01
    decays: bool = True
    dropout: float = 0.0
    drops_at: float | None = None

    def shortened(self, share: float) -> "Recipe":
        return dataclasses.replace(self, epochs=self.epochs * share)

    def epoch_steps(self, examples: int) -> int:
        return math.ceil(examples / self.batch_size)

    def steps(self, examples: int) -> int:
        """The last epoch may be short."""
        whole, part = divmod(self.epochs, 1)
        return int(whole) * self.epoch_steps(examples) + math.ceil(
            part * examples / self.batch_size
        )

    def rate_after(self, history: list[Epoch]) -> float:
        """Return the constant rate of the next epoch."""
        has_dropped = self.drops_at is not None and len(history) >= self.drops_at * self.epochs
        return self.learning_rate / (10 if has_dropped else 1)


def train(
    layers: list[keras.layers.Layer], data: Dataset, recipe: Recipe, out: Path
) -> dict[str, Any]:
    """Train the layers, save them as a model of raw images, and return its size and accuracies."""
    whole = keras.Sequential([keras.Input((28, 28)), *reader(), *layers], name="permuted_mnist")
    cell, *read_out = layers
    if is_linear(cell):
        cell = ByImpulseResponse(cell)
    model = keras.Sequential([keras.Input((PIXELS, 1)), cell, *read_out])
    model.set_weights(whole.get_weights())
    run = _fit(model, data, recipe, out)
    whole.set_weights(run.best_weights)
    with files.replacing(out / MODEL) as draft:
        whole.save(str(draft))
    return {
        "params": trainable_parameters(whole),
        "epochs": float(recipe.epochs),
        "val_accuracy": run.best["val_accuracy"],
        "test_accuracy": accuracy(whole, data.test, _EVALUATION_BATCH),
    }


def digest(split: Split) -> str:
    """Return a short name for the images, by which a stored run is matched to its data."""
    return hashlib.sha256(np.ascontiguousarray(split.x).data).hexdigest()[:12]


def _fit(model: keras.Model, data: Dataset, recipe: Recipe, out: Path) -> Run:
    steps = recipe.steps(len(data.train.y))
    optimizer = adam(recipe.learning_rate, steps if recipe.decays else None, _WARM_UP_STEPS)
    model.compile(optimizer, "sparse_categorical_crossentropy")
    optimizer.build(model.trainable_weights)
    settings = {**dataclasses.asdict(recipe), "data": digest(data.train)}
    # A model that diverges is a result too, and must not stop the rest of its table.
    run = Run(model, _merit, finite=(), result=out / MODEL, settings=settings)
    training, validation = _as_sequences(data.train), _as_sequences(data.validation)

    def set_rate(epoch: int, logs: Epoch) -> None:
        if not recipe.decays:
            optimizer.learning_rate = recipe.rate_after(run.history)

    def validate(epoch: int, logs: Epoch) -> None:
        logs["val_accuracy"] = accuracy(model, validation, _EVALUATION_BATCH)

    run.fit(
        functools.partial(_batches, training, recipe),
        steps,
        recipe.epoch_steps(len(training.y)),
        [keras.callbacks.LambdaCallback(on_epoch_begin=set_rate, on_epoch_end=validate)],
        title=out.name,
        note="epoch {epoch}, loss {loss:.3f}, val_accuracy {val_accuracy:.2%}",
    )
    return run


def _as_sequences(split: Split) -> Split:
    return Split(ops.convert_to_numpy(keras.Sequential(reader())(split.x)), split.y)


def _batches(split: Split, recipe: Recipe, start: int) -> Any:
    """Return the batches from step `start` on. Each depends on its step alone."""
    count, size = recipe.epoch_steps(len(split.y)), recipe.batch_size

    @functools.lru_cache(maxsize=1)
    def order(epoch: int) -> Values:
        return np.resize(np.random.default_rng(epoch).permutation(len(split.y)), (count, size))

    def batch(number: int) -> Batch:
        epoch, place = divmod(start + number, count)
        rows = order(epoch)[place]
        pixels = split.x[rows]
        if recipe.dropout:
            draws = np.random.default_rng((epoch, place)).random(pixels.shape, np.float32)
            pixels *= (draws >= recipe.dropout) / np.float32(1 - recipe.dropout)
        return pixels, split.y[rows]

    shapes = (size, *split.x.shape[1:]), (size,)
    return dataset(batch, math.ceil(recipe.epochs) * count - start, shapes)


def _merit(epoch: Epoch) -> tuple[float, int]:
    return epoch["val_accuracy"], -epoch["step"]  # A tie is no better model.
