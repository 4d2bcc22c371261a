"""The fast path: run a recurrence over a batch of sequences, one compiled tile at a time.

The loops over shards and chunks are ordinary TensorFlow, and take any batch size and length.
TensorFlow cannot differentiate them, because the lists that a loop's gradient needs cannot leave
XLA. So the scan brings its own gradient.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.engine.compiled import tiling
from keras_ttrnn.engine.compiled.chunk import Chunk, ChunkLoops, accumulate, loop, pull_back
from keras_ttrnn.engine.compiled.tiling import CHUNK_STEPS, Tiling
from keras_ttrnn.engine.recurrence import Recurrence, Weights


def scan(
    recurrence: Recurrence,
    weights: Weights,
    inputs: Tensor,
    states: list[Tensor],
    *,
    mask: Tensor | None = None,
    state_dropout: Tensor | None = None,
    return_sequences: bool = False,
) -> tuple[list[Tensor], Tensor | None]:
    """Return the final states, and the first state of every step if that is wanted.

    Args:
        inputs: `(batch, steps, width)`.
        states: Each is `(batch, units)`.
        mask: `(batch, steps, 1)`, false where a step leaves the states as they are.
        state_dropout: `(batch, units)`, which multiplies the state on its way into a product.
    """
    tiles = Tiling.of(inputs, recurrence.recurrent_kernel)
    fixed = _Fixed(
        None if mask is None else tiles.tile_sequences(mask),
        None if state_dropout is None else tiles.tile_rows(state_dropout),
        tf.convert_to_tensor(tiles.steps),
    )
    program = _program(
        ChunkLoops(recurrence, return_sequences, inputs.shape[0] == 1), tiling.workers()
    )
    tiled_states = [tiles.tile_rows(state) for state in states]
    final, outputs = program.run(fixed, weights, tiles.tile_sequences(inputs), tiled_states)
    final = [tf.ensure_shape(tiles.untile_rows(s), states[0].shape) for s in final]
    if not return_sequences:
        return final, None
    shape = (*inputs.shape[:2], recurrence.kernel.units)
    return final, tf.ensure_shape(tiles.untile_sequences(outputs[0]), shape)


def forget_programs() -> None:
    """Drop the traced loops that equal layers share. A layer that needs one traces it again."""
    _program.cache_clear()


class _Fixed(NamedTuple):
    """The tiled arguments that have no gradient."""

    mask: Tensor | None
    state_dropout: Tensor | None
    steps: Tensor

    def chunk(self, inputs: Tensor, shard: Tensor, index: Tensor) -> Chunk:
        return Chunk(
            _tile(inputs, shard, index),
            None if self.mask is None else _tile(self.mask, shard, index),
            None if self.state_dropout is None else self.state_dropout[shard],
            tf.minimum(CHUNK_STEPS, self.steps - index * CHUNK_STEPS),
        )


class _Program:
    """The traced functions of one recurrence."""

    def __init__(self, loops: ChunkLoops, workers: int) -> None:
        self._loops = loops
        self._workers = workers
        self._chunk_forward = _traced(loops.forward, jit_compile=True)
        self._chunk_backward = _traced(loops.backward, jit_compile=True)
        self._forward = _traced(self._forward_tiles)
        self._forward_at_once = _traced(self._forward_tiles, jit_compile=True)
        self._backward = _traced(self._backward_tiles)

    def run(self, fixed: _Fixed, *sources: Any) -> Any:
        """Return `(final states, outputs)` for `(weights, inputs, states)`, all of them tiled."""
        # For one row, leaving XLA after each chunk is a quarter of the time. A graph that fixes
        # the length is traced for that length anyway, so it may as well compile all its chunks.
        is_fixed = not tf.executing_eagerly() and sources[1].shape.is_fully_defined()
        forward_tiles = (
            self._forward_at_once if is_fixed and self._loops.is_one_row else self._forward
        )

        def forward(*sources: Any) -> tuple[Any, Callable[..., Any]]:
            results, starts = _opaque(forward_tiles, fixed, *sources)

            def backward(sources: Any, d_results: Any) -> tuple[Any, Callable[..., Any]]:
                gradients = _opaque(self._backward, fixed, *sources[:2], starts, *d_results)
                plain = functools.partial(pull_back, functools.partial(self._plain, fixed))
                return gradients, functools.partial(pull_back, plain, (sources, d_results))

            return results, functools.partial(_with_gradient, backward, sources)

        return _with_gradient(forward, *sources)

    def _forward_tiles(
        self, fixed: _Fixed, weights: Weights, inputs: Tensor, states: list[Tensor]
    ) -> tuple[Any, list[Tensor]]:
        """Return the results, and the states that each chunk starts from."""
        count, shards, chunks = len(states), tf.shape(inputs)[0], tf.shape(inputs)[2]
        dtypes = [inputs.dtype] * (count + self._loops.return_sequences)

        def run_shard(shard: Tensor, _: Any) -> tuple[Any, list[Tensor]]:
            def run_chunk(index: Tensor, start: list[Tensor]) -> tuple[Any, list[Tensor]]:
                chunk = fixed.chunk(inputs, shard, index)
                end, outputs = self._chunk_forward(weights, chunk, start)
                return _shaped_like(end, start), [*start, *outputs]

            end, stacks = loop(run_chunk, [state[shard] for state in states], chunks, dtypes)
            return (), [*end, *stacks[:count], *map(_rows_first, stacks[count:])]

        _, stacks = loop(run_shard, (), shards, [*dtypes[:count], *dtypes], parallel=self._workers)
        return (stacks[:count], stacks[2 * count :]), stacks[count : 2 * count]

    def _backward_tiles(
        self,
        fixed: _Fixed,
        weights: Weights,
        inputs: Tensor,
        starts: list[Tensor],
        d_final: list[Tensor],
        d_outputs: list[Tensor],
    ) -> tuple[Weights, Tensor, list[Tensor]]:
        shards, chunks = tf.shape(inputs)[0], tf.shape(inputs)[2]
        # Sums over thousands of steps would lose their small terms in half precision.
        precise = tf.float64 if inputs.dtype == tf.float64 else tf.float32
        zeros = tf.nest.map_structure(lambda weight: tf.zeros_like(weight, precise), weights)

        def run_shard(shard: Tensor, total: Weights) -> tuple[Weights, list[Tensor]]:
            def run_chunk(index: Tensor, carry: Any) -> tuple[Any, list[Tensor]]:
                d_states, d_inputs, d_weights = self._chunk_backward(
                    weights,
                    fixed.chunk(inputs, shard, index),
                    [start[shard][index] for start in starts],
                    carry[0],
                    [_tile(d_output, shard, index) for d_output in d_outputs],
                    carry[1],
                )
                return _shaped_like((d_states, d_weights), carry), [d_inputs]

            carry = ([d[shard] for d in d_final], zeros)
            (d_states, d_weights), (d_inputs,) = loop(
                run_chunk, carry, chunks, [inputs.dtype], reverse=True
            )
            return accumulate(total, d_weights), [_rows_first(d_inputs), *d_states]

        dtypes = [inputs.dtype] * (1 + len(starts))
        total, (d_inputs, *d_states) = loop(
            run_shard, zeros, shards, dtypes, parallel=self._workers
        )
        return tf.nest.map_structure(lambda d: tf.cast(d, inputs.dtype), total), d_inputs, d_states

    def _plain(self, fixed: _Fixed, weights: Weights, inputs: Tensor, states: list[Tensor]) -> Any:
        """Return what `run` does, slowly, in a form that TensorFlow can differentiate twice."""
        shards, rows, chunks = tf.unstack(tf.shape(inputs)[:3])
        length = chunks * CHUNK_STEPS

        def by_step(tiles: Tensor) -> Tensor:
            return tf.transpose(tf.reshape(tiles, (-1, length, tiles.shape[-1])), (1, 0, 2))

        def by_row(tiles: Tensor) -> Tensor:
            return tf.reshape(tiles, (-1, tiles.shape[-1]))

        mask = tf.range(length)[:, None, None] < fixed.steps
        if fixed.mask is not None:
            mask &= by_step(fixed.mask)
        dropout = None if fixed.state_dropout is None else by_row(fixed.state_dropout)

        def step(states: list[Tensor], data: tuple[Tensor, Tensor]) -> Any:
            recurrence = self._loops.recurrence
            x = recurrence.project(weights, data[0])
            new = recurrence.advance(weights, x, states, dropout, data[1])
            return _shaped_like(new, states)

        history = tf.scan(step, (by_step(inputs), mask), [by_row(state) for state in states])
        final = [tf.reshape(state[-1], (shards, rows, -1)) for state in history]
        outputs = tf.reshape(
            tf.transpose(history[0], (1, 0, 2)), (shards, rows, chunks, CHUNK_STEPS, -1)
        )
        return final, [outputs] if self._loops.return_sequences else []


@functools.lru_cache(maxsize=16)
def _program(loops: ChunkLoops, workers: int) -> _Program:
    return _Program(loops, workers)


def _traced(function: Callable[..., Any], jit_compile: bool | None = None) -> Any:
    return tf.function(function, jit_compile=jit_compile, autograph=False, reduce_retracing=True)


def _with_gradient(function: Callable[..., tuple[Any, Callable[..., Any]]], *sources: Any) -> Any:
    """`tf.custom_gradient` for nested arguments and results."""
    structure: list[Any] = []

    @tf.custom_gradient
    def flat(*flat_sources: Tensor) -> tuple[list[Tensor], Callable[..., list[Tensor]]]:
        results, gradient = function(*tf.nest.pack_sequence_as(sources, flat_sources))
        structure.append(tf.nest.map_structure(lambda _: 0, results))

        def flat_gradient(*d_results: Tensor) -> list[Tensor]:
            dense = [tf.convert_to_tensor(d) for d in d_results]
            return list(tf.nest.flatten(gradient(tf.nest.pack_sequence_as(structure[0], dense))))

        return tf.nest.flatten(results), flat_gradient

    results = flat(*tf.nest.flatten(sources))
    return tf.nest.pack_sequence_as(structure[0], tf.nest.flatten(results))


def _opaque(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function unseen by tapes and by `tf.gradients`, which would try to enter its loops."""

    def hide(tensor: Tensor | None) -> Tensor | None:
        return None if tensor is None else tf.stop_gradient(tensor)

    return tf.nest.map_structure(hide, function(*tf.nest.map_structure(hide, arguments)))


def _shaped_like(tensors: Any, like: Any) -> Any:
    """Restore the static shapes that a function traced for any size has forgotten."""
    return tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), tensors, like)


def _tile(tiles: Tensor, shard: Tensor, index: Tensor) -> Tensor:
    return tf.gather(tiles[shard], index, axis=1)


def _rows_first(chunks: Tensor) -> Tensor:
    return tf.transpose(chunks, (1, 0, 2, 3))
