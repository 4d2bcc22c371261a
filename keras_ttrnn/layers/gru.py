"""The gated recurrent unit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from keras_ttrnn.backend.compat import Tensor, keras, register
from keras_ttrnn.engine.recurrence import Gates, Projection
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.sequence import TTSequenceLayer


@dataclass(frozen=True)
class GRUEquations:
    activation: Callable[[Tensor], Tensor]
    gate_activation: Callable[[Tensor], Tensor]
    reset_after: bool
    sums_products = False

    def __call__(self, gates: Gates, x: Projection, states: Sequence[Tensor]) -> list[Tensor]:
        (h,) = states
        x_keep, x_reset, x_candidate = gates.of_input(x)
        h_keep, h_reset, h_candidate = gates.of_state(h)
        keep = self.gate_activation(x_keep + h_keep)
        reset = self.gate_activation(x_reset + h_reset)
        h_candidate = reset * h_candidate if self.reset_after else gates.of_state(reset * h)[2]
        return [keep * h + (1 - keep) * self.activation(x_candidate + h_candidate)]


@register
class TTGRUCell(TTCell):
    """One step of `TTGRU`, for `keras.layers.RNN` and any other wrapper of cells.

    It takes the arguments of `keras.layers.GRUCell`, and the TT arguments of `TTLSTM`.
    """

    twin = keras.layers.GRUCell
    gate_count = 3

    def __init__(
        self,
        units: int,
        *,
        recurrent_activation: Any = "sigmoid",
        reset_after: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(units, **kwargs)
        self.recurrent_activation = keras.activations.get(recurrent_activation)
        self.reset_after = bool(reset_after)

    def equations(self) -> GRUEquations:
        return GRUEquations(self.activation, self.recurrent_activation, self.reset_after)

    def bias_shape(self) -> tuple[int, ...]:
        return (2, *super().bias_shape()) if self.reset_after else super().bias_shape()

    def twin_config(self) -> dict[str, Any]:
        return {
            **super().twin_config(),
            "recurrent_activation": keras.activations.serialize(self.recurrent_activation),
            "reset_after": self.reset_after,
        }


@register
class TTGRU(TTSequenceLayer):
    """`keras.layers.GRU` with tensor trains for kernels.

    It takes the arguments of `keras.layers.GRU`, and the TT arguments of `TTLSTM`.

    >>> TTGRU(256, cores=2, rank=4).compute_output_shape((32, 10, 40))[-1]
    256
    """

    cell_class = TTGRUCell
    twin = keras.layers.GRU
