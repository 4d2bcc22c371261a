"""The sequence classifier, dense or TT."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.kinds import LAYERS
from keras_ttrnn.tasks.data.dataset import Dataset
from keras_ttrnn.tasks.model.permutation import PermuteSteps
from keras_ttrnn.tt.designs import Design, Factors

READINGS = ("rows", "pixels", "permuted")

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
