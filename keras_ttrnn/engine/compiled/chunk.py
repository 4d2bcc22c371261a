"""The loops that XLA compiles: one chunk of one shard, forwards and backwards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import tensorflow as tf

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.engine.compiled.differentiation import pull_back
from keras_ttrnn.engine.compiled.products import with_compiled_gradient
from keras_ttrnn.engine.compiled.tiling import CHUNK_STEPS
from keras_ttrnn.engine.contraction import multiplying_with, split_steps, swap
from keras_ttrnn.engine.recurrence import Projection, Recurrence, Weights


class Chunk(NamedTuple):
    """The data of one tile.

    Attributes:
        inputs: `(rows, CHUNK_STEPS, width)`.
        mask: `(rows, CHUNK_STEPS, 1)`, false where a step leaves the states as they are.
        state_dropout: `(rows, units)`.
        steps: How many of the steps are real. XLA reads it at run time, and skips the others.
    """

    inputs: Tensor
    mask: Tensor | None
    state_dropout: Tensor | None
    steps: Tensor


@dataclass(frozen=True)
class ChunkLoops:
    """States are `(rows, units)` throughout. XLA chooses how they lie in memory between steps."""

    recurrence: Recurrence
    return_sequences: bool
    is_one_row: bool

    def forward(
        self, weights: Weights, chunk: Chunk, states: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Return the final states, and a list that holds the outputs if they are wanted."""
        projection = self._projections(weights, chunk)

        def body(t: Tensor, states: list[Tensor]) -> tuple[Any, list[Tensor]]:
            states = self._step(weights, chunk, t, projection(t), states)
            return states, states[: self.return_sequences]

        dtypes = [chunk.inputs.dtype] * self.return_sequences
        states, outputs = loop(body, states, chunk.steps, dtypes, size=CHUNK_STEPS)
        return states, [swap(output) for output in outputs]

    def backward(
        self,
        weights: Weights,
        chunk: Chunk,
        states: list[Tensor],
        d_states: list[Tensor],
        d_outputs: list[Tensor],
        d_weights: Weights,
    ) -> tuple[list[Tensor], Tensor, Weights]:
        """Return the gradients of the first states and the inputs, and add to `d_weights`.

        The forward pass keeps only the states that each chunk starts from. This replays the chunk
        to get the states of every step, then differentiates one step at a time, from the last.
        """
        projection = self._projections(weights, chunk)

        def replay(t: Tensor, states: list[Tensor]) -> tuple[Any, list[Tensor]]:
            return self._step(weights, chunk, t, projection(t), states), states

        dtype = chunk.inputs.dtype
        _, history = loop(replay, states, chunk.steps, [dtype] * len(states), size=CHUNK_STEPS)

        def body(t: Tensor, carry: Any) -> tuple[Any, list[Tensor]]:
            d_states, d_weights = carry
            for d_output in d_outputs:
                d_states = [d_states[0] + _at(d_output, t), *d_states[1:]]
            d_step, d_x, d_states = pull_back(
                lambda weights, x, states: self._step(
                    weights, chunk, t, self.recurrence.project(weights, x), states
                ),
                (weights, _at(chunk.inputs, t), [tf.gather(state, t) for state in history]),
                d_states,
            )
            return (d_states, accumulate(d_weights, d_step)), [d_x]

        with multiplying_with(with_compiled_gradient):
            (d_states, d_weights), (d_inputs,) = loop(
                body, (d_states, d_weights), chunk.steps, [dtype], size=CHUNK_STEPS, reverse=True
            )
        return d_states, swap(d_inputs), d_weights

    def _projections(self, weights: Weights, chunk: Chunk) -> Callable[[Tensor], Projection]:
        """Return the projected input of a step, which for one row is computed ahead.

        That leaves the loop a short chain of kernels, which XLA runs without waking threads.
        With more rows, it would push the step out of the cache.
        """
        plan, project = self.recurrence.plan, self.recurrence.project
        if not self.is_one_row:
            return lambda t: project(weights, _at(chunk.inputs, t))
        inputs = tf.reshape(swap(chunk.inputs), (-1, chunk.inputs.shape[-1]))
        ahead = [split_steps(plan, operand, CHUNK_STEPS) for operand in project(weights, inputs)]
        return lambda t: [tf.gather(operand, t) for operand in ahead]

    def _step(
        self, weights: Weights, chunk: Chunk, t: Tensor, x: Projection, states: list[Tensor]
    ) -> list[Tensor]:
        mask = None if chunk.mask is None else _at(chunk.mask, t)
        return self.recurrence.advance(weights, x, states, chunk.state_dropout, mask)


def loop(
    body: Callable[[Tensor, Any], tuple[Any, list[Tensor]]],
    carry: Any,
    count: Tensor,
    dtypes: Sequence[Any],
    *,
    size: int | None = None,
    reverse: bool = False,
    parallel: int = 1,
) -> tuple[Any, list[Tensor]]:
    """Run `carry, values = body(index, carry)`, and stack each of the values by index.

    Args:
        dtypes: The type of each value.
        size: The length of the stacks, if it is more than `count`. The rest is zeros.
        parallel: How many rounds may run at once, as far as `carry` allows.
    """

    def run(done: Tensor, carry: Any, stacks: list[Any]) -> tuple[Any, ...]:
        index = count - 1 - done if reverse else done
        after, values = body(index, carry)
        # Restore the static shapes that a function traced for any size has forgotten.
        carry = tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), after, carry)
        pairs = zip(stacks, values, strict=True)
        return done + 1, carry, [stack.write(index, value) for stack, value in pairs]

    stacks = [tf.TensorArray(dtype, size=count if size is None else size) for dtype in dtypes]
    _, carry, stacks = tf.while_loop(
        lambda done, *_: done < count, run, (0, carry, stacks), parallel_iterations=parallel
    )
    return carry, [stack.stack() for stack in stacks]


def accumulate(totals: Any, terms: Any) -> Any:
    return tf.nest.map_structure(
        lambda total, term: total + tf.cast(term, total.dtype), totals, terms
    )


def _at(values: Tensor, t: Tensor) -> Tensor:
    return tf.gather(values, t, axis=1)
