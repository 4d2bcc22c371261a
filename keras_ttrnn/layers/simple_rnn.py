"""The plain recurrent cell, with no gates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.compat import Tensor, keras, register
from keras_ttrnn.layers.recurrence import Gates, Projection
from keras_ttrnn.layers.sequence import TTSequenceLayer


@dataclass(frozen=True)
class SimpleRNNEquations:
    activation: Callable[[Tensor], Tensor]
    sums_products = True

    def __call__(self, gates: Gates, x: Projection, states: Sequence[Tensor]) -> list[Tensor]:
        (total,) = gates.of_both(x, states[0])
        return [self.activation(total)]


@register
class TTSimpleRNNCell(TTCell):
    """One step of `TTSimpleRNN`, for `keras.layers.RNN` and any other wrapper of cells.

    It takes the arguments of `keras.layers.SimpleRNNCell`, and the TT arguments of `TTLSTM`.
    """

    twin = keras.layers.SimpleRNNCell
    gate_count = 1

    def equations(self) -> SimpleRNNEquations:
        return SimpleRNNEquations(self.activation)


@register
class TTSimpleRNN(TTSequenceLayer):
    """`keras.layers.SimpleRNN` with tensor trains for kernels.

    It takes the arguments of `keras.layers.SimpleRNN`, and the TT arguments of `TTLSTM`.
    """

    cell_class = TTSimpleRNNCell
    twin = keras.layers.SimpleRNN
