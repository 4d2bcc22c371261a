"""Train one model on permuted MNIST, in a folder from which it resumes."""

import dataclasses
import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.backend.compat import keras, trainable_parameters
from keras_ttrnn.data.dataset import Dataset, Split
from keras_ttrnn.experiments.paper import linear
from keras_ttrnn.experiments.paper.mnist_models import PIXELS, reader
from keras_ttrnn.models.checkpoint import Checkpoint
from keras_ttrnn.output import files, progress
from keras_ttrnn.tasks.training.fitting import accuracy

MODEL = "model.keras"

_WARM_UP_STEPS = 30
_EVALUATION_BATCH = 256


@dataclass(frozen=True)
class Recipe:
    """Adam with clipped gradients. The epoch that is best on validation is kept.

    Attributes:
        decays: Whether the rate warms up and falls along a cosine. Otherwise it halves whenever
            three epochs bring no better model.
        dropout: The share of pixels that are hidden in training.
    """

    epochs: float
    batch_size: int = 128
    learning_rate: float = 0.01
    decays: bool = True
    dropout: float = 0.0

    def shortened(self, share: float) -> "Recipe":
        return dataclasses.replace(self, epochs=self.epochs * share)

    def batches(self, examples: int) -> list[int]:
        """Return the number of batches in each epoch. The last epoch may be short."""
        return [
            math.ceil(min(1, self.epochs - done) * examples / self.batch_size)
            for done in range(math.ceil(self.epochs))
        ]


def train(layers: list[Any], data: Dataset, recipe: Recipe, out: Path) -> dict[str, Any]:
    """Train the layers, save them as a model of raw images, and return its size and accuracies."""
    whole = keras.Sequential([keras.Input((28, 28)), *reader(), *layers], name="permuted_mnist")
    cell, *read_out = layers
    if linear.is_linear(cell):
        cell = linear.ByImpulseResponse(cell)
    model = keras.Sequential([keras.Input((PIXELS, 1)), cell, *read_out])
    model.set_weights(whole.get_weights())
    state = _fit(model, data, recipe, out)
    whole.set_weights(state.best_weights)
    with files.replacing(out / MODEL) as draft:
        whole.save(str(draft))
    return {
        "params": trainable_parameters(whole),
        "epochs": float(recipe.epochs),
        "val_accuracy": _best(state.history)["val_accuracy"],
        "test_accuracy": accuracy(whole, data.test, _EVALUATION_BATCH),
    }


def digest(split: Split) -> str:
    """Return a short name for the images, by which a stored run is matched to its data."""
    return hashlib.sha256(np.ascontiguousarray(split.x).data).hexdigest()[:12]


def _fit(model: Any, data: Dataset, recipe: Recipe, out: Path) -> Checkpoint:
    epochs, path = recipe.batches(len(data.train.y)), out / "checkpoint.npz"
    _compile(model, recipe, sum(epochs))
    state = _resumed(model, path, {**dataclasses.asdict(recipe), "data": digest(data.train)})
    training, validation = _as_sequences(data.train), _as_sequences(data.validation)
    with progress.bar(out.name, len(epochs), len(state.history)) as bar:
        for number in range(len(state.history), len(epochs)):
            if not recipe.decays:
                model.optimizer.learning_rate = recipe.learning_rate / 2 ** _plateaus(state.history)
            batches = _batches(training, recipe, seed=number).take(epochs[number])
            loss = model.fit(batches, shuffle=False, verbose=0).history["loss"][0]
            score = accuracy(model, validation, _EVALUATION_BATCH)
            row = {"step": sum(epochs[: number + 1]), "loss": loss, "val_accuracy": score}
            history = [*state.history, row]
            best = model.get_weights() if _best(history) is row else state.best_weights
            state = Checkpoint.of(model, state.run, history, best)
            state.save(path)
            bar.advance()
            bar.note(f"epoch {number + 1}, loss {loss:.3f}, val_accuracy {score:.2%}")
    return state


def _compile(model: Any, recipe: Recipe, steps: int) -> None:
    rate: Any = recipe.learning_rate
    if recipe.decays:
        warm_up = min(_WARM_UP_STEPS, steps // 10)
        rate = keras.optimizers.schedules.CosineDecay(
            rate / (warm_up + 1), steps - warm_up, warmup_target=rate, warmup_steps=warm_up
        )
    optimizer = keras.optimizers.Adam(rate, global_clipnorm=1.0)
    model.compile(optimizer, "sparse_categorical_crossentropy")
    optimizer.build(model.trainable_weights)


def _resumed(model: Any, path: Path, run: dict[str, Any]) -> Checkpoint:
    files.prepare_folder(path.parent)
    if not path.exists():
        if (path.parent / MODEL).exists():
            raise ValueError(
                f"Training would overwrite {str(path.parent / MODEL)!r}. Use another folder."
            )
        return Checkpoint.of(model, run, [], model.get_weights())
    checkpoint = Checkpoint.load(path)
    files.refuse_changed(path.parent, checkpoint.run, run)
    checkpoint.restore(model)
    return checkpoint


def _as_sequences(split: Split) -> Split:
    return Split(keras.Sequential(reader())(split.x).numpy(), split.y)


def _batches(split: Split, recipe: Recipe, seed: int) -> Any:
    """Return one epoch, which depends on the seed alone."""
    shape = math.ceil(len(split.y) / recipe.batch_size), recipe.batch_size
    rows = np.resize(np.random.default_rng(seed).permutation(len(split.y)), shape)
    x, y = tf.constant(split.x), tf.constant(split.y)

    def batch(number: Any, rows: Any) -> tuple[Any, Any]:
        pixels = tf.gather(x, rows)
        pixels = tf.nn.experimental.stateless_dropout(pixels, recipe.dropout, [seed, number])
        return pixels, tf.gather(y, rows)

    numbered = tf.data.Dataset.from_tensor_slices(rows).enumerate()
    return numbered.map(tf.autograph.experimental.do_not_convert(batch))


def _best(history: list[dict[str, Any]]) -> dict[str, Any]:
    return max(history, key=lambda row: row["val_accuracy"])


def _plateaus(history: list[dict[str, Any]]) -> int:
    """Return how often three epochs in a row have brought no better model."""
    marks = "".join("+" if _best(history[: n + 1]) is row else "-" for n, row in enumerate(history))
    return marks.count("---")
