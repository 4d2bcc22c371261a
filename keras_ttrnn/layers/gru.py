"""The GRU: its equations, its cell and its sequence layer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from keras_ttrnn.layers.arguments import Identifier
from keras_ttrnn.layers.backend.compat import keras, register
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.maths.graph.recurrence import Operations, Value


@dataclass(frozen=True)
class GRUEquations:
    reset_after: bool
    sums_products = False

    @property
    def fused_name(self) -> str | None:
        return "gru" if self.reset_after else None

    def __call__(self, op: Operations, x: Value, states: Sequence[Value]) -> list[Value]:
        (h,) = states
        x_keep, x_reset, x_candidate = op.of_input(x)
        h_keep, h_reset, h_candidate = op.of_state(h)
        keep = op.sigma(x_keep + h_keep)
        reset = op.sigma(x_reset + h_reset)
        h_candidate = reset * h_candidate if self.reset_after else op.of_state(reset * h)[2]
        return [keep * h + (1 - keep) * op.activation(x_candidate + h_candidate)]


@register
class TTGRUCell(TTCell):
    """One step of `TTGRU`, for `keras.layers.RNN` and any other wrapper of cells.

    It takes the arguments of `keras.layers.GRUCell`, and the TT arguments of `TTLSTM`.
    Like `TTGRU`, it trains best with a rate near 0.01: `keras.optimizers.Adam(0.01)`.
    """

    twin = keras.layers.GRUCell
    twin_keys = "recurrent_activation", "reset_after"
    gate_count = 3

    def __init__(
        self,
        units: int,
        *,
        recurrent_activation: Identifier = "sigmoid",
        reset_after: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(units, **kwargs)
        self.recurrent_activation = keras.activations.get(recurrent_activation)
        self.reset_after = bool(reset_after)

    def equations(self) -> GRUEquations:
        return GRUEquations(self.reset_after)

    def bias_shape(self) -> tuple[int, ...]:
        return (2, *super().bias_shape()) if self.reset_after else super().bias_shape()


@register
class TTGRU(TTSequenceLayer):
    """`keras.layers.GRU` with tensor trains for kernels.

    Train it with `keras.optimizers.Adam(0.01)`. At Adam's default rate of 0.001, it learns much
    more slowly than the dense layer.

    It takes the arguments of `keras.layers.GRU`, and the TT arguments of `TTLSTM`.

    Examples:
        >>> TTGRU(256, cores=2, rank=4).compute_output_shape((32, 10, 40))[-1]
        256
    """

    cell_class = TTGRUCell
    twin = keras.layers.GRU
