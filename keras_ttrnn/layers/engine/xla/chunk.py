"""The loops that XLA compiles: one chunk of one shard, forwards and backwards."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla

from keras_ttrnn.layers.backend.compat import Tensor, Tensors
from keras_ttrnn.layers.backend.devices import has_avx_512
from keras_ttrnn.layers.engine import contraction
from keras_ttrnn.layers.engine.contraction import Multiplier, ScanResult, einsum, swap
from keras_ttrnn.layers.engine.xla.differentiation import pull_back
from keras_ttrnn.layers.engine.xla.tiling import LENGTH
from keras_ttrnn.maths.graph.recurrence import Recurrence, Weights
from keras_ttrnn.maths.tt.plans import Step

Carry = TypeVar("Carry")
Gradients = tuple[Tensors, Weights]  # Of the states and of the weights.

_MAX_UNROLLED = 2
_LEAST_RECORDED_SUM = 32  # A shorter sum is quicker to add up again than to store.


class Chunk(NamedTuple):
    """The data of one tile, with these shapes, or of all the tiles of a batch."""

    inputs: Tensor  # (rows, LENGTH, width)
    mask: Tensor | None  # (rows, LENGTH, 1)
    state_dropout: Tensor | None  # (rows, units)
    steps: Tensor  # How many steps are real. XLA reads it at run time, and skips the others.


@dataclass(frozen=True)
class ChunkLoops:
    """The loops over the steps of one tile. States are `(rows, units)` throughout.

    The backward pass needs a *record* of each step: the states before it, and its costly products.
    It runs the chunk again to get those, so memory hardly grows with the length.
    """

    recurrence: Recurrence
    return_sequences: bool

    def forward(self, weights: Weights, chunk: Chunk, states: Tensors) -> ScanResult:
        return self._run(weights, chunk, states, records=False)[:2]

    def backward(
        self, weights: Weights, chunk: Chunk, start: Tensors, d_outputs: Tensors, carry: Gradients
    ) -> tuple[Gradients, Tensors]:
        """Take `carry` back to the chunk's start. Return that, and the inputs' gradient."""
        records = self._run(weights, chunk, start, records=True)[2]

        def body(t: Tensor, carry: Gradients) -> tuple[Gradients, Tensors]:
            d_states, d_weights = carry
            for d_output in d_outputs:
                d_states = [d_states[0] + tf.gather(d_output, t, axis=1), *d_states[1:]]
            record = [tf.gather(each, t) for each in records]
            states, products = record[: len(d_states)], record[len(d_states) :]
            with contraction.multiplying_with(_recalling(products)):
                d_step, d_x, d_states = pull_back(
                    lambda weights, x, states: self._step(weights, chunk, t, x, states),
                    (weights, tf.gather(chunk.inputs, t, axis=1), states),
                    d_states,
                )
            return (d_states, accumulate(d_weights, d_step)), [d_x]

        carry, (d_inputs,) = loop(body, carry, chunk.steps, size=LENGTH, reverse=True)
        return carry, [swap(d_inputs)]

    def _run(
        self, weights: Weights, chunk: Chunk, states: Tensors, records: bool
    ) -> tuple[Tensors, Tensors, Tensors]:
        def body(t: Tensor, states: Tensors) -> tuple[Tensors, Tensors]:
            record = list(states)
            with contraction.multiplying_with(_recording(record)):
                states = self._step(weights, chunk, t, tf.gather(chunk.inputs, t, axis=1), states)
            return states, [*states[: self.return_sequences], *(record if records else [])]

        states, stacks = loop(body, states, chunk.steps, size=LENGTH)
        outputs = [swap(output) for output in stacks[: self.return_sequences]]
        return states, outputs, stacks[self.return_sequences :]

    def _step(
        self, weights: Weights, chunk: Chunk, t: Tensor, x: Tensor, states: Tensors
    ) -> Tensors:
        mask = None if chunk.mask is None else tf.gather(chunk.mask, t, axis=1)
        arithmetic = contraction.OnTensors(_unfused)
        return self.recurrence.advance(arithmetic, weights, x, states, chunk.state_dropout, mask)


def loop(
    body: Callable[[Tensor, Carry], tuple[Carry, Tensors]],
    carry: Carry,
    count: Tensor,
    *,
    size: int | None = None,
    reverse: bool = False,
    parallel: int = 1,
) -> tuple[Carry, Tensors]:
    """Run `carry, values = body(index, carry)`, and stack each of the values by index.

    Args:
        size: The length of the stacks, if it is more than `count`. The rest is zeros.
        parallel: How many rounds may run at once, as far as `carry` allows.
    """
    if isinstance(count, int) and count <= _MAX_UNROLLED:  # 10% faster for a small layer.
        rounds: list[Tensors] = [[]] * count
        for index in sorted(range(count), reverse=reverse):
            carry, rounds[index] = body(index, carry)
        return carry, [tf.stack(values) for values in zip(*rounds, strict=True)]

    # The stacks must exist before the loop, and only a trace tells how many there are.
    traced = tf.function(body, autograph=False).get_concrete_function(tf.constant(0), carry)

    def run(done: Tensor, carry: Carry, stacks: list[tf.TensorArray]) -> tuple[object, ...]:
        index = count - 1 - done if reverse else done
        after, values = traced(index, carry)
        pairs = zip(stacks, values, strict=True)
        stacks = [stack.write(index, value) for stack, value in pairs]
        return done + 1, tf.nest.map_structure(_shaped_as, after, carry), stacks

    length = count if size is None else size
    stacks = [tf.TensorArray(value.dtype, length) for value in traced.structured_outputs[1]]
    _, carry, stacks = tf.while_loop(
        lambda done, *_: done < count, run, (0, carry, stacks), parallel_iterations=parallel
    )
    return carry, [stack.stack() for stack in stacks]


def accumulate(totals: Weights, terms: Weights) -> Weights:
    each = iter(terms.flat())
    return totals.map(lambda total: total + tf.cast(next(each), total.dtype))


def _shaped_as(value: Tensor, model: Tensor) -> Tensor:
    """Restore the static shape that a function traced for any size has forgotten."""
    return value if value.shape.is_subtype_of(model.shape) else tf.ensure_shape(value, model.shape)


def _recording(record: Tensors) -> Multiplier:
    """Multiply, and add the costly results to `record`."""

    def product(step: Step, matrix: Tensor, operand: Tensor) -> Tensor:
        result = einsum(step, matrix, operand)
        if _is_recorded(step, matrix):
            record.append(result)
        return result

    return product


def _recalling(record: Tensors) -> Multiplier:
    """Reuse what `_recording` kept, with a gradient whose left operands sum over their last axes.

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


def _unfused(values: Tensor) -> Tensor:
    """Keep XLA from fusing a transpose into what follows, where that would be slower.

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
