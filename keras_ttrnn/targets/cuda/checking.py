"""Hold a new build to the interpreter, on the card itself, before anything depends on it."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from keras_ttrnn.maths.graph.gradients import StepGradients
from keras_ttrnn.maths.graph.interpreter import one_step
from keras_ttrnn.maths.graph.nodes import Product
from keras_ttrnn.maths.graph.passes import Pass, Shape, run_directly
from keras_ttrnn.maths.graph.schedule import Loop, needed, of_kind
from keras_ttrnn.targets.cuda.driver import Card
from keras_ttrnn.targets.cuda.launching import BlockPasses

Array = NDArray[Any]

_AXES = 2, 3  # Sequences and steps.
_TOLERANCE, _DRAWS = 0.05, 3


def agrees(passes: BlockPasses, card: Card) -> bool:
    """Rounding can tip a ReLU over, which changes gradients a lot. A fault shows on every draw."""
    return any(error_of(passes, card, seed) < _TOLERANCE for seed in range(_DRAWS))


def error_of(passes: BlockPasses, card: Card, seed: int = 0) -> float:
    """Return the largest relative error of any result or gradient, on random numbers."""
    loop, generator = passes.loop, np.random.default_rng(seed)

    def drawn(*shape: int, terms: int = 1) -> Array:
        return generator.standard_normal(shape, np.float32) / np.float32(2 * terms) ** 0.5

    products = of_kind(Product, needed(loop.nexts, known=loop.arguments))
    terms = {product.args[1]: product.contracted for product in products}
    given = [
        drawn(*_AXES, loop.frames[0].size),
        *(drawn(*_AXES, mask.size).clip(0) for mask in loop.frames[1:]),
        *(drawn(_AXES[0], node.size) for node in (*loop.held, *loop.states)),
    ]
    weights = [drawn(weight.size, terms=terms.get(weight, 1)) for weight in loop.weights]
    storage = passes.sweeps.storage
    positions = np.concatenate([storage.positions[weight] for weight in loop.weights])
    stored = np.concatenate(weights)[np.argsort(positions)]
    arrays = [*given, *np.split(stored, np.cumsum(storage.sizes[:-1]))]
    call = functools.partial(call_on_copies, card)
    finals, sequence, record = passes.forward(call, arrays, _AXES, True, True)
    d_results = [drawn(*each.shape) for each in (*finals, sequence)]
    d_frames, d_states, d_stored = passes.backward(call, arrays, _AXES, [record, *d_results], True)
    d_weights = np.split(
        np.concatenate(d_stored)[positions], np.cumsum([x.size for x in weights[:-1]])
    )
    results: list[Any] = [*finals, sequence, d_frames, *d_states, *d_weights]
    pairs = zip(results, interpreted(loop, [*given, *weights], d_results), strict=True)
    return float(np.max([norm(ours - exact) / (norm(exact) + 1e-3) for ours, exact in pairs]))


def call_on_copies(
    card: Card, code: Pass, arrays: Sequence[Array], shapes: Sequence[Shape]
) -> list[Array]:
    """Run a pass on NumPy's arrays. A number that it fails to write is NaN."""
    with contextlib.ExitStack() as copies:
        return run_directly(
            code,
            arrays,
            shapes,
            empty=lambda shape: np.full(shape, np.nan, np.float32),
            locate=lambda array: copies.enter_context(card.holding(array)),
        )


def interpreted(loop: Loop, given: Sequence[Array], d_results: Sequence[Array]) -> list[Array]:
    """Return the results of both passes, in their order."""
    values, d = dict(zip(loop.arguments, given, strict=True)), StepGradients.of(loop)
    steps, outputs = [], []
    for step in range(given[0].shape[1]):
        steps.append(values | {x: given[i][:, step] for i, x in enumerate(loop.frames)})
        nexts = one_step(loop.nexts, steps[-1])
        values |= zip(loop.states, nexts, strict=True)
        outputs.append(nexts[0])
    *d_states, d_outputs = d_results
    d_frames: list[Array] = []
    d_weights = [np.zeros(weight.size) for weight in loop.weights]
    for step, known in reversed(list(enumerate(steps))):
        after = dict(zip(d.after, [d_states[0] + d_outputs[:, step], *d_states[1:]], strict=True))
        d_frame, *rest = one_step([d.frame, *d.states, *d.weights], known | after)
        d_frames, d_states = [d_frame, *d_frames], rest[: len(after)]
        d_weights = [a + b.sum(0) for a, b in zip(d_weights, rest[len(after) :], strict=True)]
    finals = [values[state] for state in loop.states]
    return [*finals, np.stack(outputs, 1), np.stack(d_frames, 1), *d_states, *d_weights]
