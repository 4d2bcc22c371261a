"""Biases that give a gated layer a long memory from the start."""

from collections.abc import Sequence

import numpy as np

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.initializers import generator_for


@register
class ChronoBias(keras.initializers.Initializer):
    """The chrono initializer of Tallec and Ollivier, for the bias of an LSTM or a GRU.

    Each unit starts with a memory of between 2 and `steps` steps, drawn uniformly. The gate that
    keeps the state (an LSTM's forget gate, a GRU's update gate) gets the bias log(memory - 1). An
    LSTM's input gate gets its negative, and all other biases are zero. This assumes the default
    `recurrent_activation`, a sigmoid.

    It works in `TTLSTM`, `TTGRU`, their cells and Keras's own. An LSTM needs
    `unit_forget_bias=False`, and raises an error when it is built without it.

    Examples:
        >>> from keras_ttrnn import TTGRU, TTLSTM
        >>> gru = TTGRU(64, bias_initializer=ChronoBias(64, steps=500))
        >>> lstm = TTLSTM(64, bias_initializer=ChronoBias(64, steps=500), unit_forget_bias=False)

    Args:
        units: The layer's `units`. Keras tells an initializer only the size of the bias, so this
            is how it finds the gates.
        steps: The longest memory, at least 2. Usually this is the length of the sequences.
        seed: An integer, for the same biases at every call.
    """

    def __init__(self, units: int, steps: int, seed: int | None = None) -> None:
        self.units = arguments.integer("units", units)
        self.steps = arguments.integer("steps", steps)
        if self.steps < 2:
            raise ValueError(f"`steps` must be at least 2. Received: steps={steps!r}")
        self.seed = None if seed is None else int(seed)

    def __call__(self, shape: Sequence[int], dtype: str | None = None) -> Tensor:
        shape, units = tuple(shape), self.units
        keep = np.log(generator_for(self).uniform(1, self.steps - 1, units))
        bias = np.zeros(shape)
        if shape == (4 * units,):  # An LSTM's gates: input, forget, candidate, output.
            bias[: 2 * units] = np.concatenate([-keep, keep])
        elif shape in ((3 * units,), (2, 3 * units)):  # A GRU's: update, reset, candidate.
            bias.flat[:units] = keep  # With `reset_after` there are two rows, which are added.
        else:
            raise ValueError(
                f"`ChronoBias(units={units})` is the `bias_initializer` of an LSTM or a GRU of "
                f"{units} units. An LSTM also needs `unit_forget_bias=False`, or it would set the "
                f"forget gate's bias to 1. Received: a request for the shape {shape}"
            )
        return ops.convert_to_tensor(bias, dtype or keras.backend.floatx())

    def get_config(self) -> dict[str, int | None]:
        return {"units": self.units, "steps": self.steps, "seed": self.seed}
