"""Cut a batch into tiles, loop over them in ordinary TensorFlow, and join the results.

TensorFlow cannot differentiate these loops, because the lists that a loop's gradient needs cannot
leave XLA. So the scan has a custom gradient, and takes second derivatives from `portable_scan`.
"""

import functools
from collections.abc import Callable

import tensorflow as tf

from keras_ttrnn.layers.backend.compat import Tensor, Tensors
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.engine.contraction import ScanInputs, ScanResult, portable_scan
from keras_ttrnn.layers.engine.xla import differentiation as d
from keras_ttrnn.layers.engine.xla.chunk import Chunk, ChunkLoops, Gradients, accumulate, loop
from keras_ttrnn.layers.engine.xla.tiling import LENGTH, BatchTiling, has_xla, workers
from keras_ttrnn.maths.graph.recurrence import Recurrence, Weights

Sources = tuple[Weights, Tensor, Tensors]  # The weights, the inputs and the states.

_traced = functools.partial(tf.function, autograph=False, reduce_retracing=True)


def scan(
    recurrence: Recurrence, weights: Weights, data: ScanInputs, return_sequences: bool = False
) -> ScanResult:
    inputs, states, *held = data

    def plain(sources: Sources) -> ScanResult:
        data = ScanInputs(*sources[1:], *d.local(held))
        return portable_scan(recurrence, sources[0], data, return_sequences)

    if d.in_forward_mode((weights, inputs, states)) or not has_xla():
        return plain((weights, inputs, states))
    tiles = BatchTiling(inputs, recurrence.recurrent_kernel)
    loops = _tile_loops(ChunkLoops(recurrence, return_sequences), workers())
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


class _TileLoops:
    """The traced loops over a batch's tiles, for one recurrence and any batch size and length."""

    def __init__(self, loops: ChunkLoops, workers: int) -> None:
        self._loops = loops
        self._workers = workers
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
                chunk = _chunk(batch, shard, index)
                end, outputs = self._chunk_forward(weights, chunk, start)
                return end, [*outputs, *start]

            end, stacks = loop(run_chunk, [state[shard] for state in states], chunks)
            return (), [*end, *map(_rows_first, stacks[:outputs]), *stacks[outputs:]]

        _, stacks = loop(run_shard, (), shards, parallel=self._workers)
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
            (d_states, d_weights), (d_inputs,) = loop(run_chunk, carry, chunks, reverse=True)
            return accumulate(total, d_weights), [_rows_first(d_inputs), *d_states]

        total, (d_inputs, *d_states) = loop(run_shard, zeros, shards, parallel=self._workers)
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
