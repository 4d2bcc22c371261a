"""A loop with a carry, as the tiles and the steps need it."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_ttrnn.layers.backend.compat import Tensor

_MAX_UNROLLED = 2


def loop(
    body: Callable[[Tensor, Any], tuple[Any, list[Tensor]]],
    carry: Any,
    count: Tensor,
    *,
    size: int | None = None,
    reverse: bool = False,
    parallel: int = 1,
) -> tuple[Any, list[Tensor]]:
    """Run `carry, values = body(index, carry)`, and stack each of the values by index.

    Args:
        size: The length of the stacks, if it is more than `count`. The rest is zeros.
        parallel: How many rounds may run at once, as far as `carry` allows.
    """
    if isinstance(count, int) and count <= _MAX_UNROLLED:  # It saves a small layer a tenth.
        rounds: list[Any] = [None] * count
        for index in sorted(range(count), reverse=reverse):
            carry, rounds[index] = body(index, carry)
        return carry, [tf.stack(values) for values in zip(*rounds, strict=True)]

    # The stacks must exist before the loop, and only a trace tells how many there are.
    traced = tf.function(body, autograph=False).get_concrete_function(tf.constant(0), carry)

    def run(done: Tensor, carry: Any, stacks: list[Any]) -> tuple[Any, ...]:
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


def accumulate(totals: Any, terms: Any) -> Any:
    return tf.nest.map_structure(
        lambda total, term: total + tf.cast(term, total.dtype), totals, terms
    )


def _shaped_as(value: Tensor, model: Tensor) -> Tensor:
    """Restore the static shape that a function traced for any size has forgotten."""
    return value if value.shape.is_subtype_of(model.shape) else tf.ensure_shape(value, model.shape)
