"""The loops that XLA compiles: one chunk of one shard, forwards and backwards."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import tensorflow as tf

from keras_ttrnn.layers.backend.compat import Tensor
from keras_ttrnn.layers.engine.contraction import OnTensors, multiplying_with, swap
from keras_ttrnn.layers.engine.xla.differentiation import pull_back
from keras_ttrnn.layers.engine.xla.looping import accumulate, loop
from keras_ttrnn.layers.engine.xla.products import recalling, recording, settled
from keras_ttrnn.layers.engine.xla.tiling import LENGTH
from keras_ttrnn.maths.graph.recurrence import Recurrence, Weights


class Chunk(NamedTuple):
    """The data of one tile.

    Attributes:
        inputs: `(rows, LENGTH, width)`.
        mask: `(rows, LENGTH, 1)`, false where a step leaves the states as they are.
        state_dropout: `(rows, units)`.
        steps: How many of the steps are real. XLA reads it at run time, and skips the others.
    """

    inputs: Tensor
    mask: Tensor | None
    state_dropout: Tensor | None
    steps: Tensor


@dataclass(frozen=True)
class ChunkLoops:
    """States are `(rows, units)` throughout. XLA chooses how they lie in memory between steps.

    The backward pass needs a *record* of each step: the states before it, and its costly products.
    It replays the chunk for those, so memory hardly grows with the length.
    """

    recurrence: Recurrence
    return_sequences: bool

    def forward(
        self, weights: Weights, chunk: Chunk, states: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Return the final states, and the outputs in a list of one or none."""
        return self._run(weights, chunk, states, records=False)[:2]

    def backward(
        self,
        weights: Weights,
        chunk: Chunk,
        start: list[Tensor],
        d_states: list[Tensor],
        d_outputs: list[Tensor],
        d_weights: Weights,
    ) -> tuple[list[Tensor], Tensor, Weights]:
        """Return the gradients of the first states and the inputs, and add to `d_weights`."""
        records = self._run(weights, chunk, start, records=True)[2]

        def body(t: Tensor, carry: Any) -> tuple[Any, list[Tensor]]:
            d_states, d_weights = carry
            for d_output in d_outputs:
                d_states = [d_states[0] + _at(d_output, t), *d_states[1:]]
            record = [tf.gather(each, t) for each in records]
            states, products = record[: len(d_states)], record[len(d_states) :]
            with multiplying_with(recalling(products)):
                d_step, d_x, d_states = pull_back(
                    lambda weights, x, states: self._step(weights, chunk, t, x, states),
                    (weights, _at(chunk.inputs, t), states),
                    d_states,
                )
            return (d_states, accumulate(d_weights, d_step)), [d_x]

        (d_states, d_weights), (d_inputs,) = loop(
            body, (d_states, d_weights), chunk.steps, size=LENGTH, reverse=True
        )
        return d_states, swap(d_inputs), d_weights

    def _run(
        self, weights: Weights, chunk: Chunk, states: list[Tensor], records: bool
    ) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        def body(t: Tensor, states: list[Tensor]) -> tuple[Any, list[Tensor]]:
            record = list(states)
            with multiplying_with(recording(record)):
                states = self._step(weights, chunk, t, _at(chunk.inputs, t), states)
            return states, [*states[: self.return_sequences], *(record if records else [])]

        states, stacks = loop(body, states, chunk.steps, size=LENGTH)
        outputs = [swap(output) for output in stacks[: self.return_sequences]]
        return states, outputs, stacks[self.return_sequences :]

    def _step(
        self, weights: Weights, chunk: Chunk, t: Tensor, x: Tensor, states: list[Tensor]
    ) -> list[Tensor]:
        mask = None if chunk.mask is None else _at(chunk.mask, t)
        return self.recurrence.advance(
            OnTensors(settled), weights, x, states, chunk.state_dropout, mask
        )


def _at(values: Tensor, t: Tensor) -> Tensor:
    return tf.gather(values, t, axis=1)
