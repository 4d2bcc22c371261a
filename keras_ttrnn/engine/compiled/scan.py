"""The fast path: cut a batch into tiles, run the program of its recurrence, and join the results.

TensorFlow cannot differentiate the program, because the lists that a loop's gradient needs cannot
leave XLA. So the scan brings its own gradient, and takes any further one from the portable loop.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import tensorflow as tf

from keras_ttrnn.backend.compat import Tensor
from keras_ttrnn.engine import portable
from keras_ttrnn.engine.compiled.chunk import ChunkLoops
from keras_ttrnn.engine.compiled.differentiation import (
    in_forward_mode,
    is_taped,
    local,
    opaque,
    pull_back,
    with_gradient,
)
from keras_ttrnn.engine.compiled.program import Fixed, program
from keras_ttrnn.engine.compiled.tiling import Tiling, workers
from keras_ttrnn.engine.recurrence import Recurrence, Weights


@tf.autograph.experimental.do_not_convert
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

    def plain() -> Callable[..., Any]:
        held = local({"mask": mask, "state_dropout": state_dropout})
        return partial(portable.scan, recurrence, **held, return_sequences=return_sequences)

    if in_forward_mode((weights, inputs, states)):
        return plain()(weights, inputs, states)  # type: ignore[no-any-return]
    tiles, is_one_row = Tiling.of(inputs, recurrence.recurrent_kernel), inputs.shape[0] == 1
    keeps = tiles.is_light and is_taped((weights, inputs, states))
    chunk_loops = ChunkLoops(recurrence, return_sequences, tiles.length, is_one_row, keeps)
    loops = program(chunk_loops, workers())
    fixed = Fixed(
        None if mask is None else tiles.tile(mask),
        None if state_dropout is None else tiles.tile(state_dropout),
        tf.convert_to_tensor(tiles.steps),
    )
    # For one row, leaving XLA after each chunk is a quarter of the time. A graph that fixes
    # the length is traced for that length anyway, so it may as well compile all its chunks.
    is_fixed = not tf.executing_eagerly() and inputs.shape.is_fully_defined()
    forward_tiles = loops.forward_at_once if is_fixed and is_one_row else loops.forward

    def forward(*sources: Any) -> tuple[Any, Callable[..., Any]]:
        weights, (inputs, states) = sources[0], tiles.tile(sources[1:])
        results, kept = opaque(forward_tiles, fixed, weights, inputs, states)

        def backward(sources: Any, d_results: Any) -> tuple[Any, Callable[..., Any]]:
            d_weights, *d_data = opaque(
                loops.backward, fixed, weights, inputs, kept, *tiles.tile(d_results)
            )
            gradients = d_weights, *tiles.untile(d_data)
            return gradients, partial(pull_back, partial(pull_back, plain()), (sources, d_results))

        return tiles.untile(results), partial(with_gradient, backward, sources)

    final, outputs = with_gradient(forward, weights, inputs, states)
    for state in final:
        state.set_shape(states[0].shape)
    for output in outputs:
        output.set_shape((*inputs.shape[:2], recurrence.kernel.units))
    return final, outputs


def forget_programs() -> None:
    """Drop the traced loops that equal layers share. A layer that needs one traces it again."""
    program.cache_clear()
