"""The recurrent cell with no gates, its orthogonal form, and the modReLU that suits that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from keras_ttrnn.layers import kernel, orthogonal
from keras_ttrnn.layers.arguments import Config, InputShape
from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.cell import TTCell
from keras_ttrnn.layers.engine.activations import modrelu
from keras_ttrnn.layers.sequence import TTSequenceLayer
from keras_ttrnn.maths.graph.recurrence import Operations, Value
from keras_ttrnn.maths.tt.decomposition import Array


@register
class ModReLU(keras.layers.Layer):
    """modReLU (Arjovsky, Shah and Bengio, 2016), as the layer that `expand` gives `SimpleRNN`."""

    def __init__(self, units: int, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.units = units
        self.offset = _add_offset(self)  # Keras's cells do not build their activations.
        self.built = True

    def call(self, inputs: Tensor) -> Tensor:
        return modrelu(inputs, kernel.read(self.offset, ops.dtype(inputs)))

    def get_config(self) -> Config:
        return {**super().get_config(), "units": self.units}


def _add_offset(layer: keras.layers.Layer) -> Tensor:
    return layer.add_weight(name="modrelu_offset", shape=(layer.units,), initializer="zeros")


@dataclass(frozen=True)
class SimpleRNNEquations:
    sums_products = True

    def __call__(self, op: Operations, x: Value, states: Sequence[Value]) -> list[Value]:
        (total,) = op.of_both(x, states[0])
        return [op.activation(total)]


@register
class TTSimpleRNNCell(TTCell):
    """One step of `TTSimpleRNN`, for `keras.layers.RNN` and any other wrapper of cells.

    It takes the arguments of `keras.layers.SimpleRNNCell`, and those that `TTSimpleRNN` adds.
    As for that layer, start with `keras.optimizers.Adam(0.003)`.
    """

    twin = keras.layers.SimpleRNNCell
    gate_count = 1

    def __init__(self, units: int, *, orthogonal: bool = False, **kwargs: Any) -> None:
        activation = kwargs.pop("activation", "modrelu" if orthogonal else "tanh")
        is_modrelu = activation == "modrelu" or activation is modrelu
        super().__init__(units, activation=modrelu if is_modrelu else activation, **kwargs)
        self.orthogonal = bool(orthogonal)
        if self.orthogonal:
            self._check_orthogonal()

    def equations(self) -> SimpleRNNEquations:
        return SimpleRNNEquations()

    def build(self, input_shape: InputShape) -> None:
        super().build(input_shape)
        if self.activation is modrelu:
            self.activation_weights = [_add_offset(self)]

    def add_recurrent_weights(self) -> list[Tensor]:
        if self.orthogonal:
            return orthogonal.add_angles(self, self.recurrent_shape.train)
        return super().add_recurrent_weights()

    def recurrent_trains(self, dtype: str) -> list[list[Tensor]]:
        if self.orthogonal:
            angles = self.recurrent_kernel_cores
            return [orthogonal.read_train(self.recurrent_shape.train, angles, dtype)]
        return super().recurrent_trains(dtype)

    def approximate(self, weights: list[Array]) -> None:
        if self.orthogonal:
            raise ValueError("TT-SVD does not give orthogonal cores. Use `orthogonal=False`.")
        super().approximate(weights)

    def train_config(self) -> Config:
        named = {"activation": "modrelu"} if self.activation is modrelu else {}
        return {**super().train_config(), "orthogonal": self.orthogonal, **named}

    def twin_config(self) -> Config:
        config = super().twin_config()
        if self.activation is modrelu:
            layer = ModReLU(self.units, name="modrelu", dtype=self.dtype_policy.name)
            config["activation"] = keras.layers.serialize(layer)
        return config

    def _check_orthogonal(self) -> None:
        for name in ("recurrent_regularizer", "recurrent_constraint"):
            if getattr(self, name) is not None:
                raise ValueError(
                    f"An orthogonal kernel has a fixed size, so `{name}` has nothing to act on. "
                    "Remove it, or use `orthogonal=False`."
                )
        if self._design.recurrent_train.factoring == "low_rank":
            raise ValueError(
                "A low-rank matrix is not orthogonal. Use recurrent_factoring='balanced', or "
                "`orthogonal=False`."
            )
        train = self.recurrent_shape.train
        factors = train.input_factors
        if self.layout != "merged" or train.output_factors != factors:
            raise ValueError(
                "`orthogonal=True` needs square cores and no gate core. Remove `layout` and "
                f"`gate_unit_factors`. Received: layout={self.layout!r}, "
                f"gate_unit_factors={self.gate_unit_factors}"
            )
        if math.prod(factors) != self.units:
            raise ValueError(
                "Padding would make the kernel not orthogonal, so `unit_factors` must multiply to "
                f"`units`. Use units={math.prod(factors)}, or give exact factors. "
                f"Received: units={self.units}, unit_factors={factors}"
            )
        if max(factors) > orthogonal.MAX_FACTOR:
            raise ValueError(
                f"An orthogonal core's factor is limited to {orthogonal.MAX_FACTOR}. Raise "
                f"`cores`. Received: cores={self.cores}, unit_factors={factors}"
            )


@register
class TTSimpleRNN(TTSequenceLayer):
    """`keras.layers.SimpleRNN` with tensor trains for kernels.

    Start with `keras.optimizers.Adam(0.003)`. Without gates, it may do worse at the rate of 0.01
    that suits `TTLSTM` and `TTGRU`.

    Examples:
        >>> layer = TTSimpleRNN(256, rank=1, orthogonal=True)
        >>> layer.build((32, 784, 1))
        >>> layer.count_params()  # The dense layer has 66,048.
        784

    Args:
        units: The width of the output and of the state.
        orthogonal: Whether the recurrent kernel is an orthogonal matrix, and stays one in training.
            Gradients then neither vanish nor explode in it. Default: False. Its variables are
            angles of plane rotations, in units of 1/64 radian so that one Adam rate suits the whole
            model, and `recurrent_initializer` gives only their seed. It refuses padded units, a
            factor over 128, another layout, and a recurrent regularizer or constraint.
        activation: Any of Keras's, or "modrelu": sign(z) relu(|z| + b), with a b for each unit.
            Default: "modrelu" if `orthogonal`, and "tanh" otherwise. Keras has no modReLU, so such
            a model needs this package even after `expand`.
        **kwargs: The arguments of `keras.layers.SimpleRNN`, and the TT arguments of `TTLSTM`.
    """

    cell_class = TTSimpleRNNCell
    twin = keras.layers.SimpleRNN
