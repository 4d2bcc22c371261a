"""The loops over a batch's tiles. They are ordinary TensorFlow, for any batch size and length."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from keras_ttrnn.layers.backend.compat import Tensor
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.engine.xla.chunk import Chunk, ChunkLoops
from keras_ttrnn.layers.engine.xla.differentiation import keep_unvectorized
from keras_ttrnn.layers.engine.xla.looping import accumulate, loop
from keras_ttrnn.maths.graph.recurrence import Weights


class Fixed(NamedTuple):
    """The tiled arguments that have no gradient."""

    mask: Tensor | None
    state_dropout: Tensor | None
    steps: Tensor

    def chunk(self, inputs: Tensor, shard: Tensor, index: Tensor) -> Chunk:
        length = inputs.shape[3]
        return Chunk(
            _tile(inputs, shard, index),
            None if self.mask is None else _tile(self.mask, shard, index),
            None if self.state_dropout is None else self.state_dropout[shard],
            tf.minimum(length, self.steps - index * length),
        )


class Program:
    """The traced functions of one recurrence."""

    def __init__(self, loops: ChunkLoops, workers: int) -> None:
        self._loops = loops
        self._workers = workers
        self._chunk_forward = _traced(loops.forward, jit_compile=True)
        self._chunk_backward = _traced(loops.backward, jit_compile=True)
        self.forward = _traced(self._ttrnn_forward)
        self.backward = _traced(self._ttrnn_backward)

    def _ttrnn_forward(
        self, fixed: Fixed, weights: Weights, inputs: Tensor, states: list[Tensor]
    ) -> tuple[Any, list[Tensor]]:
        """Return the results, and the states that each chunk starts from."""
        shards, _, chunks, *_ = ops.shape(inputs)
        count, outputs = len(states), self._loops.return_sequences

        def run_shard(shard: Tensor, _: Any) -> tuple[Any, list[Tensor]]:
            def run_chunk(index: Tensor, start: list[Tensor]) -> tuple[Any, list[Tensor]]:
                chunk = fixed.chunk(inputs, shard, index)
                end, outputs = self._chunk_forward(weights, chunk, start)
                return end, [*outputs, *start]

            end, stacks = loop(run_chunk, [state[shard] for state in states], chunks)
            return (), [*end, *map(_rows_first, stacks[:outputs]), *stacks[outputs:]]

        _, stacks = loop(run_shard, (), shards, parallel=self._workers)
        return (stacks[:count], stacks[count : count + outputs]), stacks[count + outputs :]

    def _ttrnn_backward(
        self,
        fixed: Fixed,
        weights: Weights,
        inputs: Tensor,
        starts: list[Tensor],
        d_final: list[Tensor],
        d_outputs: list[Tensor],
    ) -> tuple[Weights, Tensor, list[Tensor]]:
        shards, _, chunks, *_ = ops.shape(inputs)
        # Sums over thousands of steps would lose their small terms in half precision.
        precise = tf.float64 if inputs.dtype == tf.float64 else tf.float32
        zeros = tf.nest.map_structure(lambda weight: tf.zeros_like(weight, precise), weights)

        def run_shard(shard: Tensor, total: Weights) -> tuple[Weights, list[Tensor]]:
            def run_chunk(index: Tensor, carry: Any) -> tuple[Any, list[Tensor]]:
                d_states, d_inputs, d_weights = self._chunk_backward(
                    weights,
                    fixed.chunk(inputs, shard, index),
                    [each[shard][index] for each in starts],
                    carry[0],
                    [_tile(d_output, shard, index) for d_output in d_outputs],
                    carry[1],
                )
                return (d_states, d_weights), [d_inputs]

            carry = ([d[shard] for d in d_final], zeros)
            (d_states, d_weights), (d_inputs,) = loop(run_chunk, carry, chunks, reverse=True)
            return accumulate(total, d_weights), [_rows_first(d_inputs), *d_states]

        total, (d_inputs, *d_states) = loop(run_shard, zeros, shards, parallel=self._workers)
        return tf.nest.map_structure(lambda d: tf.cast(d, inputs.dtype), total), d_inputs, d_states


keep_unvectorized("_ttrnn_forward", "_ttrnn_backward")


@functools.lru_cache(maxsize=16)
def program(loops: ChunkLoops, workers: int) -> Program:
    return Program(loops, workers)


def _traced(function: Callable[..., Any], jit_compile: bool | None = None) -> Any:
    return tf.function(function, jit_compile=jit_compile, autograph=False, reduce_retracing=True)


def _tile(tiles: Tensor, shard: Tensor, index: Tensor) -> Tensor:
    return tf.gather(tiles[shard], index, axis=1)


def _rows_first(chunks: Tensor) -> Tensor:
    return tf.transpose(chunks, (1, 0, 2, 3))
