"""The fixed shuffle of time steps that makes "permuted" tasks."""

from typing import Any

import numpy as np

from keras_ttrnn.layers.backend.compat import Tensor, keras, register
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.maths.graph.nodes import Permuted, Signal

PERMUTATION_SEED = 0  # Part of the task, so it does not follow the recipe's seed.


@register
class PermuteSteps(keras.layers.Layer):
    """Reorder the steps of every sequence in the one way that `seed` fixes."""

    def __init__(self, seed: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.seed = int(seed)

    def call(self, inputs: Tensor) -> Tensor:
        return ops.take(inputs, self._order(inputs.shape[1]), axis=1)

    def as_graph(self, x: Signal) -> Signal:
        assert x.node.clock
        assert x.node.clock.declared
        return Signal(Permuted(x.node, self._order(x.node.clock.steps(x.node.clock.declared))), 3)

    def _order(self, steps: int) -> Any:
        # Saved models hold the seed alone. NumPy promises never to change `RandomState`'s stream.
        return np.random.RandomState(self.seed).permutation(steps).astype("int32")

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "seed": self.seed}
