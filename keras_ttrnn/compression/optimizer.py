"""The optimizer of distillation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_ttrnn.backend.compat import Tensor

_MOMENTUM = 0.9
_MEMORY = 0.99
_MAX_SIDE = 256  # Turning a longer one costs more time than it saves.
_LEAST_SCALE = 0.05  # So that a bias that starts at zero can move.


class Soap:
    """Adam along the axes in which each matrix's gradients are uncorrelated.

    This is SOAP (Vyas and others, 2024). A rate is a share of each weight's own size at the start.
    """

    def __init__(self, weights: Sequence[Any]) -> None:
        self._slots = list(map(_Slot, weights))
        self.steps = tf.Variable(0.0)
        self.variables = [self.steps, *(each for slot in self._slots for each in slot.variables)]

    def apply(self, gradients: Sequence[Tensor], rate: Tensor) -> None:
        gradients = [tf.cast(tf.convert_to_tensor(each), tf.float32) for each in gradients]
        self.steps.assign_add(1)
        rate *= tf.sqrt(1 - _MEMORY**self.steps) / (1 - _MOMENTUM**self.steps)
        clipped, _ = tf.clip_by_global_norm(gradients, 1.0)
        for slot, gradient in zip(self._slots, clipped, strict=True):
            slot.apply(gradient, rate)

    def turn(self) -> None:
        """Find the axes anew. This is slow, and they change little after the first steps."""
        for slot in self._slots:
            for gram, axes in slot.sides.values():
                axes.assign(np.linalg.eigh(np.nan_to_num(gram.numpy()))[1])


class _Slot:
    def __init__(self, weight: Any) -> None:
        self._weight, values = weight, np.float32(weight.numpy())
        self._shape = (-1, values.shape[-1] if values.ndim else 1)
        matrix = values.reshape(self._shape)
        least = _LEAST_SCALE if 1 in matrix.shape else 1e-6
        self._scale = max(float(np.sqrt(np.mean(matrix**2))), least)
        self._mean, self._square = (tf.Variable(np.zeros_like(matrix)) for _ in range(2))
        self.sides = {
            axis: (tf.Variable(tf.zeros((size, size))), tf.Variable(tf.eye(size)))
            for axis, size in enumerate(matrix.shape)
            if min(matrix.shape) > 1 and size <= _MAX_SIDE
        }
        self.variables = [self._mean, self._square, *tf.nest.flatten(self.sides)]

    def apply(self, gradient: Tensor, rate: Tensor) -> None:
        gradient = tf.reshape(gradient, self._shape)
        for axis, (gram, _) in self.sides.items():
            gram.assign(_MEMORY * gram + tf.matmul(gradient, gradient, axis == 1, axis == 0))
        mean = self._mean.assign(_MOMENTUM * self._mean + (1 - _MOMENTUM) * gradient)
        square = _MEMORY * self._square + (1 - _MEMORY) * self._turned(gradient) ** 2
        step = self._turned(mean) * tf.math.rsqrt(self._square.assign(square) + 1e-24)
        step = self._turned(tf.clip_by_value(step, -10, 10), back=True) * (rate * self._scale)
        self._weight.assign_sub(tf.cast(tf.reshape(step, self._weight.shape), self._weight.dtype))

    def _turned(self, matrix: Tensor, back: bool = False) -> Tensor:
        for axis, (_, axes) in self.sides.items():
            if axis == 0:
                matrix = tf.matmul(axes, matrix, transpose_a=not back)
            else:
                matrix = tf.matmul(matrix, axes, transpose_b=back)
        return matrix
