"""The loop over time for any back end: one scan, which the back end itself can differentiate."""

from typing import Any

from keras_ttrnn.layers.backend.compat import BACKEND, Tensor, framework
from keras_ttrnn.layers.backend.ops import ops
from keras_ttrnn.layers.engine.contraction import OnTensors, multiplying_with, swap
from keras_ttrnn.layers.engine.products import batch_first
from keras_ttrnn.maths.graph.recurrence import Recurrence, Weights
from keras_ttrnn.maths.tt.plans import TYPICAL_STEPS, Workload
from keras_ttrnn.maths.tt.shapes import KernelShape


def workload(
    kernel: KernelShape, batch_size: int | None, steps: int | None, training: bool
) -> Workload:
    """Return what a kernel will meet in a batch of sequences, for the planner.

    What it adds for `training` is a cost of the compiled loop's gradient, which this loop lacks.
    """
    return Workload.of(batch_size, steps or TYPICAL_STEPS)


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
    """Return the final states, and a list that holds the outputs of all steps if they are wanted.

    Args:
        inputs: `(batch, steps, width)`.
        states: Each is `(batch, units)`.
        mask: `(batch, steps, 1)`, false where a step leaves the states as they are.
        state_dropout: `(batch, units)`, which multiplies the state on its way into a product.
    """

    def step(states: list[Tensor], data: list[Tensor]) -> tuple[list[Tensor], Any]:
        states = recurrence.advance(OnTensors(), weights, data[0], states, state_dropout, *data[1:])
        return states, states[0]

    by_step = [swap(each) for each in (inputs, mask) if each is not None]
    # Computing a step again is twice as fast as storing its gates for the gradient.
    body = framework.checkpoint(step, prevent_cse=False) if BACKEND == "jax" else step
    with multiplying_with(batch_first):
        final, outputs = ops.scan(body, list(states), by_step)
    return final, [swap(outputs)] if return_sequences else []


if BACKEND == "jax":  # Or each call outside `fit` and `predict` would compile the loop again.
    scan = framework.jit(scan, static_argnames=("recurrence", "return_sequences"))
