"""The models for permuted MNIST, as lists of layers."""

from dataclasses import dataclass

from keras_ttrnn.cli.experiments.paper.rows import Row
from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.layers.initializers import ChronoBias
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN
from keras_ttrnn.tasks.layers import PERMUTATION_SEED, PermuteSteps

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

    def layers(self) -> list[keras.layers.Layer]:
        cell = TTSimpleRNN(
            _UNITS,
            use_bias=False,
            kernel_initializer=keras.initializers.RandomNormal(stddev=_INPUT_SPREAD),
            rank=2,
            activation=self.activation,
            orthogonal=self.is_orthogonal,
            trainable=self.learns,
        )
        if not self.has_hidden_layer:
            return [cell, keras.layers.Dense(_CLASSES, activation="softmax")]
        hidden = TTDense(_UNITS, rank=12, activation="relu")
        return [cell, hidden, TTDense(_CLASSES, rank=6, activation="softmax")]


def gated(row: Row, chrono: bool = False) -> list[keras.layers.Layer]:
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
        PermuteSteps(PERMUTATION_SEED),
    ]


def is_linear(layer: keras.layers.Layer) -> bool:
    return isinstance(layer, TTSimpleRNN) and layer.cell.activation is keras.activations.linear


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
