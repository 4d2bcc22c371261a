"""The convolution that a model of a stream may have before its recurrent layer."""

from typing import Any

import numpy as np

from keras_ttrnn.layers import arguments
from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import as_array, ops
from keras_ttrnn.maths.graph import functions as f
from keras_ttrnn.maths.graph.moving import regrouped
from keras_ttrnn.maths.graph.nodes import Constant, Matrix, Node, Product, Signal

TAPS = 5


@register
class CausalBlock(keras.layers.Layer):
    """A causal separable convolution, batch normalisation and a ReLU. It passes a mask on.

    An output stands at the last of its `stride` steps, and a short last group gives none.
    """

    def __init__(self, channels: int, stride: int = 1, taps: int = TAPS, **kwargs: Any) -> None:
        arguments.take_format_version(kwargs)
        super().__init__(**kwargs)
        self.channels, self.stride, self.taps = int(channels), int(stride), int(taps)
        self.supports_masking = True
        self.over_time = keras.layers.DepthwiseConv1D(
            taps, stride, use_bias=False, name="over_time"
        )
        self.normalise = keras.layers.BatchNormalization(momentum=0.9, name="normalise")

    @property
    def in_words(self) -> str:
        sizes = f"{self.taps} taps, {self.channels} channels and a stride of {self.stride}"
        return f"A causal separable convolution of {sizes}; batch normalisation; a ReLU"

    @staticmethod
    def parameters(inputs: int, channels: int) -> int:
        return inputs * (TAPS + channels) + 4 * channels

    def build(self, input_shape: Any) -> None:
        self.kernel = self.add_weight(name="kernel", shape=(input_shape[-1], self.channels))
        self.over_time.build((None, None, input_shape[-1]))
        self.normalise.build((None, None, self.channels))
        self.built = True

    def call(self, x: Tensor, training: bool = False) -> Tensor:
        return self.of_windows(ops.pad(x, ((0, 0), (self.taps - self.stride, 0), (0, 0))), training)

    def of_windows(self, x: Tensor, training: bool = False) -> Tensor:
        """Give an output for each whole window. A LiteRT stream keeps one, and calls this."""
        x = self.over_time(x)
        x = self.normalise(
            ops.tensordot(x, ops.cast(self.kernel, self.compute_dtype), 1), training=training
        )
        return keras.activations.relu(x)

    def as_graph(self, signal: Signal) -> Signal:
        steps, mask = self._steps(signal.node), signal.mask and self._steps(signal.mask)[-1]
        while len(steps) < self.taps:
            steps.insert(0, f.previous(steps[self.stride - 1], "history"))
        taps, norm = _array(self.over_time.weights[0])[:, :, 0], self.normalise
        first, *others = (
            step * Constant(tap, "tap") for step, tap in zip(steps, taps, strict=True)
        )
        scale = _array(norm.gamma) / np.sqrt(_array(norm.moving_variance) + norm.epsilon)
        mixed = Product(sum(others, first), Matrix(_array(self.kernel) * scale, "kernel", 1))
        offset = _array(norm.beta) - scale * _array(norm.moving_mean)
        return Signal(f.maximum(mixed + Constant(offset, "bias"), 0), 3, mask)

    def _steps(self, x: Node) -> list[Node]:
        group = regrouped(x, self.stride * x.size)
        return [group.part(step * x.size, x.size) for step in range(self.stride)]

    def compute_mask(self, x: Tensor, mask: Tensor = None) -> Tensor:
        return None if mask is None else mask[:, self.stride - 1 :: self.stride]

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape[0], input_shape[1] and input_shape[1] // self.stride, self.channels

    def get_config(self) -> dict[str, Any]:
        own = {"channels": self.channels, "stride": self.stride, "taps": self.taps}
        return {**super().get_config(), **own, "format_version": arguments.FORMAT_VERSION}


def _array(weight: Any) -> Any:
    return as_array(ops.convert_to_tensor(weight))
