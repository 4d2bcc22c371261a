"""The einsum path on TensorFlow, compiled by XLA for tiles of a few fixed shapes.

XLA compiles again for every new shape, at about a second a time. So a batch is cut into *shards*
of a power-of-two number of rows, and time into *chunks* of a fixed length, both padded with
zeros. Shards also run side by side, and keep a step's intermediates in the processor's cache.
`_ChunkLoops` runs one tile in XLA, and `_TileLoops` goes over the tiles in ordinary TensorFlow.

TensorFlow cannot differentiate these loops, because the lists that a loop's gradient needs cannot
leave XLA. So the scan has a custom gradient, and takes second derivatives from `portable_scan`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import tensorflow as tf
from tensorflow.compiler.tf2xla.python.xla import optimization_barrier

from keras_ttrnn.layers.backend.compat import Tensor, Tensors
from keras_ttrnn.layers.backend.devices import has_avx_512, usable_cores
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.engine import contraction
from keras_ttrnn.layers.engine import differentiation as d
from keras_ttrnn.layers.engine.contraction import Multiplier, ScanInputs, ScanResult, einsum, swap
from keras_ttrnn.maths.graph.recurrence import Recurrence, Weights
from keras_ttrnn.maths.tt.plans import TYPICAL_BATCH, TYPICAL_STEPS, Step, Workload, power_of_two
from keras_ttrnn.maths.tt.shapes import KernelShape

Carry = TypeVar("Carry")
Sources = tuple[Weights, Tensor, Tensors]  # The weights, the inputs and the states.
Gradients = tuple[Tensors, Weights]  # Of the states and of the weights.

LENGTH = 32  # The steps in a chunk.

_GATE_VALUES_IN_CACHE = 2**14
_MIN_ROWS = 4  # Below this, a shard of its own costs more than it saves.
_ROW_LIMITS = (16, 64)
_MAX_ACCELERATOR_ROWS = 1024
_MAX_UNROLLED = 2
_LEAST_RECORDED_SUM = 32  # A shorter sum is quicker to add up again than to store.

_traced = functools.partial(tf.function, autograph=False, reduce_retracing=True)


def scan(
    recurrence: Recurrence, weights: Weights, data: ScanInputs, return_sequences: bool = False
) -> ScanResult:
    inputs, states, *held = data

    def plain(sources: Sources) -> ScanResult:
        data = ScanInputs(*sources[1:], *d.local(held))
        return contraction.portable_scan(recurrence, sources[0], data, return_sequences)

    if d.in_forward_mode((weights, inputs, states)) or not has_xla():
        return plain((weights, inputs, states))
    tiles = BatchTiling(inputs, recurrence.recurrent_kernel)
    loops = _tile_loops(_ChunkLoops(recurrence, return_sequences), workers())
    mask, dropout = (None if each is None else tiles.tile(each) for each in held)
    steps = tf.convert_to_tensor(tiles.steps)

    def forward(sources: Sources) -> tuple[ScanResult, Callable[[ScanResult], Sources]]:
        weights, (inputs, states) = sources[0], tiles.tile(sources[1:])
        batch = Chunk(inputs, mask, dropout, steps)
        results, starts = d.opaque(loops.forward, weights, batch, states)

        def backward(d_results: ScanResult) -> Sources:
            arguments = weights, batch, starts, tiles.tile(d_results)
            d_weights, d_inputs, d_states = d.opaque(loops.backward, *arguments)
            return d_weights, *tiles.untile((d_inputs, d_states))

        return tiles.untile(results), backward

    final, outputs = d.with_backward(forward, plain, (weights, inputs, states))
    for state in final:
        state.set_shape(states[0].shape)
    for output in outputs:
        output.set_shape((*inputs.shape[:2], recurrence.kernel.units))
    return final, outputs


def workers() -> int:
    """Return the number of shards that can run at once."""
    if _has_accelerator():
        return 1
    threads = tf.config.threading.get_inter_op_parallelism_threads()  # Negative for the caller's.
    return max(1, min(threads or usable_cores(), usable_cores()))


def workload(kernel: KernelShape, batch: int | None, steps: int | None, training: bool) -> Workload:
    """Return the products with a kernel that the tiles of a batch take, for the planner."""
    batch_size = TYPICAL_BATCH if batch is None else batch
    rows = _shard_rows(kernel, batch_size)
    products = (steps or TYPICAL_STEPS) * _cover(batch_size, rows)
    return Workload.of(rows, products, training=training)


class BatchTiling:
    """The tiles of one batch. A size is a tensor if the graph does not know it.

    `tile` reshapes each tensor of a nest as follows, and `untile` undoes that:

        (batch, width) -> (shards, rows, width)
        (batch, steps, width) -> (shards, rows, chunks, LENGTH, width)
    """

    def __init__(self, sequences: Tensor, kernel: KernelShape) -> None:
        self.batch_size, self.steps = ops.shape(sequences)[:2]
        self.rows = _shard_rows(kernel, self.batch_size)
        self.shards, self.chunks = _cover(self.batch_size, self.rows), _cover(self.steps, LENGTH)
        self.tile = functools.partial(tf.nest.map_structure, self._tile)
        self.untile = functools.partial(tf.nest.map_structure, self._untile)

    def _tile(self, values: Tensor) -> Tensor:
        padding, shape = [(0, self.shards * self.rows - self.batch_size)], [self.shards, self.rows]
        if values.shape.rank == 3:
            padding.append((0, self.chunks * LENGTH - self.steps))
            shape += [self.chunks, LENGTH]
        return tf.reshape(tf.pad(values, [*padding, (0, 0)]), (*shape, values.shape[-1]))

    def _untile(self, tiles: Tensor) -> Tensor:
        if tiles.shape.rank == 3:
            return tf.reshape(tiles, (-1, tiles.shape[-1]))[: self.batch_size]
        shape = (self.shards * self.rows, self.chunks * LENGTH, tiles.shape[-1])
        return tf.reshape(tiles, shape)[: self.batch_size, : self.steps]


def _shard_rows(kernel: KernelShape, batch_size: Tensor) -> Tensor:
    """Return the least power of two that gives each worker one shard, within the cache's limit."""
    if _has_accelerator():
        limit = _MAX_ACCELERATOR_ROWS
    else:
        fitting = power_of_two(_GATE_VALUES_IN_CACHE // (kernel.gates * kernel.units))
        limit = min(max(fitting, _ROW_LIMITS[0]), _ROW_LIMITS[1])
    rows: Tensor = 1
    for exponent in range(limit.bit_length() - 1):
        size = 1 << exponent
        is_full = batch_size > (size if size < _MIN_ROWS else size * workers())
        rows += size * _as_integer(is_full)  # Doubles it.
    return rows


def _cover(length: Tensor, size: Tensor) -> Tensor:
    """Return how many pieces of `size` cover `length`: one even if there is nothing to cover."""
    return (length + size - 1) // size + _as_integer(length == 0)


def _as_integer(condition: Tensor) -> Tensor:
    return tf.cast(condition, tf.int32) if tf.is_tensor(condition) else int(condition)


def _has_accelerator() -> bool:
    return any(device.device_type != "CPU" for device in tf.config.get_visible_devices())


def has_xla() -> bool:
    """A GPU that comes from a plug-in, such as tensorflow-metal, has none."""
    return bool(tf.test.is_built_with_gpu_support() or not tf.config.get_visible_devices("GPU"))


class Chunk(NamedTuple):
    """The data of one tile, with these shapes, or of all the tiles of a batch."""

    inputs: Tensor  # (rows, LENGTH, width)
    mask: Tensor | None  # (rows, LENGTH, 1)
    state_dropout: Tensor | None  # (rows, units)
    steps: Tensor  # How many steps are real. XLA reads it at run time, and skips the others.


@dataclass(frozen=True)
class _ChunkLoops:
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
                d_step, d_x, d_states = d.pull_back(
                    lambda weights, x, states: self._step(weights, chunk, t, x, states),
                    (weights, tf.gather(chunk.inputs, t, axis=1), states),
                    d_states,
                )
            return (d_states, _accumulate(d_weights, d_step)), [d_x]

        carry, (d_inputs,) = _loop(body, carry, chunk.steps, size=LENGTH, reverse=True)
        return carry, [swap(d_inputs)]

    def _run(
        self, weights: Weights, chunk: Chunk, states: Tensors, records: bool
    ) -> tuple[Tensors, Tensors, Tensors]:
        def body(t: Tensor, states: Tensors) -> tuple[Tensors, Tensors]:
            record = list(states)
            with contraction.multiplying_with(_recording(record)):
                states = self._step(weights, chunk, t, tf.gather(chunk.inputs, t, axis=1), states)
            return states, [*states[: self.return_sequences], *(record if records else [])]

        states, stacks = _loop(body, states, chunk.steps, size=LENGTH)
        outputs = [swap(output) for output in stacks[: self.return_sequences]]
        return states, outputs, stacks[self.return_sequences :]

    def _step(
        self, weights: Weights, chunk: Chunk, t: Tensor, x: Tensor, states: Tensors
    ) -> Tensors:
        mask = None if chunk.mask is None else tf.gather(chunk.mask, t, axis=1)
        arithmetic = contraction.OnTensors(_unfused)
        return self.recurrence.advance(arithmetic, weights, x, states, chunk.state_dropout, mask)


class _TileLoops:
    """The traced loops over a batch's tiles, for one recurrence and any batch size and length."""

    def __init__(self, loops: _ChunkLoops, workers: int) -> None:
        self._loops, self._workers = loops, workers
        self._chunk_forward = _traced(loops.forward, jit_compile=True)
        self._chunk_backward = _traced(loops.backward, jit_compile=True)
        self.forward = _traced(self._ttrnn_forward)
        self.backward = _traced(self._ttrnn_backward)

    def _ttrnn_forward(
        self, weights: Weights, batch: Chunk, states: Tensors
    ) -> tuple[ScanResult, Tensors]:
        """Return the results, and the states that each chunk starts from."""
        shards, _, chunks, *_ = ops.shape(batch.inputs)
        count, outputs = len(states), self._loops.return_sequences

        def run_shard(shard: Tensor, _: tuple[()]) -> tuple[tuple[()], Tensors]:
            def run_chunk(index: Tensor, start: Tensors) -> tuple[Tensors, Tensors]:
                end, outputs = self._chunk_forward(weights, _chunk(batch, shard, index), start)
                return end, [*outputs, *start]

            end, stacks = _loop(run_chunk, [state[shard] for state in states], chunks)
            return (), [*end, *map(_rows_first, stacks[:outputs]), *stacks[outputs:]]

        _, stacks = _loop(run_shard, (), shards, parallel=self._workers)
        return (stacks[:count], stacks[count : count + outputs]), stacks[count + outputs :]

    def _ttrnn_backward(
        self, weights: Weights, batch: Chunk, starts: Tensors, d_results: ScanResult
    ) -> Sources:
        (d_final, d_outputs), dtype = d_results, batch.inputs.dtype
        shards, _, chunks, *_ = ops.shape(batch.inputs)
        # Sums over thousands of steps would lose their small terms in half precision.
        precise = tf.float64 if dtype == tf.float64 else tf.float32
        zeros = weights.map(lambda weight: tf.zeros_like(weight, precise))

        def run_shard(shard: Tensor, total: Weights) -> tuple[Weights, Tensors]:
            def run_chunk(index: Tensor, carry: Gradients) -> tuple[Gradients, Tensors]:
                chunk = _chunk(batch, shard, index)
                start = [each[shard][index] for each in starts]
                d_tiles = [_tile(d_output, shard, index) for d_output in d_outputs]
                carry, d_inputs = self._chunk_backward(weights, chunk, start, d_tiles, carry)
                return carry, d_inputs

            carry = ([each[shard] for each in d_final], zeros)
            (d_states, d_weights), (d_inputs,) = _loop(run_chunk, carry, chunks, reverse=True)
            return _accumulate(total, d_weights), [_rows_first(d_inputs), *d_states]

        total, (d_inputs, *d_states) = _loop(run_shard, zeros, shards, parallel=self._workers)
        return total.map(lambda each: tf.cast(each, dtype)), d_inputs, d_states


d.keep_unvectorized("_ttrnn_forward", "_ttrnn_backward")
_tile_loops = functools.lru_cache(maxsize=16)(_TileLoops)  # Equal layers share their traces.
forget_programs = _tile_loops.cache_clear


def _chunk(batch: Chunk, shard: Tensor, index: Tensor) -> Chunk:
    """Pick one tile from the data of all."""
    return Chunk(
        _tile(batch.inputs, shard, index),
        None if batch.mask is None else _tile(batch.mask, shard, index),
        None if batch.state_dropout is None else batch.state_dropout[shard],
        tf.minimum(LENGTH, batch.steps - index * LENGTH),
    )


def _tile(tiles: Tensor, shard: Tensor, index: Tensor) -> Tensor:
    return tf.gather(tiles[shard], index, axis=1)


def _rows_first(chunks: Tensor) -> Tensor:
    return tf.transpose(chunks, (1, 0, 2, 3))


def _loop(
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


def _accumulate(totals: Weights, terms: Weights) -> Weights:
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
        @tf.custom_gradient
        def recalled(matrix: Tensor, operand: Tensor) -> tuple[Tensor, Callable[..., Tensor]]:
            result = next(results) if _is_recorded(step, matrix) else einsum(step, matrix, operand)
            return result, functools.partial(_product_gradients, step, matrix, operand)

        return recalled(matrix, operand)

    return product


def _unfused(values: Tensor) -> Tensor:
    """Keep XLA from fusing a transpose into what follows, where that would be slower.

    For AVX-512, XLA compiles a fused transpose to read one number at a time. For AVX2 it does not,
    and there the extra pass would cost a tenth.
    """
    if tf.executing_eagerly() or not has_avx_512():
        return values
    return tf.custom_gradient(lambda x: (_barrier(x), lambda d_x: d_x))(values)


def _is_recorded(step: Step, matrix: Tensor) -> bool:
    return bool(matrix.shape[step.summed_axes[1]] >= _LEAST_RECORDED_SUM)


def _product_gradients(step: Step, matrix: Tensor, operand: Tensor, d_product: Tensor) -> Tensors:
    if step.is_last:
        contracted, produced = matrix.shape
        rows = tf.reshape(operand, (-1, contracted))
        d_rows = tf.reshape(swap(d_product), (-1, produced))
        d_operand = d_rows @ _transposed(matrix)
        return [_transposed(rows) @ d_rows, tf.reshape(d_operand, tf.shape(operand))]
    produced, contracted = matrix.shape
    columns = tf.reshape(swap(operand), (contracted, -1))
    d_columns = tf.reshape(swap(d_product), (produced, -1))
    d_operand = tf.einsum("io,aob->aib", _transposed(matrix), d_product)
    return [tf.matmul(d_columns, columns, transpose_b=True), d_operand]


def _transposed(matrix: Tensor) -> Tensor:
    """Transpose in memory, in the graph that the matrix comes from: a weight's is outside the loop.

    Without the barrier, XLA would fold this into a slow product.
    """
    if tf.executing_eagerly():
        return tf.transpose(matrix)
    with matrix.graph.as_default():
        return _barrier(tf.transpose(matrix))


def _barrier(values: Tensor) -> Tensor:
    return optimization_barrier(values)[0]
