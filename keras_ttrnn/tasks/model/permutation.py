"""The fixed shuffle of time steps that makes "permuted" tasks."""

from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import Tensor, keras, register
from keras_ttrnn.backend.ops import ops


@register
class PermuteSteps(keras.layers.Layer):
    """Reorder the steps of every sequence in the one way that `seed` fixes."""

    def __init__(self, seed: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.seed = int(seed)

    def call(self, inputs: Tensor) -> Tensor:
        # Saved models hold the seed alone. NumPy promises never to change `RandomState`'s stream.
        order = np.random.RandomState(self.seed).permutation(inputs.shape[1])
        return ops.take(inputs, order.astype("int32"), axis=1)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "seed": self.seed}
