"""The LSTM: its equations, its cell and its sequence layer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from keras_ttrnn.layers.arguments import Identifier
from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.maths.graph.recurrence import Operations, Value


@dataclass(frozen=True)
class LSTMEquations:
    """One step. Every engine and every export runs this code, on its own kind of values."""

    sums_products = True
    fused_name = "lstm"

    def __call__(self, op: Operations, x: Value, states: Sequence[Value]) -> list[Value]:
        h, c = states
        write, forget, candidate, output = op.of_both(x, h)  # x W + h U + b
        c = op.sigma(forget) * c + op.sigma(write) * op.activation(candidate)
        h = op.sigma(output) * op.activation(c)
        return [h, c]


@register
class TTLSTMCell(TTCell):
    """One step of `TTLSTM`, for `keras.layers.RNN` and any other wrapper of cells.

    It takes the arguments of `keras.layers.LSTMCell`, and the TT arguments of `TTLSTM`.
    Like `TTLSTM`, it trains best with a rate near 0.01: `keras.optimizers.Adam(0.01)`.

    Examples:
        >>> layer = keras.layers.RNN(TTLSTMCell(256, cores=2, rank=4))
        >>> tuple(layer(ops.zeros((32, 10, 40))).shape)
        (32, 256)
    """

    twin = keras.layers.LSTMCell
    twin_keys = "recurrent_activation", "unit_forget_bias"
    gate_count = 4
    state_count = 2

    def __init__(
        self,
        units: int,
        *,
        recurrent_activation: Identifier = "sigmoid",
        unit_forget_bias: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(units, **kwargs)
        self.recurrent_activation = keras.activations.get(recurrent_activation)
        self.unit_forget_bias = bool(unit_forget_bias)

    def equations(self) -> LSTMEquations:
        return LSTMEquations()

    def initial_bias(self, shape: tuple[int, ...], dtype: str | None = None) -> Tensor:
        if not self.unit_forget_bias:
            return super().initial_bias(shape, dtype)
        write = self.bias_initializer((self.units,), dtype=dtype)
        rest = self.bias_initializer((2 * self.units,), dtype=dtype)
        return ops.concatenate([write, ops.ones_like(write), rest], axis=0)


@register
class TTLSTM(TTSequenceLayer):
    """`keras.layers.LSTM` with tensor trains for kernels.

    Train it with `keras.optimizers.Adam(0.01)`. At Adam's default rate of 0.001, it learns much
    more slowly than the dense layer.

    Examples:
        >>> layer = TTLSTM(256, cores=2, rank=4, return_sequences=True)
        >>> tuple(layer(ops.zeros((32, 10, 40))).shape)
        (32, 10, 256)
        >>> layer.count_params()  # The dense layer has 304,128.
        6784

    Args:
        units: The width of the output and of each state.
        cores: The number of cores in a train, from 1 to 8. Default: 2.
        rank: The size of the bonds between cores: one integer, or one for each bond. Default: 4.
        factoring: "balanced" (the default) splits rows and columns evenly among the cores.
            "low_rank" makes the kernel a product of two narrow matrices.
        recurrent_cores, recurrent_rank, recurrent_factoring: The same for the recurrent kernel
            alone. Default: those of the input kernel. With one core it is a dense matrix.
        layout: How the gates share trains: "merged" (the default), "gate_core" or "per_gate".
            At equal rank "per_gate" is the largest and slowest. With "gate_core" each kernel has
            its own mixing matrix, so a cell has `gates * gate_rank` more than the paper counts.
        gate_rank: For "gate_core", the number of shared matrices that are mixed into the gates.
            Default: the rank, but at most the number of gates.
        input_factors: The input width's factors, one for each core. Default: balanced ones.
            Their product may be up to twice the width, and the rest is padding: 97 becomes 10x10.
        unit_factors: The same for `units`. If the two kernels are balanced trains of different
            lengths, this and the next are the recurrent one's.
        gate_unit_factors: For "merged", the same for the width of all the gates together.
        **kwargs: The arguments of `keras.layers.LSTM`, with the same names and defaults.
    """

    cell_class = TTLSTMCell
    twin = keras.layers.LSTM
