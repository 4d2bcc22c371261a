"""The models for permuted MNIST: those of the paper's Table 2, and ours."""

from dataclasses import dataclass
from typing import Any

from keras_ttrnn.layers.compat import keras
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.permutation import PermuteSteps
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN
from keras_ttrnn.paper.rows import Row
from keras_ttrnn.tasks.classifier import PERMUTATION_SEED

PIXELS = 784

_UNITS = 256
_CLASSES = 10
_MEAN, _DEVIATION = 0.1307, 0.3081  # Of MNIST's pixels, from 0 to 1.


@dataclass(frozen=True)
class Orthogonal:
    """Our model: an orthogonal cell, and a read-out of its last state. Each field is a part of it.

    Attributes:
        is_orthogonal: False for an ordinary tanh cell of the same rank.
        learns: False to leave the cell as it was drawn.
        has_hidden_layer: False to put the softmax straight on the state.
    """

    is_orthogonal: bool = True
    learns: bool = True
    has_hidden_layer: bool = True


def layers_of(model: Row | Orthogonal, input_spread: float | None) -> list[Any]:
    """Return the layers from `(batch, steps, 1)` pixels to the probability of each digit.

    Args:
        input_spread: The deviation of the input kernel at the start. None for Keras's default.
    """
    options: dict[str, Any] = {}
    if input_spread is not None:
        options["kernel_initializer"] = keras.initializers.RandomNormal(stddev=input_spread)
    if isinstance(model, Row):
        return model.layers(_UNITS, _CLASSES, "softmax", **options)
    cell = TTSimpleRNN(
        _UNITS,
        rank=1,
        orthogonal=model.is_orthogonal,
        use_bias=False,
        trainable=model.learns,
        **options,
    )
    if not model.has_hidden_layer:
        return [cell, keras.layers.Dense(_CLASSES, activation="softmax")]
    hidden = TTDense(_UNITS, rank=12, activation="relu")
    return [cell, hidden, TTDense(_CLASSES, rank=6, activation="softmax")]


def reader() -> list[Any]:
    """Return the layers from raw images to standardised pixels in the task's order."""
    return [
        keras.layers.Reshape((PIXELS, 1)),
        keras.layers.Rescaling(1 / (255 * _DEVIATION), -_MEAN / _DEVIATION),
        PermuteSteps(PERMUTATION_SEED),
    ]
