"""The convolution over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.arguments import Config, InputShape
from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import known, ops
from keras_ttrnn.layers.dense import TTDense
from keras_ttrnn.maths.tt.decomposition import Array

_WINDOW = ("kernel_size", "strides", "dilation_rate", "padding")
_PADDINGS = ("valid", "same", "causal")


@register
class TTConv1D(TTDense):
    """`keras.layers.Conv1D` with a tensor train for a kernel: a `TTDense` of each window.

    The train holds `kernel.reshape(-1, filters)`, so `input_factors` are those of the number of
    taps times that of channels.

    Examples:
        >>> layer = TTConv1D(64, 3, strides=2, padding="same", rank=8, factoring="low_rank")
        >>> tuple(layer(ops.zeros((32, 9, 128))).shape)
        (32, 5, 64)
        >>> layer.count_params()  # The dense layer has 24,640.
        3648

    The arguments are those of `keras.layers.Conv1D`, without groups, and those of `TTDense`.
    """

    twin = keras.layers.Conv1D
    twin_keys = ("filters", *TTDense.twin_keys[1:], *_WINDOW)
    groups = 1
    data_format = "channels_last"

    def __init__(
        self,
        filters: int,
        kernel_size: int | Sequence[int],
        *,
        strides: int | Sequence[int] = 1,
        padding: str = "valid",
        dilation_rate: int | Sequence[int] = 1,
        **kwargs: Any,
    ) -> None:
        if padding not in _PADDINGS:
            raise ValueError(f"`padding` must be one of {_PADDINGS}. Received: padding={padding!r}")
        kwargs.setdefault("supports_masking", False)
        super().__init__(arguments.integer("filters", filters), **kwargs)
        self.filters, self.padding = self.units, padding
        self.kernel_size = _one("kernel_size", kernel_size)
        self.strides = _one("strides", strides)
        self.dilation_rate = _one("dilation_rate", dilation_rate)
        self.input_spec = keras.layers.InputSpec(ndim=3)

    @property
    def _reach(self) -> int:
        """How many steps lie after a window's first."""
        return (self.kernel_size[0] - 1) * self.dilation_rate[0]

    def build(self, input_shape: InputShape) -> None:
        channels = arguments.input_width(input_shape)
        super().build((None, self.kernel_size[0] * channels))
        self.input_spec = keras.layers.InputSpec(ndim=3, axes={-1: channels})

    def call(self, inputs: Tensor) -> Tensor:
        padded = self._padded(ops.convert_to_tensor(inputs))
        # One gather is several times quicker than a slice for each tap, forward and backward.
        starts = ops.arange(0, ops.shape(padded)[1] - self._reach, self.strides[0])
        offsets = ops.arange(0, self._reach + 1, self.dilation_rate[0])
        taps = ops.take(padded, starts[:, None] + offsets, axis=1)
        width = self.kernel_size[0] * padded.shape[2]
        return super().call(ops.reshape(taps, (*ops.shape(taps)[:2], width)))

    def _padded(self, inputs: Tensor) -> Tensor:
        if self.padding == "valid":
            return inputs
        total, (stride,) = self._reach, self.strides
        if self.padding == "same" and stride > 1:  # Only as far as the last window reaches.
            total -= (ops.shape(inputs)[1] - 1) % stride
            total = ops.maximum(total, 0) if known(total) is None else max(total, 0)
        front = total // 2 if self.padding == "same" else total
        return ops.pad(inputs, [(0, 0), (front, total - front), (0, 0)])

    def compute_output_shape(self, input_shape: InputShape) -> tuple[int | None, ...]:
        batch, steps, _ = input_shape
        if steps is not None:
            steps = len(range(0, steps - self._reach * (self.padding == "valid"), self.strides[0]))
        return batch, steps, self.filters

    def dense_weights(self) -> list[Array]:
        """Return the arrays that `keras.layers.Conv1D.set_weights` takes."""
        matrix, *bias = super().dense_weights()
        return [matrix.reshape(*self.kernel_size, -1, self.filters), *bias]

    def approximate(self, weights: list[Array]) -> None:
        """Set the cores to the TT-SVD of the Keras twin's weights."""
        super().approximate([np.reshape(weights[0], (-1, self.filters)), *weights[1:]])

    def get_config(self) -> Config:
        return {**super().get_config(), "supports_masking": self.supports_masking}


def _one(name: str, value: object) -> tuple[int]:
    """Keras takes a number, or a sequence of one, and holds a tuple."""
    if isinstance(value, list | tuple) and len(value) == 1:
        (value,) = value
    return (arguments.integer(name, value),)
