"""A step of a plan in training: recorded on the way forward, and recalled for its gradient."""

from collections.abc import Callable

import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla

from keras_ttrnn.layers.backend.compat import Tensor
from keras_ttrnn.layers.backend.devices import has_avx_512
from keras_ttrnn.layers.engine.products import Product, einsum
from keras_ttrnn.maths.tt.plans import Step

_LEAST_RECORDED_SUM = 32  # A shorter sum is quicker to add up again than to store.


def recording(record: list[Tensor]) -> Product:
    """Multiply, and add the costly results to `record`."""

    def product(step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
        result = einsum(step, matrix, operand)
        if _is_recorded(step, matrix):
            record.append(result)
        return result

    return product


def recalling(record: list[Tensor]) -> Product:
    """Take what `recording` kept, and give it a gradient whose left operands sum their last axes.

    XLA has fast CPU kernels for that form alone. TensorFlow's own gradient takes three times as
    long for the matrix.
    """
    results = iter(record)

    def product(step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
        pull_back = _pull_back_last if step.is_last else _pull_back_earlier

        @tf.custom_gradient
        def recalled(matrix: Tensor, operand: Tensor) -> tuple[Tensor, Callable[..., Tensor]]:
            result = next(results) if _is_recorded(step, matrix) else einsum(step, matrix, operand)
            return result, lambda d: pull_back(matrix, operand, d)

        return recalled(matrix, operand)

    return product


def settled(values: Tensor) -> Tensor:
    """Finish a transpose before its values are used, where that is faster.

    For AVX-512, XLA compiles a fused transpose to read one number at a time. For AVX2 it does not,
    and there the extra pass would cost a tenth.
    """
    if tf.executing_eagerly() or not has_avx_512():
        return values
    return tf.custom_gradient(lambda x: (_barrier(x), lambda d: d))(values)


def _is_recorded(step: Step, matrix: Tensor) -> bool:
    return bool(matrix.shape[step.summed_axes[1]] >= _LEAST_RECORDED_SUM)


def _pull_back_last(matrix: Tensor, operand: Tensor, d_product: Tensor) -> tuple[Tensor, Tensor]:
    contracted, produced = matrix.shape
    rows = tf.reshape(operand, (-1, contracted))
    d_rows = tf.reshape(tf.transpose(d_product, (1, 0, 2)), (-1, produced))
    d_operand = d_rows @ _transposed(matrix)
    return _transposed(rows) @ d_rows, tf.reshape(d_operand, tf.shape(operand))


def _pull_back_earlier(matrix: Tensor, operand: Tensor, d_product: Tensor) -> tuple[Tensor, Tensor]:
    produced, contracted = matrix.shape
    columns = tf.reshape(tf.transpose(operand, (1, 0, 2)), (contracted, -1))
    d_columns = tf.reshape(tf.transpose(d_product, (1, 0, 2)), (produced, -1))
    d_operand = tf.einsum("io,aob->aib", _transposed(matrix), d_product)
    return tf.matmul(d_columns, columns, transpose_b=True), d_operand


def _transposed(matrix: Tensor) -> Tensor:
    """Transpose in memory, in the graph that the matrix comes from: a weight's is outside the loop.

    Without the barrier, XLA would fold this into a slow product.
    """
    if tf.executing_eagerly():
        return tf.transpose(matrix)
    with matrix.graph.as_default():
        return _barrier(tf.transpose(matrix))


def _barrier(values: Tensor) -> Tensor:
    return xla.optimization_barrier(values)[0]
