"""Train a linear recurrent layer cheaply, and start an LSTM or GRU from it."""

from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import Tensor, keras
from keras_ttrnn.backend.ops import ops
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.layers.simple_rnn import TTSimpleRNN

_SHUT = 8.0  # The bias that holds a gate open or shut.
_INPUT_SPREAD = 2e-4  # Keeps the states where tanh is all but linear.


def is_linear(layer: Any) -> bool:
    return isinstance(layer, TTSimpleRNN) and layer.cell.activation is keras.activations.linear


class ByImpulseResponse(keras.layers.Layer):
    """The last state of a linear layer with one input and no bias.

    That state is the sum of each input times the layer's response to a 1 at the same step. So the
    layer reads one impulse, whatever the size of the batch, and the rest is one product.
    """

    def __init__(self, linear: Any) -> None:
        super().__init__(trainable=linear.trainable)
        self.layer = type(linear).from_config({**linear.get_config(), "return_sequences": True})

    def build(self, input_shape: Any) -> None:
        self.layer.build(input_shape)

    def call(self, inputs: Tensor) -> Tensor:
        impulse = ops.one_hot(0, inputs.shape[1], dtype=self.compute_dtype)
        responses = self.layer(impulse[None, :, None])[0]
        return inputs[..., 0] @ ops.flip(responses, 0)


def imitate(linear: list[Any], gated: list[Any], cell: str) -> None:
    """Set an LSTM or GRU and its read-out to compute what a linear layer and its read-out do.

    The candidate gate takes the linear layer's kernels, and the other gates let it through.
    """
    kernel, recurrent = linear[0].dense_weights()
    units, through = len(recurrent), 1 / (1 + np.exp(-_SHUT))
    if cell == "lstm":  # Input, forget, candidate, output.
        bias = _SHUT * np.repeat([1, -2, 0, 1], units)
        gain = through**2
    else:  # Update, reset, candidate. There is a second row of biases.
        bias = _SHUT * np.repeat([[-2, 1, 0], [0, 0, 0]], units, axis=1)
        gain = through
    gated[0].build((None, None, len(kernel)))
    gated[1].build((None, units))
    shrink = _INPUT_SPREAD / kernel.std()
    candidate = np.eye(bias.shape[-1] // units)[2]
    weights = [np.kron(candidate, shrink * kernel), np.kron(candidate, recurrent / gain), bias]
    if isinstance(gated[0], TTSequenceLayer):
        gated[0].approximate(weights)
    else:
        gated[0].set_weights(weights)
    *factors, offsets = linear[1].get_weights()
    gated[1].set_weights([*(part / shrink ** (1 / len(factors)) for part in factors), offsets])
