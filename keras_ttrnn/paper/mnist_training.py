"""Train one model on permuted MNIST, in a folder from which it resumes."""

import dataclasses
import hashlib
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn import files, progress
from keras_ttrnn.checkpoint import Checkpoint
from keras_ttrnn.layers.compat import keras, trainable_parameters
from keras_ttrnn.paper.mnist_models import PIXELS, Orthogonal, layers_of, reader
from keras_ttrnn.paper.rows import Row
from keras_ttrnn.tasks.classifier import accuracy
from keras_ttrnn.tasks.dataset import Dataset, Split

MODEL = "model.keras"

_WARM_UP_STEPS = 30
_EVALUATION_BATCH = 256


@dataclass(frozen=True)
class Recipe:
    """Adam with clipped gradients. The kept epoch is the best of those that read all the pixels.

    Attributes:
        stages: For each, the steps that the model reads and the number of epochs. With fewer than
            784 it reads the end of each sequence, which is cheaper, and quicker to learn from.
        decays: Whether the rate warms up and falls along a cosine. Otherwise it halves whenever
            three epochs bring no better model.
        input_spread: The deviation of the input kernel at the start. None for Keras's default.
    """

    stages: tuple[tuple[int, float], ...]
    batch_size: int
    learning_rate: float = 0.01
    decays: bool = True
    input_spread: float | None = None

    def shortened(self, share: float) -> "Recipe":
        stages = tuple((steps, epochs * share) for steps, epochs in self.stages)
        return dataclasses.replace(self, stages=stages)

    def epochs(self, examples: int) -> list[tuple[int, int]]:
        """Return the steps and the batches of each epoch. A stage's last one may be short."""
        return [
            (steps, math.ceil(min(1, count - done) * examples / self.batch_size))
            for steps, count in self.stages
            for done in range(math.ceil(count))
        ]


def train(design: Row | Orthogonal, data: Dataset, recipe: Recipe, out: Path) -> dict[str, Any]:
    """Save the best model, which takes raw images, and return its size and its accuracies."""
    keras.utils.set_random_seed(0)
    layers = layers_of(design, recipe.input_spread)
    model = keras.Sequential([keras.Input((None, 1)), *layers])
    epochs = recipe.epochs(len(data.train.y))
    _compile(model, recipe, sum(batches for _, batches in epochs))
    path = out / "checkpoint.npz"
    state = _resumed(model, path, _describe(design, data, recipe))
    history, best_weights = state.history, state.best_weights
    training, validation = _as_sequences(data.train), _as_sequences(data.validation)
    with progress.bar(out.name, len(epochs), len(history)) as bar:
        for number, (steps, count) in list(enumerate(epochs))[len(history) :]:
            if not recipe.decays:
                model.optimizer.learning_rate = recipe.learning_rate / 2 ** _plateaus(history)
            batches = _batches(training, steps, recipe.batch_size, number).take(count)
            loss = model.fit(batches, shuffle=False, verbose=0).history["loss"][0]
            ends = Split(validation.x[:, -steps:], validation.y)
            score = accuracy(model, ends, _EVALUATION_BATCH)
            step = int(model.optimizer.iterations.numpy())
            history.append({"step": step, "pixels": steps, "loss": loss, "val_accuracy": score})
            if _best(history) is history[-1]:
                best_weights = model.get_weights()
            Checkpoint.of(model, state.run, history, best_weights).save(path)
            bar.advance()
            bar.note(
                f"epoch {number + 1} of {len(epochs)}, loss {loss:.3f}, val_accuracy {score:.2%}"
            )
    model.set_weights(best_weights)
    whole = keras.Sequential([keras.Input((28, 28)), *reader(), *layers], name="permuted_mnist")
    with files.replacing(out / MODEL) as draft:
        whole.save(str(draft))
    return {
        "params": trainable_parameters(whole),
        "val_accuracy": _best(history)["val_accuracy"],
        "test_accuracy": accuracy(whole, data.test, _EVALUATION_BATCH),
    }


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


def _describe(design: Row | Orthogonal, data: Dataset, recipe: Recipe) -> dict[str, Any]:
    digest = hashlib.sha256(data.train.x.data).hexdigest()[:12]
    settings = {**dataclasses.asdict(design), **dataclasses.asdict(recipe), "data": digest}
    return dict(json.loads(json.dumps(settings)))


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


def _batches(split: Split, steps: int, size: int, seed: int) -> Any:
    """Return one epoch. Short sequences vary in length, or a model would count from their start."""
    generator = np.random.default_rng(seed)
    count = math.ceil(len(split.y) / size)
    rows = np.resize(generator.permutation(len(split.y)), (count, size))
    lengths = generator.integers(steps if steps == PIXELS else steps * 3 // 4, steps + 1, count)
    x, y = tf.constant(split.x[:, -steps:]), tf.constant(split.y)
    return tf.data.Dataset.from_tensor_slices((rows, lengths)).map(
        lambda batch, length: (tf.gather(x, batch)[:, -length:], tf.gather(y, batch))
    )


def _best(history: list[dict[str, Any]]) -> dict[str, Any]:
    return max(history, key=lambda row: (row["pixels"], row["val_accuracy"]))


def _plateaus(history: list[dict[str, Any]]) -> int:
    """Return how often three epochs in a row have brought no better model."""
    marks = "".join("+" if _best(history[: n + 1]) is row else "-" for n, row in enumerate(history))
    return marks.count("---")
