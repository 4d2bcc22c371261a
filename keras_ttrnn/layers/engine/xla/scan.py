"""The einsum path: cut a batch into tiles, run the program of its recurrence, and join the results.

TensorFlow cannot differentiate the program, because the lists that a loop's gradient needs cannot
leave XLA. So the scan brings its own gradient, and takes any further one from the portable loop.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_ttrnn.layers.backend.compat import Tensor
from keras_ttrnn.layers.engine import portable
from keras_ttrnn.layers.engine.xla.chunk import ChunkLoops
from keras_ttrnn.layers.engine.xla.differentiation import (
    in_forward_mode,
    local,
    opaque,
    with_backward,
)
from keras_ttrnn.layers.engine.xla.program import Fixed, program
from keras_ttrnn.layers.engine.xla.tiling import Tiling, has_xla, workers
from keras_ttrnn.maths.graph.recurrence import Recurrence, Weights


def scan(
    recurrence: Recurrence,
    weights: Weights,
    inputs: Tensor,
    states: list[Tensor],
    *,
    mask: Tensor | None = None,
    state_dropout: Tensor | None = None,
    return_sequences: bool = False,
) -> tuple[list[Tensor], list[Tensor]]:
    """Return what `portable.scan` does."""

    def plain(sources: Any) -> tuple[list[Tensor], list[Tensor]]:
        held = local({"mask": mask, "state_dropout": state_dropout})
        return portable.scan(recurrence, *sources, **held, return_sequences=return_sequences)

    if in_forward_mode((weights, inputs, states)) or not has_xla():
        return plain((weights, inputs, states))
    tiles = Tiling.of(inputs, recurrence.recurrent_kernel)
    loops = program(ChunkLoops(recurrence, return_sequences), workers())
    fixed = Fixed(
        None if mask is None else tiles.tile(mask),
        None if state_dropout is None else tiles.tile(state_dropout),
        tf.convert_to_tensor(tiles.steps),
    )

    def forward(sources: Any) -> tuple[Any, Callable[..., Any]]:
        weights, (inputs, states) = sources[0], tiles.tile(sources[1:])
        results, starts = opaque(loops.forward, fixed, weights, inputs, states)

        def backward(d_results: Any) -> Any:
            d_weights, *d_data = opaque(
                loops.backward, fixed, weights, inputs, starts, *tiles.tile(d_results)
            )
            return d_weights, *tiles.untile(d_data)

        return tiles.untile(results), backward

    final, outputs = with_backward(forward, plain, (weights, inputs, states))
    for state in final:
        state.set_shape(states[0].shape)
    for output in outputs:
        output.set_shape((*inputs.shape[:2], recurrence.kernel.units))
    return final, outputs


def forget_programs() -> None:
    """Drop the traced loops that equal layers share. A layer that needs one traces it again."""
    program.cache_clear()
