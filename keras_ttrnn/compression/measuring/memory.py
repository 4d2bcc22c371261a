"""What recurrent layers keep from one piece of a long sequence to the next."""

from typing import Any

import tensorflow as tf

from keras_ttrnn.layers.backend.compat import Tensor, keras
from keras_ttrnn.models.overriding import overridden


class Memory:
    """The states of one layer. No gradient passes through them."""

    def __init__(self, layer: keras.layers.RNN, batch_size: int) -> None:
        self._layer, self._call = layer, layer.call
        sizes = tf.nest.flatten(layer.cell.state_size)
        self._states = [tf.Variable(tf.zeros((batch_size, size))) for size in sizes]

    def forget(self) -> None:
        for state in self._states:
            state.assign(tf.zeros_like(state))

    @tf.autograph.experimental.do_not_convert
    def call(self, *args: Any, **kwargs: Any) -> Tensor:
        """Stand in for the layer's `call`, and go on from where the last one ended."""
        initial = [tf.cast(tf.identity(state), self._layer.compute_dtype) for state in self._states]
        with overridden(self._layer, return_state=True):
            output, *finals = self._call(*args, **{**kwargs, "initial_state": initial})
        for state, final in zip(self._states, finals, strict=True):
            state.assign(tf.cast(final, state.dtype))
        return output
