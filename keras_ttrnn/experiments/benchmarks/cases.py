"""What is measured: a size of problem, and the layers that compete on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.layers.kinds import GATED_LAYERS

DENSE_FORMS = ("plain", "xla")

Row = dict[str, Any]

_MAX_DENSE_VALUES = 2**29


@dataclass(frozen=True)
class Case:
    name: str
    inputs: int
    units: int
    steps: int
    batch: int
    rank: int
    cores: int = 2
    layout: str = "merged"
    cell: str = "lstm"
    is_masked: bool = False
    returns_sequences: bool = False
    factoring: str = "balanced"
    recurrent_factoring: str | None = None
    recurrent_rank: int | None = None

    def check(self) -> None:
        """Refuse sizes that either layer could not run."""
        self.tt_layer()
        width = self.inputs + 4 * self.units
        values = (self.batch * self.steps + 4 * self.units) * width
        if values > _MAX_DENSE_VALUES:
            raise ValueError(
                f"The dense layer would need about {values:,} weights and activations, over the "
                f"limit of {_MAX_DENSE_VALUES:,}. Choose smaller sizes."
            )

    def tt_layer(self) -> Any:
        names = ("cores", "rank", "layout", "factoring", "recurrent_factoring", "recurrent_rank")
        sizes = {name: getattr(self, name) for name in names}
        return GATED_LAYERS[self.cell](self.units, **sizes, return_sequences=self.returns_sequences)

    def dense_layer(self) -> Any:
        return GATED_LAYERS[self.cell].twin(self.units, return_sequences=self.returns_sequences)

    def sequences(self) -> Tensor:
        return tf.random.stateless_normal((self.batch, self.steps, self.inputs), seed=(0, 0))

    def runner(self, form: str, training: bool) -> Callable[[], Any]:
        """Return one forward pass, or one with the weights' gradients, as a `tf.function`.

        Args:
            form: "tt", or one of `DENSE_FORMS`.
        """
        layer, x = self.tt_layer() if form == "tt" else self.dense_layer(), self.sequences()
        layer.build(x.shape)
        lengths = np.linspace(self.steps, self.steps / 2, self.batch).round()
        mask = {"mask": tf.sequence_mask(lengths, self.steps)} if self.is_masked else {}
        return runner(layer, x, training, form == "xla", **mask)


def runner(
    layer: Any, x: Tensor, training: bool, jit_compile: bool, **options: Tensor
) -> Callable[[], Any]:
    def run(x: Tensor, options: dict[str, Tensor]) -> Any:
        if not training:
            return layer(x, **options)
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum(layer(x, training=True, **options) ** 2)
        return tape.gradient(loss, layer.trainable_weights)

    function = tf.function(run, jit_compile=jit_compile)
    # Reading a result waits for an accelerator.
    return lambda: tf.nest.flatten(function(x, options))[-1].numpy()
