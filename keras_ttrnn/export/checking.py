"""Compare what a graph was written as with the model that it came from."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from keras_ttrnn.backend.compat import all_layers, input_structure, keras, tree
from keras_ttrnn.backend.ops import as_array, ops
from keras_ttrnn.export.precision import Float32Copier, has_half_precision
from keras_ttrnn.graph.schedule import Graph

Function = Callable[[Any], Any]

_EXAMPLES = 4
_MOST_EXAMPLES = 64
_STEPS = 24
_TOLERANCE = 1e-2  # Of the largest output. Rounding stays far below it, and a fault far above.


class Reference:
    """A batch, and Keras's outputs for it in float32."""

    def __init__(self, model: Any, graph: Graph, data: Any = None) -> None:
        (declared,) = tree.flatten(input_structure(model))
        self.shape = tuple(declared.shape)
        self.x = _random(model, graph, self.shape) if data is None else _first(data, self.shape)
        model = Float32Copier().copy(model) if has_half_precision(model) else model
        x = ops.convert_to_tensor(self.x, declared.dtype if graph.takes_ids else "float32")
        with zeroed_states(model):
            outputs = model(tree.map_structure(lambda _: x, input_structure(model)), training=False)
        self.y = as_array(tree.flatten(outputs)[0])
        if not np.isfinite(self.y).all():
            raise ValueError("The model's outputs are not finite, so nothing was written.")

    def error(self, function: Function) -> float:
        y = function(self.x)
        return float(np.abs(y - self.y).max()) if y.shape == self.y.shape else np.inf

    def check(self, function: Function) -> float:
        if not (error := self.error(function)) <= _TOLERANCE * np.abs(self.y).max():
            raise ValueError(
                f"The exported model differs from Keras's by {error:.2g}, so nothing was written. "
                "Either it magnifies rounding errors, or a layer does what its class does not."
            )
        return error


@contextlib.contextmanager
def zeroed_states(model: Any) -> Iterator[None]:
    """Start stateful layers from zero, and afterwards leave them as they were."""
    recurrent = (layer for layer in all_layers(model) if isinstance(layer, keras.layers.RNN))
    states = [
        state for layer in recurrent if layer.stateful for state in tree.flatten(layer.states)
    ]
    held = [np.array(state.numpy()) for state in states]
    try:
        for state, value in zip(states, held, strict=True):
            state.assign(np.zeros_like(value))
        yield
    finally:
        for state, value in zip(states, held, strict=True):
            state.assign(value)


def _first(data: Any, shape: tuple[Any, ...]) -> Any:
    x = np.asarray(data)
    fits = x.ndim == len(shape) and all(shape[i] in (None, x.shape[i]) for i in range(1, x.ndim))
    if not fits or not x.size or x.dtype.kind not in "biuf":
        raise ValueError(
            f"`data` must be numbers of shape {(None, *shape[1:])}. "
            f"Received: {x.dtype} of shape {x.shape}"
        )
    return x[np.arange(shape[0] or min(len(x), _MOST_EXAMPLES)) % len(x)]


def _random(model: Any, graph: Graph, shape: tuple[Any, ...]) -> Any:
    """Return random inputs. If the model masks, the last example is padded in three places."""
    generator = np.random.default_rng(0)
    shape = (shape[0] or _EXAMPLES, shape[1] or _STEPS, *shape[2:])
    if graph.takes_ids:
        limit = graph.id_limit
        x: Any = generator.integers(min(1, limit - 1), limit, shape, np.int32)
    else:
        x = generator.standard_normal(shape, np.float32)
    for layer in all_layers(model):
        padding = 0 if getattr(layer, "mask_zero", False) else getattr(layer, "mask_value", None)
        if padding is not None and shape[1] > 3:
            x[-1, [0, shape[1] // 2, -1]] = padding
    return x
