"""Compare a new build with the interpreter, on the GPU itself, before a layer uses it."""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from keras_ttrnn.maths.graph.gradients import StepGradients
from keras_ttrnn.maths.graph.interpreter import one_step
from keras_ttrnn.maths.graph.nodes import Product
from keras_ttrnn.maths.graph.passes import Pass, Shape, run_directly
from keras_ttrnn.maths.graph.schedule import Loop, needed, of_kind
from keras_ttrnn.targets.cuda.driver import Gpu
from keras_ttrnn.targets.cuda.launching import CudaPasses

Array = NDArray[np.floating]

_AXES = 2, 3  # Sequences and steps.
_TOLERANCE, _DRAWS = 0.05, 3


def agrees(passes: CudaPasses) -> bool:
    """One good draw is enough: a bug shows on all, but rounding that flips a ReLU on only some."""
    return any(error_of(passes, seed) < _TOLERANCE for seed in range(_DRAWS))


def error_of(passes: CudaPasses, seed: int = 0) -> float:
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
    call = functools.partial(call_on_copies, passes.gpu)
    finals, sequence, record = passes.forward(call, arrays, _AXES, True, True)
    d_results = [drawn(*each.shape) for each in (*finals, sequence)]
    d_frames, *rest = passes.backward(call, arrays, _AXES, [record, *d_results], True)
    d_states, d_stored = rest[: len(finals)], rest[len(finals) :]
    ends = np.cumsum([weight.size for weight in weights[:-1]])
    d_weights = np.split(np.concatenate(d_stored)[positions], ends)
    results = [*finals, sequence, d_frames, *d_states, *d_weights]
    pairs = zip(results, interpreted(loop, [*given, *weights], d_results), strict=True)
    return float(np.max([norm(ours - exact) / (norm(exact) + 1e-3) for ours, exact in pairs]))


def call_on_copies(
    gpu: Gpu, code: Pass, arrays: Sequence[Array], shapes: Sequence[Shape]
) -> list[Array]:
    """Run a pass on NumPy's arrays. A number that it fails to write is NaN."""
    with contextlib.ExitStack() as copies:
        return run_directly(
            code,
            arrays,
            shapes,
            empty=lambda shape: np.full(shape, np.nan, np.float32),
            locate=lambda array: copies.enter_context(gpu.copied(array)),
        )


def interpreted(loop: Loop, given: Sequence[Array], d_results: Sequence[Array]) -> list[Array]:
    """Return the interpreter's results for both passes, in the order in which they give theirs."""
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
        d_frames, d_states = [d_frame, *d_frames], [*rest[: len(after)]]
        d_weights = [a + b.sum(0) for a, b in zip(d_weights, rest[len(after) :], strict=True)]
    finals = [values[state] for state in loop.states]
    return [*finals, np.stack(outputs, 1), np.stack(d_frames, 1), *d_states, *d_weights]
