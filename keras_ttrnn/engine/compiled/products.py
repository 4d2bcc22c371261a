"""A step of a plan, with the gradient that XLA runs fastest."""

from collections.abc import Callable

import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.engine.products import einsum
from keras_ttrnn.tt.plan import Step


def with_compiled_gradient(step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
    """Give the product a gradient whose left operands are summed over their last axes.

    XLA has fast CPU kernels for that form alone. TensorFlow's own gradient takes three times as
    long for the matrix.
    """
    pull_back = _pull_back_last if step.is_last else _pull_back_earlier

    @tf.custom_gradient
    def product(matrix: Tensor, operand: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        return einsum(step, matrix, operand), lambda d: pull_back(matrix, operand, d)

    return product(matrix, operand)


def _pull_back_last(matrix: Tensor, operand: Tensor, d_product: Tensor) -> tuple[Tensor, Tensor]:
    contracted, produced = matrix.shape
    rows = tf.reshape(operand, (-1, contracted))
    d_rows = tf.reshape(tf.transpose(d_product, (1, 0, 2)), (-1, produced))
    d_operand = tf.matmul(d_rows, matrix, transpose_b=True)
    return _transposed(rows) @ d_rows, tf.reshape(d_operand, tf.shape(operand))


def _pull_back_earlier(matrix: Tensor, operand: Tensor, d_product: Tensor) -> tuple[Tensor, Tensor]:
    produced, contracted = matrix.shape
    columns = tf.reshape(tf.transpose(operand, (1, 0, 2)), (contracted, -1))
    d_columns = tf.reshape(tf.transpose(d_product, (1, 0, 2)), (produced, -1))
    d_operand = tf.einsum("io,aob->aib", _transposed(matrix), d_product)
    return tf.matmul(d_columns, columns, transpose_b=True), d_operand


def _transposed(matrix: Tensor) -> Tensor:
    """Transpose in memory. Without the barrier, XLA would fold this into a slow product."""
    matrix = tf.transpose(matrix)
    return matrix if tf.executing_eagerly() else xla.optimization_barrier(matrix)[0]
