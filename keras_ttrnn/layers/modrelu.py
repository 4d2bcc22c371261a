"""modReLU (Arjovsky, Shah and Bengio, 2016), which changes a value's size and keeps its sign."""

from typing import Any

from keras_ttrnn.layers import kernel
from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.engine.activations import modrelu as modrelu


def add_offset(layer: Any, units: int) -> Any:
    return layer.add_weight(name="modrelu_offset", shape=(units,), initializer="zeros")


@register
class ModReLU(keras.layers.Layer):
    """The `activation` that `expand` gives to Keras's `SimpleRNN`, which has no modReLU."""

    def __init__(self, units: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units
        self.offset = add_offset(self, units)  # Keras's cells do not build their activations.
        self.built = True

    def call(self, inputs: Tensor) -> Tensor:
        return modrelu(inputs, kernel.read(self.offset, ops.dtype(inputs)))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "units": self.units}
