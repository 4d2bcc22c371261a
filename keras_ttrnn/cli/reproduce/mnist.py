"""The experiments on MNIST: Table 2, our orthogonal model, and the three layouts."""

import dataclasses
import functools
import hashlib
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_ttrnn import files, migrations, reporting
from keras_ttrnn.cli.reproduce.paper import TABLE_2, Figures, PaperRow, Setup
from keras_ttrnn.data.dataset import Dataset, Split
from keras_ttrnn.layers.backend.compat import Tensor, keras, trainable_parameters
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.initializers import ChronoBias
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN
from keras_ttrnn.maths.tt.shapes import LAYOUTS
from keras_ttrnn.models.training import Batch, Epoch, TrainingRun, adam, dataset, stored_checkpoint
from keras_ttrnn.tasks import training
from keras_ttrnn.tasks.architecture import Architecture
from keras_ttrnn.tasks.kinds import task_of
from keras_ttrnn.tasks.layers import PermuteSteps
from keras_ttrnn.tasks.training import accuracy

PIXELS = 784

_UNITS = 256
_CLASSES = 10
_MEAN, _DEVIATION = 0.1307, 0.3081  # Of MNIST's pixels, from 0 to 1.
_INPUT_SPREAD = 0.06  # A state sums 784 inputs, and this leaves it near 1.

MODEL = "model.keras"

_WARM_UP_STEPS = 30
_EVALUATION_BATCH = 256


@dataclass(frozen=True)
class MnistRecipe:
    """Adam with clipped gradients. The epoch that is best on validation is kept.

    Attributes:
        decays: Whether the rate warms up and falls along a cosine. Otherwise it is constant in
            each epoch.
        dropout: The share of pixels that are hidden in training.
        drops_at: The share of the epochs after which that constant rate falls to a tenth. With
            None, the rate halves whenever three epochs in a row bring no better model.
    """

    epochs: float
    batch_size: int = 128
    learning_rate: float = 0.01
    decays: bool = True
    dropout: float = 0.0
    drops_at: float | None = None

    def shortened(self, share: float) -> "MnistRecipe":
        return dataclasses.replace(self, epochs=self.epochs * share)

    def epoch_steps(self, examples: int) -> int:
        return math.ceil(examples / self.batch_size)

    def steps(self, examples: int) -> int:
        """The last epoch may be short."""
        whole, part = divmod(self.epochs, 1)
        rest = math.ceil(part * examples / self.batch_size)
        return int(whole) * self.epoch_steps(examples) + rest

    def rate_after(self, history: Sequence[Epoch]) -> float:
        """Return the constant rate of the next epoch."""
        if self.drops_at is not None:
            return self.learning_rate / (10 if len(history) >= self.drops_at * self.epochs else 1)
        is_best = (max(history[: n + 1], key=_merit) is epoch for n, epoch in enumerate(history))
        plateaus = "".join("+" if each else "-" for each in is_best).count("---")
        return self.learning_rate * 0.5**plateaus


# The paper gives neither the length nor the schedule. These are its authors' defaults.
_PAPER = MnistRecipe(epochs=20, batch_size=256, decays=False, drops_at=0.5)
_CHRONO = MnistRecipe(epochs=16, batch_size=64, learning_rate=0.015)
_ORTHOGONAL = MnistRecipe(epochs=16, dropout=0.1)

# A cell with an activation costs ten times as much to train, so those get an eighth of the epochs.
_PARTS: dict[str, tuple[dict[str, object], float]] = {
    "no-hidden-layer": ({"has_hidden_layer": False}, 1),
    "untrained-cell": ({"trainable": False}, 1),
    "linear-cell": ({}, 1 / 8),
    "modrelu-cell": ({"activation": "modrelu"}, 1 / 8),
    "plain-tanh-cell": ({"activation": "tanh", "orthogonal": False}, 1 / 8),
}

_SEEDS = (0, 1, 2)
_LAYOUT_MODEL = Architecture(units=128, rank=2)


def table_2(setup: Setup, row: PaperRow) -> Iterator[Figures]:
    """Train a row from random weights, by the authors' recipe or by ours."""
    recipe, name = (_PAPER, row.name) if setup.full else (_CHRONO, f"{row.name}-chrono")
    if setup.full and (begun := stored_checkpoint(setup.out / "table2" / name / MODEL)):
        recipe = dataclasses.replace(recipe, **migrations.full_mnist_recipe(begun.run))
    runs = []
    for seed in range(setup.seeds):
        keras.utils.set_random_seed(seed)
        layers = gated(row, chrono=not setup.full)
        out = setup.out / "table2" / (f"{name}-seed{seed}" if seed else name)
        runs.append(train(layers, setup.digits, recipe.shortened(setup.share), out, seed))
    yield {
        "row": row.name,
        **_averaged(runs),
        "lowest_test_accuracy": min(run["test_accuracy"] for run in runs),
        "highest_test_accuracy": max(run["test_accuracy"] for run in runs),
        "seeds": setup.seeds,
        "paper_accuracy": TABLE_2[row] / 100,
    }


def orthogonal(setup: Setup) -> Iterator[Figures]:
    yield {"model": "whole", **_train_orthogonal(setup, {}, 1, "orthogonal")}


def parts(setup: Setup) -> Iterator[Figures]:
    """Train the orthogonal model with one part changed."""
    for name, (changes, share) in _PARTS.items():
        yield {"model": name, **_train_orthogonal(setup, changes, share, f"parts/{name}")}


def layouts(setup: Setup) -> Iterator[Figures]:
    """Train each layout from three seeds, for one epoch of MNIST read row by row."""
    for layout in LAYOUTS:
        reporting.notes([f"layouts: training {layout}"])
        runs = [_layout_run(setup, layout, seed) for seed in _SEEDS]
        scores = [run["val_accuracy"] for run in runs]
        spread = {"least_accuracy": min(scores), "most_accuracy": max(scores)}
        yield {"layout": layout, **_averaged(runs), **spread}


def _averaged(runs: Sequence[Figures]) -> Figures:
    """Return the figures of one model's runs, with the mean of each accuracy."""
    names = "val_accuracy", "test_accuracy"
    return runs[0] | {name: statistics.mean(run[name] for run in runs) for name in names}


def _train_orthogonal(setup: Setup, changes: dict[str, Any], share: float, name: str) -> Figures:
    keras.utils.set_random_seed(0)
    recipe = _ORTHOGONAL.shortened(share).shortened(setup.share)
    return train(orthogonal_model(**changes), setup.digits, recipe, setup.out / name)


def _layout_run(setup: Setup, layout: str, seed: int) -> Figures:
    whole, recipe = setup.digits.train, training.Recipe(epochs=1)
    count = setup.steps(len(whole.y))
    data = dataclasses.replace(setup.digits, train=Split(whole.x[:count], whole.y[:count]))

    def measure() -> Figures:
        keras.utils.set_random_seed(seed)
        model = task_of(data.schema).build(data, dataclasses.replace(_LAYOUT_MODEL, layout=layout))
        return {
            "params": trainable_parameters(model),
            "val_accuracy": max(training.train(model, data, recipe)),
            "test_accuracy": accuracy(model, data.test, recipe.batch_size),
        }

    path = setup.out / "layouts" / f"{layout}-{seed}-{_digest(data.train)}.json"
    return files.json_made_once(path, measure)


def orthogonal_model(has_hidden_layer: bool = True, **changes: Any) -> list[keras.layers.Layer]:
    """Return a linear orthogonal cell, with any `changes`, and a read-out of its last state."""
    start = keras.initializers.RandomNormal(stddev=_INPUT_SPREAD)
    options = {"rank": 2, "activation": None, "orthogonal": True, "use_bias": False} | changes
    cell = TTSimpleRNN(_UNITS, kernel_initializer=start, **options)
    if not has_hidden_layer:
        return [cell, keras.layers.Dense(_CLASSES, activation="softmax")]
    hidden = TTDense(_UNITS, rank=12, activation="relu")
    return [cell, hidden, TTDense(_CLASSES, rank=6, activation="softmax")]


def gated(row: PaperRow, chrono: bool = False) -> list[keras.layers.Layer]:
    """Return the layers of a row of Table 2.

    With `chrono`, the units start with memories of up to a whole image. Each step then changes
    them little, so the input kernel starts large.
    """
    options: dict[str, object] = {}
    if chrono:
        options["bias_initializer"] = ChronoBias(_UNITS, PIXELS)
        options["kernel_initializer"] = keras.initializers.RandomNormal(stddev=0.5)
        if row.cell == "lstm":
            options["unit_forget_bias"] = False
    return row.layers(_UNITS, _CLASSES, "softmax", **options)


def reader() -> list[keras.layers.Layer]:
    """Return the layers from raw images to standardised pixels in the task's order."""
    return [
        keras.layers.Reshape((PIXELS, 1)),
        keras.layers.Rescaling(1 / (255 * _DEVIATION), -_MEAN / _DEVIATION),
        PermuteSteps(),
    ]


class ByImpulseResponse(keras.layers.Layer):
    """The last state of a linear layer with one input and no bias.

    That state is the sum of each input times the layer's response to a 1 at the same step. So the
    layer reads one impulse, whatever the size of the batch, and the rest is one product.
    """

    def __init__(self, linear: TTSimpleRNN) -> None:
        super().__init__(trainable=linear.trainable)
        self.layer = type(linear).from_config({**linear.get_config(), "return_sequences": True})

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        self.layer.build(input_shape)

    def call(self, inputs: Tensor) -> Tensor:
        impulse = ops.one_hot(0, inputs.shape[1], dtype=self.compute_dtype)
        responses = self.layer(impulse[None, :, None])[0]
        return inputs[..., 0] @ ops.flip(responses, 0)


def train(
    layers: list[keras.layers.Layer], data: Dataset, recipe: MnistRecipe, out: Path, seed: int = 0
) -> Figures:
    """Train the layers, save them as a model of raw images, and return its size and accuracies.

    The seed decides the order of the examples.
    """
    whole = keras.Sequential([keras.Input((28, 28)), *reader(), *layers], name="permuted_mnist")
    cell, *read_out = layers
    if isinstance(cell, TTSimpleRNN) and cell.cell.activation is keras.activations.linear:
        cell = ByImpulseResponse(cell)
    model = keras.Sequential([keras.Input((PIXELS, 1)), cell, *read_out])
    model.set_weights(whole.get_weights())
    run = _fit(model, data, recipe, out, seed)
    whole.set_weights(run.best_weights)
    with files.replacing(out / MODEL) as draft:
        whole.save(str(draft))
    return {
        "params": trainable_parameters(whole),
        "epochs": float(recipe.epochs),
        "val_accuracy": run.best["val_accuracy"],
        "test_accuracy": accuracy(whole, data.test, _EVALUATION_BATCH),
    }


def _digest(split: Split) -> str:
    """Return a short name for the images, by which a stored run is matched to its data."""
    return hashlib.sha256(np.ascontiguousarray(split.x).data).hexdigest()[:12]


def _fit(
    model: keras.Model, data: Dataset, recipe: MnistRecipe, out: Path, seed: int
) -> TrainingRun:
    steps = recipe.steps(len(data.train.y))
    optimizer = adam(recipe.learning_rate, steps if recipe.decays else None, _WARM_UP_STEPS)
    model.compile(optimizer, "sparse_categorical_crossentropy")
    optimizer.build(model.trainable_weights)
    settings = {**dataclasses.asdict(recipe), "data": _digest(data.train)}
    # A model that diverges is a result too, and must not stop the rest of its table.
    run = TrainingRun(model, _merit, finite=(), result=out / MODEL, settings=settings)
    examples, validation = (
        Split(ops.convert_to_numpy(keras.Sequential(reader())(split.x)), split.y)
        for split in (data.train, data.validation)
    )

    def set_rate(epoch: int, logs: Epoch) -> None:
        if not recipe.decays:
            optimizer.learning_rate = recipe.rate_after(run.history)

    def validate(epoch: int, logs: Epoch) -> None:
        logs["val_accuracy"] = accuracy(model, validation, _EVALUATION_BATCH)

    run.fit(
        functools.partial(_batches, examples, recipe, seed),
        steps,
        recipe.epoch_steps(len(examples.y)),
        [keras.callbacks.LambdaCallback(on_epoch_begin=set_rate, on_epoch_end=validate)],
        title=out.name,
        note="epoch {epoch}, loss {loss:.3f}, val_accuracy {val_accuracy:.2%}",
    )
    return run


def _batches(split: Split, recipe: MnistRecipe, seed: int, start: int) -> Any:
    """Return the batches from step `start` on. Each depends only on the seed and its step."""
    count, size = recipe.epoch_steps(len(split.y)), recipe.batch_size

    @functools.lru_cache(maxsize=1)
    def order(epoch: int) -> np.ndarray:
        generator = np.random.default_rng((epoch, seed))
        return np.resize(generator.permutation(len(split.y)), (count, size))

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
    return epoch["val_accuracy"], -epoch["step"]  # Of equally good epochs, the first is kept.
