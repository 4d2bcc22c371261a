"""Hold a target's two passes to the interpreter."""

import numpy as np
import pytest

from keras_ttrnn.maths.graph import nodes as n
from keras_ttrnn.maths.graph.interpreter import evaluate
from tests.oracle import assert_close


def interpreted(loop, given):
    """Return the final states and the sequence of outputs."""
    roots = [*map(n.Final, loop.states), loop.states[0].next]
    rows = [
        {
            node: np.float64(array if node in loop.weights else array[row])
            for node, array in zip(loop.arguments, given, strict=True)
        }
        for row in range(len(given[0]))
    ]
    return [np.array([evaluate(root, row) for row in rows]) for root in roots]


def assert_both_passes(passes, call, given, rng):
    """The gradients' oracle is a central difference of the interpreter."""
    loop, axes = passes.loop, given[0].shape[:2]
    finals, sequence, record = passes.forward(call, given, axes, True, records=True)
    assert_close([*finals, sequence], interpreted(loop, given))

    d_results = [rng.normal(size=each.shape).astype(np.float32) for each in (*finals, sequence)]
    frames, *rest = passes.backward(call, given, axes, [record, *d_results], True)
    states, weights = rest[: len(finals)], rest[len(finals) :]
    first = len(given) - len(states) - len(weights)
    groups = [{0: frames}, dict(enumerate(states, first))]
    groups += [dict(enumerate(weights, first + len(states)))]
    for gradients in groups:
        directions = {index: rng.normal(size=d.shape) for index, d in gradients.items()}

        def loss(step, directions=directions):
            moved = [each + step * directions.get(i, np.zeros(1)) for i, each in enumerate(given)]
            return sum(map(np.vdot, interpreted(loop, moved), d_results))

        slope = sum(np.vdot(d, directions[index]) for index, d in gradients.items())
        assert slope == pytest.approx((loss(1e-7) - loss(-1e-7)) / 2e-7, rel=2e-4)
