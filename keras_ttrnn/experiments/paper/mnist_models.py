"""The models for permuted MNIST, as lists of layers."""

from dataclasses import dataclass
from typing import Any

from keras_ttrnn.backend.compat import keras
from keras_ttrnn.experiments.paper.rows import Row
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN
from keras_ttrnn.tasks.model.permutation import PERMUTATION_SEED, PermuteSteps

PIXELS = 784

_UNITS = 256
_CLASSES = 10
_MEAN, _DEVIATION = 0.1307, 0.3081  # Of MNIST's pixels, from 0 to 1.
_INPUT_SPREAD = 0.06  # A state sums 784 inputs, and this leaves it near 1.


@dataclass(frozen=True)
class OrthogonalModel:
    """A linear orthogonal cell, and a read-out of its last state. Each field changes one part.

    Attributes:
        learns: False to leave the cell as it was drawn.
        has_hidden_layer: False to put a dense softmax straight on the state.
    """

    activation: str | None = None
    is_orthogonal: bool = True
    learns: bool = True
    has_hidden_layer: bool = True

    def layers(self) -> list[Any]:
        cell = _cell(
            rank=2,
            activation=self.activation,
            orthogonal=self.is_orthogonal,
            trainable=self.learns,
        )
        if not self.has_hidden_layer:
            return [cell, keras.layers.Dense(_CLASSES, activation="softmax")]
        hidden = TTDense(_UNITS, rank=12, activation="relu")
        return [cell, hidden, TTDense(_CLASSES, rank=6, activation="softmax")]


def gated(row: Row) -> list[Any]:
    """Return the layers of a row of Table 2."""
    return row.layers(_UNITS, _CLASSES, "softmax")


def linear_start(row: Row) -> list[Any]:
    """Return a linear cell that the row's cell can imitate, and the row's read-out.

    Regrouping a kernel's factors to make one gate of it doubles the rank, so this has half.
    """
    sizes = {"cores": row.cores, "rank": row.rank // 2} if row.cores else {"rank": 2}
    return [_cell(**sizes, activation=None, orthogonal=True), gated(row)[1]]


def reader() -> list[Any]:
    """Return the layers from raw images to standardised pixels in the task's order."""
    return [
        keras.layers.Reshape((PIXELS, 1)),
        keras.layers.Rescaling(1 / (255 * _DEVIATION), -_MEAN / _DEVIATION),
        PermuteSteps(PERMUTATION_SEED),
    ]


def _cell(**options: Any) -> TTSimpleRNN:
    start = keras.initializers.RandomNormal(stddev=_INPUT_SPREAD)
    return TTSimpleRNN(_UNITS, use_bias=False, kernel_initializer=start, **options)
